"""`csc-hdr simulate`."""

import warnings
import zlib
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.metering import Survey, meter, meter_highlights, sample_evenly
from csc_hdr.camera.timing import pan
from csc_hdr.cli import sequences
from csc_hdr.cli.cameras import camera_arguments, camera_files
from csc_hdr.cli.records import record_of
from csc_hdr.cli.sequences import Frame
from csc_hdr.core.errors import InputError, blame
from csc_hdr.core.lazy import OnDemand
from csc_hdr.io.captures import write_capture
from csc_hdr.io.discovery import find_files
from csc_hdr.io.images import READ_FORMATS, format_of, read_image

_METERED_FRAMES = 8


def run(args: Namespace) -> int:
    usual = {"dynamic_range": args.dynamic_range, "align": args.align or "start"}
    camera = CodedCamera(**usual | camera_arguments(args))
    if args.align and camera.coded_by != "time":
        raise InputError("--align is for exposures of different lengths; give --coded-by time")
    sub_frames = _sub_frames(args, camera)
    if sub_frames:
        args = Namespace(**vars(args) | {"inputs": sub_frames[:1]})
    frames = sequences.plan_frames(args, READ_FORMATS, ".png", [*camera_files(args), *sub_frames])
    format_of(frames[0].outputs[0], {".png": "png"})
    record = record_of(args)
    todo = sequences.pending(frames, args, record)
    if camera.sensor_range is None and len(frames) > 1 and todo:
        camera.sensor_range = _meter_sequence(frames, camera, args.layer)

    def read(frame: Frame) -> Tensor:
        return read_image(frame.source, layer=args.layer)

    def photograph(frame: Frame, scene: Tensor) -> Capture:
        # Seeded by name, so that a resumed run draws the same noise.
        generator = torch.Generator().manual_seed(
            zlib.crc32(f"{args.seed}/{frame.source.stem!a}".encode())
        )
        with blame(frame.source):
            if args.pan:
                return camera.photograph(
                    pan(scene, args.pan[0], args.pan[1], camera.align), generator
                )
            if not sub_frames:
                return camera(scene, generator=generator)
        scenes = OnDemand(partial(_read_like, scene, layer=args.layer), sub_frames)
        return camera.photograph(scenes, generator)

    def write(frame: Frame, capture: Capture) -> None:
        write_capture(
            frame.outputs[0],
            capture,
            mask=camera.mask if isinstance(camera.mask, Mask) else None,
            record=str(record),
        )

    failed = sequences.process(todo, read, photograph, write, args)
    return sequences.summarise(frames, len(todo), len(failed), args)


def _sub_frames(args: Namespace, camera: CodedCamera) -> list[Path]:
    """Return the inputs if they are the sub-frames of one capture, and otherwise nothing."""
    one_output = args.output.suffix.lower() == ".png" and not args.output.is_dir()
    if not (camera.coded_by == "time" and sequences.is_sequence(args) and one_output):
        return []
    if args.pan:
        raise InputError("give either sub-frames or --pan")
    return find_files(args.inputs)


def _read_like(first: Tensor, path: Path, layer: str | None) -> Tensor:
    scene = read_image(path, layer=layer)
    if scene.shape != first.shape:
        raise InputError(f"{path}: differs in size or channels from the first sub-frame")
    return scene


def _meter_sequence(
    frames: Sequence[Frame], camera: CodedCamera, layer: str | None
) -> tuple[float, float] | None:
    """Meter one exposure for all frames. A bad frame is reported later, when its turn comes."""
    samples: list[Any] = []
    for frame in sequences.spread(frames, _METERED_FRAMES):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            scene = read_image(frame.source, layer=layer)
            if camera.metering == "paper":
                samples.append(sample_evenly(camera.expose(scene)[0].flatten(1), 2**19))
            else:
                samples.append(camera.survey(scene))
    if not samples:
        return None
    if camera.metering == "paper":
        lo, hi = meter(torch.cat(samples, 1), camera.dynamic_range)[0].tolist()
    else:
        lo, hi = meter_highlights(Survey.joined(samples), camera.sensor)[0].tolist()
    return lo, hi
