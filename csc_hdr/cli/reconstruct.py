"""`csc-hdr reconstruct`."""

import os
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path

import torch

from csc_hdr.cli import sequences
from csc_hdr.cli.cameras import camera_files
from csc_hdr.cli.sequences import Frame
from csc_hdr.cli.sources import CAPTURE_SUFFIXES, CaptureSource, as_flags
from csc_hdr.errors import InputError, blame
from csc_hdr.io.images import DISPLAY_FORMATS, HDR_FORMATS, format_of, write_image
from csc_hdr.methods.names import check_options, choose_method, make_reconstructor

_ESTIMATED_FRAMES = 5


def run(args: Namespace) -> int:
    method = choose_method(args.method, args.filters, args.iterations)
    solver_options = {
        "filters": args.filters,
        "iterations": args.iterations,
        "weights": args.weights,
    }
    check_options([method], **solver_options)
    device = _device(args.device)
    source = CaptureSource(args)
    frames = _plan(args)
    show_progress = not (args.quiet or sequences.is_sequence(args)) and sys.stderr.isatty()
    reconstructor = make_reconstructor(
        method, memory_budget=args.memory * 1e9, progress=show_progress, **solver_options
    )
    if len(frames) > 1:
        source.estimate_once(
            [frame.source for frame in sequences.spread(frames, _ESTIMATED_FRAMES)]
        )

    def reconstruct(frame: Frame) -> None:
        capture, development = source.open(frame.source)
        reconstructor.check = not source.checked
        with blame(frame.source):
            radiance = reconstructor(capture).cpu()
        del capture  # a large one would add to the peak of what follows
        radiance = development.apply(radiance, colour=args.color_space == "srgb")
        write_image(frame.outputs[0], radiance, half=args.half)
        for preview in frame.outputs[1:]:
            from csc_hdr.display import tone_map

            write_image(preview, tone_map(radiance))

    todo = sequences.pending(frames, args)
    work = partial(sequences.process, work=reconstruct, args=args)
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
    for change in source.images.changes:
        print("self-calibration:", change)
    if source.dual_iso and not args.quiet and len(failed) < len(todo):
        print("dual ISO:", as_flags(source.dual_iso))
    return sequences.summarise(frames, len(todo), len(failed), args)


def _plan(args: Namespace) -> list[Frame]:
    if args.preview and sequences.is_sequence(args):
        raise InputError("with several inputs, --preview takes no file name")

    def preview(output: Path) -> tuple[Path, ...]:
        if args.preview is None:
            return ()
        return (Path(args.preview or output.with_name(f"{output.stem}_preview.png")),)

    inputs = [*camera_files(args), args.filters, args.weights]
    frames = sequences.plan_frames(args, CAPTURE_SUFFIXES, f".{args.format}", inputs, preview)
    output, *previews = frames[0].outputs
    format_of(output, {".exr": "exr"} if args.half else HDR_FORMATS)
    for path in previews:
        format_of(path, DISPLAY_FORMATS)
    return frames


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except Exception as error:  # torch reports a missing backend in several types
        raise InputError(
            f"cannot use the device {name!r}: {str(error).splitlines()[0][:100]}"
        ) from error
