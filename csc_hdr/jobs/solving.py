"""Solving a frame so that a wrong picture does not pass for a good one."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.calibration.diagnostics import Diagnostic, Severity
from csc_hdr.calibration.result_check import NOT_FINITE, blocks_to_check, check_blocks
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.clipping import clipped_shares
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.errors import InputError, blame
from csc_hdr.jobs.findings import findings_of, layout_of
from csc_hdr.jobs.settings import Settings
from csc_hdr.methods.readings.reading import Reading
from csc_hdr.raw.dng_drafts import Draft
from csc_hdr.raw.reader import CaptureReader
from csc_hdr.raw.shots import RawShot
from csc_hdr.reconstructors.base import Reconstructor

_WRONG_LAYOUT = (
    "A dump that is misread looks the same, so check `raw_size`, `bits`, `raw_packing` and "
    "`raw_byte_order` too"
)


class Solved(NamedTuple):
    radiance: Tensor  # empty, if there is a `reading`
    shot: RawShot  # of whose capture only some blocks are left, so that its memory is free
    diagnostics: list[Diagnostic]
    findings: dict[str, str]
    clipping: tuple[float, ...]  # the shares that are too bright and too dark
    calibration: Calibration | None  # if it is to be saved
    reading: Reading | None = None  # for a picture of several
    draft: Draft | None = None  # of its DNG


Drafter = Callable[[RawShot], Draft | None]


class FrameSolver:
    """Solves frames, checks them, and mends or refuses those that fail."""

    def __init__(self, settings: Settings, shows_progress: bool) -> None:
        self.settings = settings
        self.reconstructor = make_reconstructor(
            settings.chosen_method,
            memory_budget=settings.memory_budget,
            denoise=settings.denoise,
            progress=shows_progress,
            check=False,
            **settings.solver_options,
        )
        self.reconstructor.solver.shares_cores = True

    def __call__(
        self,
        shot: RawShot,
        reader: CaptureReader,
        as_a_reading: bool = False,
        drafter: Drafter | None = None,
    ) -> Solved:
        """Return a result that passes its check, unless the settings `force` another.

        Raises:
            InputError: with the cause and its remedy, if there is none.
        """
        solve = partial(self._solve, reader=reader, as_a_reading=as_a_reading, drafter=drafter)
        with blame(shot.name):
            diagnostics = [*shot.correction.diagnostics]
            solved = None
            if not shot.correction.fails or self.settings.force:
                solved = solve(shot)
                diagnostics = solved.diagnostics
            faults = [one for one in diagnostics if one.fails]
            if faults and (mended := _first_to_pass(shot, map(solve, reader.rivals(shot)))):
                solved, faults = mended, []
            if solved and not faults and self.settings.strict:
                faults = solved.diagnostics
            if faults and (not self.settings.force or NOT_FINITE in faults):
                raise InputError(_refusal(faults[0], shot, reader))
        assert solved is not None
        return solved

    @torch.no_grad()
    def _solve(
        self, shot: RawShot, reader: CaptureReader, as_a_reading: bool, drafter: Drafter | None
    ) -> Solved:
        blocks, causes = blocks_to_check(shot.capture), [*shot.correction.diagnostics]
        calibration = Calibration.of(shot.capture) if self.settings.save_calibration else None
        findings = findings_of(shot, reader) | layout_of(shot.source, reader)
        clipping = clipped_shares(shot.capture)
        may_be_weak = self.settings.chosen_method != "unrolled"
        reading = draft = None
        if as_a_reading:
            reading = self.reconstructor.reading_of(shot.capture)
            radiance = reading.radiance()
        elif may_be_weak:
            radiance = self.reconstructor(shot.capture)
        elif drafter and (draft := drafter(shot)):
            radiance = self.reconstructor.consume(shot.capture, draft.advance)
            draft.stop()
        else:
            radiance = self.reconstructor.consume(shot.capture)
        symptom = check_blocks(blocks, radiance).diagnostic
        if symptom and symptom != NOT_FINITE and may_be_weak:
            # A method that was asked for may be weak. Then a stronger one passes.
            symptom = symptom.weighed(not check_blocks(blocks, self._judge(shot.capture)).passed)
            symptom = symptom if symptom.fails else symptom._replace(cause="method")
        if symptom and symptom != NOT_FINITE and symptom.fails and causes:
            finding = f"{causes[0].finding} ({symptom.finding.split(';')[0]})"
            causes[0], symptom = causes[0]._replace(finding=finding).weighed(True), None
        diagnostics = [symptom, *causes] if symptom else causes
        radiance = torch.empty(0) if reading else radiance.cpu()
        shot = replace(shot, capture=blocks.capture)
        return Solved(radiance, shot, diagnostics, findings, clipping, calibration, reading, draft)

    @cached_property
    def _judge(self) -> Reconstructor:
        return make_reconstructor("unrolled", preset="fast", check=False)


def _first_to_pass(shot: RawShot, rivals: Iterable[Solved]) -> Solved | None:
    """Return a result under another calibration, unless the shot has a question for the user."""
    if any(one.severity is Severity.QUESTION for one in shot.correction.diagnostics):
        return None
    for solved in rivals:
        if not any(one.fails for one in solved.diagnostics):
            solved.findings[shot.name] = f"{shot.name}: failed its check, and is calibrated anew"
            return solved
    return None


def _refusal(fault: Diagnostic, shot: RawShot, reader: CaptureReader) -> str:
    """Word a fault, with no advice that mending has tried already."""
    options = reader.options
    tried_codings = not (options.exact or options.sensor.states("coded_by"))
    if fault.fails and (not fault.cause or (fault.cause == "coded_by" and tried_codings)):
        fault = fault._replace(cause="stated mask" if options.sensor.states("mask") else "no rival")
    if fault.fails and not reader.is_raw(shot.source) and reader.files.dump_in(shot.source):
        return f"{fault}. {_WRONG_LAYOUT}"
    return str(fault)
