"""From a frame's radiance to its files."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.baselines.interpolation import Interpolation
from csc_hdr.cli.process import give_back_memory
from csc_hdr.cli.sequences import Frame, is_sequence
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.formats.primaries import WIDE_GAMUTS, from_rec709
from csc_hdr.io.images import DISPLAY_FORMATS, HDR_FORMATS, format_of, write_image
from csc_hdr.io.video import VIDEO_FORMATS, is_video, require_pyav
from csc_hdr.raw.linear_dng import Scale, write_linear_dng
from csc_hdr.raw.reader import CaptureReader, Shot
from csc_hdr.raw.sensors import ceiling_of

_OUTPUTS = HDR_FORMATS | {".dng": "dng", ".jpg": "jpeg", ".jpeg": "jpeg"}
_OUTPUTS |= dict.fromkeys(VIDEO_FORMATS, "video")
_LARGE = 30_000_000  # values in a picture
_STRIPS, _STRIP_ROWS, _MOST_COLUMNS = 8, 48, 512  # what is surveyed of each frame


class Look(NamedTuple):
    """One exposure and one tone curve for a whole sequence."""

    stops: float  # radiance times 2^stops has reference white at 1
    like: Tensor  # whose tone curve it has


def check_outputs(frame: Frame, args: Namespace) -> None:
    output, *previews = frame.outputs
    kind = format_of(output, {".exr": "exr"} if args.half else _OUTPUTS)
    for path in previews:
        format_of(path, DISPLAY_FORMATS)
    if args.exposure is not None and not is_shown(frame):
        raise InputError("--exposure is for video, JPEGs and previews; other files hold radiance")
    if args.fps and kind != "video":
        raise InputError("--fps is for an output that ends in .mp4 or .mov")
    if args.color_space in WIDE_GAMUTS and kind != "exr":
        if kind in ("jpeg", "dng") or (kind == "video" and args.color_space != "rec2020"):
            raise InputError(f"{output}: has its own colours; write {args.color_space} to an EXR")
        if kind != "video":
            message = f"{output}: only an EXR is tagged with its colour space"
            warnings.warn(message, InputWarning, stacklevel=1)
    if kind == "video":
        require_pyav()
        if args.exposure == "each" or args.devices * args.num_nodes > 1:
            raise InputError("a video has one --exposure, and is written by one process")


def is_shown(frame: Frame) -> bool:
    return any(is_video(path) or path.suffix.lower() in DISPLAY_FORMATS for path in frame.outputs)


def look_of(frames: Sequence[Frame], reader: CaptureReader, args: Namespace) -> Look | None:
    """Choose one exposure and tone curve from some frames. None lets each picture find its own."""
    is_alone = len(frames) == 1 and args.exposure is None and not is_video(args.output)
    if is_alone or args.exposure == "each" or not is_shown(frames[0]):
        return None
    from csc_hdr.display.gain_map import gain_for

    strips: list[Tensor] = []
    for frame in frames:
        with suppress(InputError):  # it is raised when that frame's turn comes
            strips += _strips_of(reader.peek(frame.place), args.color_space != "camera")
    if not strips:
        return None
    width = min(strip.shape[3] for strip in strips)
    columns = (torch.linspace(0, s.shape[3] - 1, min(width, _MOST_COLUMNS)).long() for s in strips)
    like = torch.cat(
        [s[..., at].expand(1, 3, -1, -1) for s, at in zip(strips, columns, strict=True)], 2
    )
    own = round(math.log2(gain_for(like)), 2)
    stops = own if args.exposure is None else args.exposure
    return Look(stops, like * 2 ** (own - stops))


def _strips_of(shot: Shot, colour: bool) -> Iterator[Tensor]:
    (height, width), (top, left) = shot.capture.shape[2:], shot.development.corner
    for start in range(0, height, max(_STRIP_ROWS, height // _STRIPS)):
        part = shot.capture.crop(slice(start, start + _STRIP_ROWS), slice(0, width))
        development = replace(shot.development, corner=(top + start, left))
        radiance = development.corrected(Interpolation(check=False)(part), colour)
        yield development.coloured(radiance, "srgb" if colour else "camera")


def scale_of_clip(frames: list[Frame], reader: CaptureReader, args: Namespace) -> Scale | None:
    """Take a DNG sequence's scale from its first frame, so that all runs and processes agree."""
    for frame in frames if args.format == "dng" and is_sequence(args) else ():
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            stated = reader.as_stated(frame.place)
            if reader.is_raw(frame.source):
                return Scale.of(stated.development, stated.tags)
            capture = reader.peek(frame.place).capture if reader.find_mask else stated.capture
            return Scale.of(replace(stated.development, ceiling=ceiling_of(capture)), stated.tags)
    return None


@dataclass(frozen=True)
class FileWriter:
    args: Namespace
    record: str
    scale: Scale | None
    look: Look | None

    def __call__(self, frame: Frame, radiance: Tensor, shot: Shot) -> None:
        (output, *previews), space = frame.outputs, self.args.color_space
        kind, development = format_of(output, _OUTPUTS), shot.development
        radiance = development.corrected(radiance, space != "camera")
        if kind == "dng":
            write_linear_dng(output, radiance, development, shot.tags, self.record, self.scale)
            if not previews:
                return
        else:
            development.warn_of_carried_opcodes(frame.source)
        if radiance.numel() > _LARGE:
            give_back_memory()
        radiance = development.picture(radiance, space)
        if kind == "jpeg":
            self._write_jpeg(output, radiance, shot)
        elif kind != "dng":
            tagged = space if space in WIDE_GAMUTS and kind == "exr" else "srgb"
            write_image(
                output, radiance, half=self.args.half, record=self.record, color_space=tagged
            )
        for preview in previews:
            from csc_hdr.display import tone_map

            if space in WIDE_GAMUTS and radiance.shape[1] == 3:
                back = torch.from_numpy(from_rec709(WIDE_GAMUTS[space])).inverse().to(radiance)
                radiance = torch.einsum("dc,bchw->bdhw", back, radiance).clamp_min_(0)
            picture = tone_map(radiance, like=self.look.like if self.look else None)
            write_image(preview, picture, record=self.record)

    def _write_jpeg(self, path: Path, radiance: Tensor, shot: Shot) -> None:
        from csc_hdr.display.gain_map import write_ultra_hdr

        like, gain = (self.look.like, 2**self.look.stops) if self.look else (None, None)
        exif, xmp = shot.tags.for_a_jpeg(), shot.tags.xmp
        write_ultra_hdr(
            path, radiance, like=like, gain=gain, record=self.record, exif=exif, xmp=xmp
        )
