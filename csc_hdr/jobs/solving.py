"""Solving a frame so that a wrong picture does not pass for a good one."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from csc_hdr.calibration.diagnostics import Diagnostic, Severity
from csc_hdr.calibration.result_check import NOT_FINITE, blocks_to_check, check_blocks
from csc_hdr.camera.calibration import Calibration
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.errors import InputError, blame
from csc_hdr.jobs.settings import Settings
from csc_hdr.raw.reader import CaptureReader
from csc_hdr.raw.shots import RawShot
from csc_hdr.reconstructors.base import Reconstructor


class Solved(NamedTuple):
    radiance: Tensor
    shot: RawShot  # of whose capture only some blocks are left, so that its memory is free
    diagnostics: list[Diagnostic]
    calibration: Calibration | None  # if it is to be saved
    is_mended: bool = False


class FrameSolver:
    """Solves frames, checks them, and mends or refuses those that fail."""

    def __init__(self, settings: Settings, shows_progress: bool) -> None:
        self.settings = settings
        self.reconstructor = make_reconstructor(
            settings.chosen_method,
            memory_budget=settings.memory_budget,
            progress=shows_progress,
            check=False,
            **settings.solver_options,
        )

    def __call__(self, shot: RawShot, reader: CaptureReader) -> Solved:
        """Return a result that passes its check, unless the settings `force` another.

        Raises:
            InputError: with the cause and its remedy, if there is none.
        """
        with blame(shot.name):
            diagnostics = [*shot.correction.diagnostics]
            solved = None
            if not shot.correction.fails or self.settings.force:
                solved = self._solve(shot)
                diagnostics = solved.diagnostics
            if faults := [one for one in diagnostics if one.fails]:
                solved = self._mended(shot, reader) or solved
            if solved and (solved.is_mended or not faults):
                faults = solved.diagnostics if self.settings.strict else []
            if faults and (not self.settings.force or NOT_FINITE in faults):
                raise InputError(str(self._with_a_remedy(faults[0], reader)))
        assert solved is not None
        return solved

    def _with_a_remedy(self, fault: Diagnostic, reader: CaptureReader) -> Diagnostic:
        """Replace advice to try the other coding, where mending has tried that already."""
        was_tried = not (reader.reading.exact or reader.reading.sensor.states("coded_by"))
        if fault.fails and (not fault.cause or (fault.cause == "coded_by" and was_tried)):
            return fault._replace(cause="no rival")
        return fault

    def _mended(self, shot: RawShot, reader: CaptureReader) -> Solved | None:
        if any(one.severity is Severity.QUESTION for one in shot.correction.diagnostics):
            return None
        for rival in reader.rivals(shot):
            solved = self._solve(rival)
            if not any(one.fails for one in solved.diagnostics):
                return solved._replace(is_mended=True)
        return None

    def _solve(self, shot: RawShot) -> Solved:
        blocks, causes = blocks_to_check(shot.capture), [*shot.correction.diagnostics]
        calibration = Calibration.of(shot.capture) if self.settings.save_calibration else None
        may_be_weak = self.settings.chosen_method != "unrolled"
        solve = self.reconstructor if may_be_weak else self.reconstructor.consume
        radiance = solve(shot.capture).cpu()
        symptom = check_blocks(blocks, radiance).diagnostic
        if symptom and symptom != NOT_FINITE and may_be_weak:
            # A method that was asked for may be weak. Then a stronger one passes.
            symptom = symptom.weighed(not check_blocks(blocks, self._judge(shot.capture)).passed)
            symptom = symptom if symptom.fails else symptom._replace(cause="method")
        if symptom and symptom != NOT_FINITE and symptom.fails and causes:
            finding = f"{causes[0].finding} ({symptom.finding.split(';')[0]})"
            causes[0], symptom = causes[0]._replace(finding=finding).weighed(True), None
        diagnostics = [symptom, *causes] if symptom else causes
        return Solved(radiance, replace(shot, capture=blocks.capture), diagnostics, calibration)

    @cached_property
    def _judge(self) -> Reconstructor:
        return make_reconstructor("unrolled", preset="fast", check=False)
