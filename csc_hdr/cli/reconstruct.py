"""`csc-hdr reconstruct`."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.clipping import clipped_shares
from csc_hdr.cli import sequences
from csc_hdr.cli.cameras import camera_files
from csc_hdr.cli.corrections import faults_of, findings_of, layout_of, warn_of
from csc_hdr.cli.devices import device_named
from csc_hdr.cli.options import solver_arguments
from csc_hdr.cli.outputs import FileWriter, check_outputs, is_shown, look_of, scale_of_clip
from csc_hdr.cli.records import record_of
from csc_hdr.cli.sequences import Frame
from csc_hdr.cli.sources import captures_in, reader_of
from csc_hdr.cli.video import video_writer
from csc_hdr.core.errors import InputError, blame
from csc_hdr.evaluation.result_check import blocks_to_check, check_blocks
from csc_hdr.io.calibrations import write_calibration
from csc_hdr.io.files import check_output
from csc_hdr.io.images import format_of
from csc_hdr.io.video import is_video
from csc_hdr.methods.catalogue import make_reconstructor
from csc_hdr.methods.names import check_options, choose_method
from csc_hdr.methods.selection import shipped_files
from csc_hdr.raw.reader import CaptureReader, Shot

_SURVEYED = 5  # frames of a sequence
# The shares from which it matters: a lamp is small, and shadows hide their faults.
_CLIPPING = {"too bright": 0.001, "too dark": 0.01}


def run(args: Namespace) -> int:
    method = choose_method(args.method, args.filters, args.iterations)
    solver_options = solver_arguments(args) | {"runtime": args.runtime}
    check_options([method], **solver_options)
    device = device_named(_cpu_only(args.device) if args.runtime == "openvino" else args.device)
    reader = reader_of(args)
    frames = _plan(args, reader)
    show_progress = not (args.quiet or sequences.is_sequence(args)) and sys.stderr.isatty()
    reconstructor = make_reconstructor(
        method,
        memory_budget=args.memory and args.memory * 1e9,
        progress=show_progress,
        check=False,
        **solver_options,
    )
    weights, surveyed = shipped_files(method, **solver_options), sequences.spread(frames, _SURVEYED)

    @cache
    def survey() -> None:
        if len(frames) > 1:
            reader.survey([frame.place for frame in surveyed])

    if is_shown(frames[0]):
        survey()
    look = look_of(surveyed, reader, args)
    resolved = {"method": method, "preset": None, "dark": reader.darks or None}
    record = record_of(args, weights, **resolved, exposure=look.stops if look else args.exposure)
    todo = sequences.pending(frames, args, record)
    if todo or args.save_calibration:
        survey()
    shares: list[tuple[float, float]] = []
    findings: dict[str, str] = {}
    if look and args.exposure is None:
        findings["exposure"] = f"one exposure for all frames: --exposure {look.stops:g}"

    def read(frame: Frame) -> tuple[Shot, Blocks]:
        shot = reader.open(frame.place)
        findings.update(findings_of(shot, reader) | layout_of(frame.source, reader) | findings)
        if args.save_calibration and frame == frames[0]:
            _save_calibration(args.save_calibration, shot, reader)
        if not args.quiet:
            shares.append(clipped_shares(shot.capture))
        return shot, blocks_to_check(shot.capture)

    def solve(frame: Frame, opened: tuple[Shot, Blocks]) -> tuple[Tensor, Shot, Blocks]:
        shot, blocks = opened
        with blame(frame.source):
            radiance = reconstructor.consume(shot.capture).cpu()
        # Only the blocks are kept, so that the frame's memory is freed.
        return radiance, replace(shot, capture=blocks.capture), blocks

    def write(frame: Frame, solved: tuple[Tensor, Shot, Blocks]) -> None:
        radiance, shot, blocks = solved
        if args.strict:
            shot = replace(shot, diagnostics=shot.causes)
        warn_of(shot.name, faults_of(shot, check_blocks(blocks, radiance)), args.strict)
        store(frame, radiance, shot)

    if args.save_calibration and frames[0] not in todo:
        _save_calibration(args.save_calibration, reader.open(frames[0].place), reader)
    work = partial(sequences.process, read=read, solve=solve, write=write, args=args)
    store: Callable[[Frame, Tensor, Shot], None]
    store = FileWriter(
        args, str(record), scale_of_clip(frames, reader, args) if todo else None, look
    )
    if is_video(args.output):
        reconstructor.to(device)
        with video_writer(frames, reader, look, str(record), args) as store:
            failed = work(todo)
    elif args.devices * args.num_nodes > 1 or "TORCHELASTIC_RUN_ID" in os.environ:
        from csc_hdr.core.distributed import Hardware, map_shares

        shared = map_shares(
            todo, work, reconstructor, Hardware(device.type, args.devices, args.num_nodes)
        )
        if not shared.is_first_process:
            return 0
        todo, failed = shared.items, shared.results
    else:
        reconstructor.to(device)
        failed = work(todo)
    if not args.quiet and len(failed) < len(todo):
        for line in filter(None, [*findings.values(), *_clipping(shares)]):
            print(line)
    return sequences.summarise(frames, len(todo), len(failed), args)


def _cpu_only(device: str) -> str:
    if device not in ("auto", "cpu"):
        raise InputError(f"--runtime openvino runs on the CPU, not on {device}")
    return "cpu"


def _save_calibration(path: Path, shot: Shot, reader: CaptureReader) -> None:
    with blame(shot.name):
        calibration = replace(Calibration.of(shot.capture), **reader.colours)  # type: ignore[arg-type]
    write_calibration(path, calibration)


def _clipping(shares: list[tuple[float, float]]) -> list[str]:
    worst = [max(column) for column in zip(*shares, strict=True)]
    parts = [
        f"{'up to ' * (len(shares) > 1)}{share:.1%} of the picture is {fault}"
        for (fault, least), share in zip(_CLIPPING.items(), worst, strict=False)
        if share >= least
    ]
    where = "there the result is a guess (see preview --view clipping)"
    return [f"clipped at every exposure: {', and '.join(parts)}; {where}"] if parts else []


def _plan(args: Namespace, reader: CaptureReader) -> list[Frame]:
    def preview(output: Path) -> tuple[Path, ...]:
        if args.preview is None:
            return ()
        if is_video(output):
            raise InputError("--preview is for frames, and not for a video")
        if args.preview and sequences.is_sequence(args):
            raise InputError("with several inputs, --preview takes no file name")
        return (Path(args.preview or output.with_name(f"{output.stem}_preview.png")),)

    inputs = [*camera_files(args), args.filters, args.weights, *reader.darks]
    places = list(reader.places_in(captures_in(args, reader)))
    frames = sequences.plan_frames(
        args, reader.suffixes, f".{args.format}", inputs, preview, places
    )
    check_outputs(frames[0], args)
    reader.takes_ordinary_shots = sequences.is_sequence(args)
    if args.save_calibration:
        format_of(args.save_calibration, {".npz": "npz"})
        check_output(args.save_calibration, [*inputs, *(frame.source for frame in frames)])
    return frames
