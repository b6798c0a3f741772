"""`csc-hdr reconstruct`."""

import os
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.clipping import clipped_shares
from csc_hdr.catalogue import make_reconstructor, shipped_files
from csc_hdr.cli import sequences
from csc_hdr.cli.cameras import camera_files
from csc_hdr.cli.corrections import faults_of, findings_of, warn_of
from csc_hdr.cli.devices import device_named
from csc_hdr.cli.options import solver_arguments
from csc_hdr.cli.process import give_back_memory
from csc_hdr.cli.records import record_of
from csc_hdr.cli.sequences import Frame
from csc_hdr.cli.sources import reader_of
from csc_hdr.errors import InputError, blame
from csc_hdr.evaluation.result_check import blocks_to_check, check_blocks
from csc_hdr.io.calibrations import write_calibration
from csc_hdr.io.files import check_output
from csc_hdr.io.images import DISPLAY_FORMATS, HDR_FORMATS, format_of, write_image
from csc_hdr.methods.names import check_options, choose_method
from csc_hdr.raw.linear_dng import Scale, write_linear_dng
from csc_hdr.raw.reader import CaptureReader, Shot
from csc_hdr.raw.sensors import ceiling_of

_LARGE = 30_000_000  # values in a picture
_SURVEYED_FRAMES = 5
_OUTPUTS = HDR_FORMATS | {".dng": "dng", ".jpg": "jpeg", ".jpeg": "jpeg"}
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
    record = record_of(args, shipped_files(method, **solver_options), method=method, preset=None)
    todo = sequences.pending(frames, args, record)
    if len(frames) > 1 and (todo or args.save_calibration):
        reader.survey([frame.place for frame in sequences.spread(frames, _SURVEYED_FRAMES)])
    shares: list[tuple[float, float]] = []
    findings: dict[str, str] = {}
    clip = _scale_of_clip(frames, reader, args) if todo else None

    def read(frame: Frame) -> tuple[Shot, Blocks]:
        shot = reader.open(frame.place)
        findings.update(findings_of(shot, reader) | findings)
        if args.save_calibration and frame == frames[0]:
            _save_calibration(args.save_calibration, shot.capture, frame)
        if not args.quiet:
            shares.append(clipped_shares(shot.capture))
        return shot, blocks_to_check(shot.capture)

    def solve(frame: Frame, opened: tuple[Shot, Blocks]) -> tuple[Tensor, Shot, Blocks]:
        shot, blocks = opened
        with blame(frame.source):
            radiance = reconstructor.consume(shot.capture).cpu()
        return (
            radiance,
            replace(shot, capture=blocks.capture),
            blocks,
        )  # the frame's memory is freed

    def write(frame: Frame, solved: tuple[Tensor, Shot, Blocks]) -> None:
        radiance, shot, blocks = solved
        if args.strict:
            shot = replace(shot, diagnostics=shot.causes)
        warn_of(shot.name, faults_of(shot, check_blocks(blocks, radiance)), args.strict)
        _write(frame, radiance, shot, args, str(record), clip)

    if args.save_calibration and frames[0] not in todo:
        _save_calibration(args.save_calibration, reader.open(frames[0].place).capture, frames[0])
    work = partial(sequences.process, read=read, solve=solve, write=write, args=args)
    if args.devices * args.num_nodes > 1 or "TORCHELASTIC_RUN_ID" in os.environ:
        from csc_hdr.distributed import Hardware, map_shares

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


def _scale_of_clip(frames: list[Frame], reader: CaptureReader, args: Namespace) -> Scale | None:
    """From the first frame that opens, so that every run and every process finds the same."""
    for frame in frames if args.format == "dng" and sequences.is_sequence(args) else ():
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            stated = reader.as_stated(frame.place)
            if reader.is_raw(frame.source):
                return Scale.of(stated.development, stated.tags)
            capture = reader.open(frame.place).capture if reader.find_mask else stated.capture
            return Scale.of(replace(stated.development, ceiling=ceiling_of(capture)), stated.tags)
    return None


def _write(
    frame: Frame,
    radiance: Tensor,
    shot: Shot,
    args: Namespace,
    record: str,
    clip: Scale | None,
) -> None:
    output, *previews = frame.outputs
    kind, colour = format_of(output, _OUTPUTS), args.color_space == "srgb"
    development = shot.development
    radiance = development.mended(radiance, colour)
    if kind == "dng":
        write_linear_dng(output, radiance, development, shot.tags, record=record, clip=clip)
        if not previews:
            return
    else:
        development.warn_of_carried_opcodes(frame.source)
    if radiance.numel() > _LARGE:
        give_back_memory()
    radiance = development.picture(radiance, colour)
    if kind == "jpeg":
        from csc_hdr.display.gain_map import write_ultra_hdr

        tags = shot.tags
        write_ultra_hdr(output, radiance, record=record, exif=tags.for_a_jpeg(), xmp=tags.xmp)
    elif kind != "dng":
        write_image(output, radiance, half=args.half, record=record)
    for preview in previews:
        from csc_hdr.display import tone_map

        write_image(preview, tone_map(radiance), record=record)


def _save_calibration(path: Path, capture: Capture, frame: Frame) -> None:
    with blame(frame.source):
        calibration = Calibration.of(capture)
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
        if args.preview and sequences.is_sequence(args):
            raise InputError("with several inputs, --preview takes no file name")
        return (Path(args.preview or output.with_name(f"{output.stem}_preview.png")),)

    inputs = [*camera_files(args), args.filters, args.weights]
    frames = sequences.plan_frames(
        args, reader.suffixes, f".{args.format}", inputs, preview, reader.count_frames
    )
    output, *previews = frames[0].outputs
    format_of(output, {".exr": "exr"} if args.half else _OUTPUTS)
    for path in previews:
        format_of(path, DISPLAY_FORMATS)
    if args.save_calibration:
        format_of(args.save_calibration, {".npz": "npz"})
        check_output(args.save_calibration, [*inputs, *(frame.source for frame in frames)])
    return frames
