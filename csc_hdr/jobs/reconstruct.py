"""The public way from files to files."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from itertools import groupby
from pathlib import Path
from typing import Any

from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.discovery import BROKEN_LINK, LINKED_FOLDER, UNREADABLE, left_out_lines
from csc_hdr.io.files import PathLike
from csc_hdr.jobs.devices import device_named
from csc_hdr.jobs.inputs import LONE_JPEG
from csc_hdr.jobs.naming import Target
from csc_hdr.jobs.plans import plan_job
from csc_hdr.jobs.report import Report
from csc_hdr.jobs.settings import Settings
from csc_hdr.jobs.solving import FrameSolver
from csc_hdr.jobs.takes import TakeRunner

_MAY_HOLD_SHOTS = (LINKED_FOLDER, BROKEN_LINK, UNREADABLE, LONE_JPEG)


def reconstruct_files(
    inputs: Sequence[PathLike] | PathLike,
    output: PathLike,
    *,
    on_failure: Callable[[InputError], None] | None = None,
    **settings: Any,
) -> Report:
    """Reconstruct files, cards and clips, as `csc-hdr reconstruct` does.

    Each frame is calibrated, solved and checked. One that fails gets no result, and the others
    are finished. No input is replaced, nor any file that is not a result of this function.

    Args:
        inputs: files, folders, globs, or numbered frames such as `shot_%04d.png`.
        output: one picture or one video; or a folder, in which a second run resumes.
        on_failure: called with each frame's error, in place of raising one at the end.
        **settings: the command's flags, with underscores for dashes. They take its words, or
            values such as a `Mask`, a tensor or a `Calibration`. `memory_budget` is in bytes,
            `frames` is a slice, and `self_calibration` and `progress` are True or False.

    Returns:
        A report, which lists what was `written`, already `done`, `failed` and `left_out`, and holds
        the `findings` of self-calibration.

    Raises:
        InputError: if the settings are wrong or a name is taken, before any work; or at the end,
            if a frame failed.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera, reconstruct_files
        >>> from csc_hdr.io import write_capture
        >>> scene = torch.linspace(0.1, 2, 64).expand(1, 3, 48, 64)
        >>> write_capture("shot.png", CodedCamera()(scene))
        >>> print(reconstruct_files("shot.png", "results", format="hdr", preset="fast"))
        1 written, 0 already done, 0 failed
    """
    sources = [inputs] if isinstance(inputs, (str, os.PathLike)) else [*inputs]
    if unknown := sorted(settings.keys() - {one.name for one in fields(Settings)}):
        raise InputError(f"there is no setting {unknown[0]!r}")
    if not sources:
        raise InputError("there are no inputs")
    report = _run(sources, Path(output), Settings(**settings), on_failure or (lambda _: None))
    if report.failed and on_failure is None:
        raise InputError("\n".join([*report.failed, f"{output}: {report}"]))
    return report


def _run(
    sources: list[PathLike],
    output: Path,
    settings: Settings,
    on_failure: Callable[[InputError], None],
) -> Report:
    if settings.runtime == "openvino" and settings.device not in ("auto", "cpu"):
        raise InputError(f'`runtime="openvino"` runs on the CPU, not on {settings.device}')
    device = device_named("cpu" if settings.runtime == "openvino" else settings.device)
    reader = settings.reader()
    plan = plan_job(sources, output, reader, settings)
    report = Report(left_out=plan.left_out)
    for reason, line in left_out_lines(plan.left_out).items():
        if reason in _MAY_HOLD_SHOTS:
            warnings.warn(line, InputWarning, stacklevel=3)
        else:
            report.findings[reason] = line

    if settings.neighbours and not any(take.is_sequence for take, _ in plan.takes):
        report.findings["neighbours"] = "these are stills, which use no `neighbours`; see `merge`"

    is_one_frame = sum(len(take.places) for take, _ in plan.takes) == 1
    solver = FrameSolver(settings, settings.progress and is_one_frame)
    runners = [
        TakeRunner(take, targets, reader.afresh(), solver, plan.namer, on_failure)
        for take, targets in plan.takes
    ]
    todo: list[tuple[int, Target]] = []
    for number, runner in enumerate(runners):
        for target in runner.targets:
            if plan.resumes and runner.has_finished(target):
                report.done.append(target.outputs[0])
            else:
                todo.append((number, target))

    def work(share: Sequence[tuple[int, Target]]) -> list[Report]:
        return [
            runners[number].run([target for _, target in group])
            for number, group in groupby(share, key=lambda item: item[0])
        ]

    if settings.devices * settings.num_nodes > 1 or "TORCHELASTIC_RUN_ID" in os.environ:
        from csc_hdr.core.distributed import Hardware, map_shares

        hardware = Hardware(device.type, settings.devices, settings.num_nodes)
        shared = map_shares(todo, work, solver.reconstructor, hardware)
        if not shared.is_first_process:
            return Report()
        parts = shared.results
    else:
        solver.reconstructor.to(device)
        parts = work(todo)
    for part in parts:
        report.add(part)
    if settings.save_calibration:
        runners[0].save_calibration(settings.save_calibration, {*report.written, *report.done})
    return report
