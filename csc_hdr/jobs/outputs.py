"""From a frame's radiance to its files."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.baselines.interpolation import Interpolation
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.memory import give_back_memory
from csc_hdr.io.formats.primaries import WIDE_GAMUTS, from_rec709
from csc_hdr.io.images import DISPLAY_FORMATS, HDR_FORMATS, format_of, write_image
from csc_hdr.io.video import VIDEO_FORMATS, is_video, require_pyav
from csc_hdr.jobs.names import VIDEOS
from csc_hdr.jobs.settings import Settings
from csc_hdr.jobs.solving import Drafter, Solved
from csc_hdr.jobs.sources import Sources
from csc_hdr.raw.dng_drafts import Draft
from csc_hdr.raw.dng_output import Scale, mosaic_for, write_dng
from csc_hdr.raw.nominal import ceiling_of
from csc_hdr.raw.reader import spread
from csc_hdr.raw.shots import RawShot

OUTPUT_FORMATS = HDR_FORMATS | {".dng": "dng", ".jpg": "jpeg", ".jpeg": "jpeg"}
OUTPUT_FORMATS |= dict.fromkeys(VIDEO_FORMATS, "video")
_LARGE = 30_000_000  # values in a picture
_WORTH_A_DRAFT = 4_000_000  # pixels
_SURVEYED = 5  # frames
_STRIPS, _STRIP_ROWS, _MOST_COLUMNS = 8, 48, 512  # what is surveyed of each frame


class Look(NamedTuple):
    """One exposure and one tone curve for a whole sequence."""

    stops: float  # radiance times 2^stops has reference white at 1
    like: Tensor  # whose tone curve it has


def check_outputs(examples: Sequence[Sequence[Path]], settings: Settings) -> None:
    """Check the settings against the outputs, of which each take gives one example."""
    allowed = {".exr": "exr"} if settings.half else OUTPUT_FORMATS
    kinds = {format_of(outputs[0], allowed): outputs[0] for outputs in examples}
    for preview in (preview for outputs in examples for preview in outputs[1:]):
        format_of(preview, DISPLAY_FORMATS)
    if settings.exposure is not None and not any(map(is_shown, examples)):
        raise InputError("`exposure` is for video, JPEGs and previews; other files hold radiance")
    for name in ("fps", "transfer"):
        if getattr(settings, name) and "video" not in kinds and settings.format not in VIDEOS:
            raise InputError(f"`{name}` is for an output that ends in .mp4 or .mov")
    if settings.mosaic_dng and "dng" not in kinds:
        raise InputError("`mosaic_dng` is for an output that ends in .dng")
    if settings.preview and kinds.keys() == {"video"}:
        raise InputError("`preview` is for frames, and not for a video")
    space = settings.color_space
    is_in_bt2020 = space == "rec2020" and settings.transfer != "sdr"
    for kind, output in kinds.items() if space in WIDE_GAMUTS else ():
        if kind in ("jpeg", "dng") or (kind == "video" and not is_in_bt2020):
            raise InputError(f"{output}: has its own colours; write {space} to an EXR")
        if kind not in ("exr", "video"):
            message = f"{output}: only an EXR is tagged with its colour space"
            warnings.warn(message, InputWarning, stacklevel=1)
    if "video" in kinds:
        require_pyav()
        is_shared = settings.devices * settings.num_nodes > 1 and len(examples) == 1
        if settings.exposure == "each" or is_shared:
            raise InputError("a video has one `exposure`, and is written by one process")


def is_shown(outputs: Sequence[Path]) -> bool:
    return any(is_video(path) or path.suffix.lower() in DISPLAY_FORMATS for path in outputs)


def _good_shots(sources: Sources) -> Iterator[tuple[RawShot, float]]:
    """Yield some readings and their exposures, ahead of their turn to fail or to warn."""
    places = sources.take.places
    for source in (one for place in spread(places, _SURVEYED) for one in sources.at(place)):
        try:
            with warnings.catch_warnings(action="ignore"):
                shot = source.reader.open(source.place)
        except InputError:
            continue
        if not shot.correction.fails or len(places) == 1:
            yield shot, source.exposure


def look_of(sources: Sources, settings: Settings) -> Look | None:
    """Choose one exposure and tone curve for a take; None if no frame is good."""
    from csc_hdr.display.gain_map import gain_for

    colour, shots = settings.color_space != "camera", _good_shots(sources)
    strips = [strip / exposure for shot, exposure in shots for strip in _strips_of(shot, colour)]
    if not strips:
        return None
    width = min(strip.shape[3] for strip in strips)
    columns = (torch.linspace(0, s.shape[3] - 1, min(width, _MOST_COLUMNS)).long() for s in strips)
    like = torch.cat(
        [s[..., at].expand(1, 3, -1, -1) for s, at in zip(strips, columns, strict=True)], 2
    )
    own = round(math.log2(gain_for(like)), 2)
    stops = own if settings.exposure is None else float(settings.exposure)
    return Look(stops, like * 2 ** (own - stops))


def _strips_of(shot: RawShot, colour: bool) -> Iterator[Tensor]:
    (height, width), (top, left) = shot.capture.shape[2:], shot.development.corner
    for start in range(0, height, max(_STRIP_ROWS, height // _STRIPS)):
        part = shot.capture.crop(slice(start, start + _STRIP_ROWS), slice(0, width))
        development = replace(shot.development, corner=(top + start, left))
        radiance = development.corrected(Interpolation(check=False)(part), colour)
        yield development.coloured(radiance, "srgb" if colour else "camera")


def scale_of_clip(sources: Sources) -> Scale | None:
    """Take a DNG sequence's scale from its first frame, so that all runs and processes agree."""
    reader = sources.readers[0]
    for place in sources.take.places:
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            stated = reader.as_stated(place)
            ceiling = stated.development.ceiling
            if not reader.is_raw(place[0]):
                shot = reader.open(place) if stated.scope.finds_levels else stated
                ceiling = tuple(
                    level / sources.least_exposure for level in ceiling_of(shot.capture)
                )
            return Scale.of(replace(stated.development, ceiling=ceiling), stated.tags)
    return None


def _mosaic_of(shot: RawShot, settings: Settings) -> ColourArray | None:
    return mosaic_for(shot.capture.cfa) if settings.mosaic_dng else None


@contextmanager
def drafting(output: Path, settings: Settings) -> Iterator[Drafter]:
    """Yield a function that starts a draft of the output, if it is a large DNG."""
    with ExitStack() as drafts:

        def drafter(shot: RawShot) -> Draft | None:
            is_large = shot.capture.shape[2:].numel() >= _WORTH_A_DRAFT
            is_a_dng = format_of(output, OUTPUT_FORMATS) == "dng"
            if is_large and is_a_dng and shot.development.pixel_aspect == 1:
                colour, cfa = settings.color_space != "camera", _mosaic_of(shot, settings)
                with suppress(OSError):  # writing the file will say why
                    return drafts.enter_context(closing(Draft(shot, colour, cfa, output.parent)))
            return None

        yield drafter


def write_frame(
    outputs: Sequence[Path],
    solved: Solved,
    settings: Settings,
    record: str,
    scale: Scale | None,
    look: Look | None,
) -> None:
    """Write a frame's result and any preview."""
    (output, *previews), space, shot = outputs, settings.color_space, solved.shot
    kind, development = format_of(output, OUTPUT_FORMATS), shot.development
    radiance = development.corrected(solved.radiance, space != "camera")
    if space != "camera":
        development.warn_of_a_missing_matrix(shot.source)
    if kind == "dng":
        cfa, start = _mosaic_of(shot, settings), solved.draft.start() if solved.draft else None
        write_dng(output, radiance, development, shot.tags, record, scale, cfa, start)
        if not previews:
            return
    else:
        development.warn_of_carried_opcodes(shot.source)
    if radiance.numel() > _LARGE:
        give_back_memory()
    radiance = development.picture(radiance, space)
    if kind == "jpeg":
        from csc_hdr.display.gain_map import write_ultra_hdr

        like, gain = (look.like, 2**look.stops) if look else (None, None)
        tags = shot.tags if settings.private_tags else shot.tags.for_sharing()
        exif = tags.for_a_jpeg()
        write_ultra_hdr(
            output, radiance, like=like, gain=gain, record=record, exif=exif, xmp=tags.xmp
        )
    elif kind != "dng":
        tagged = space if space in WIDE_GAMUTS and kind == "exr" else "srgb"
        write_image(output, radiance, half=settings.half, record=record, color_space=tagged)
    for preview in previews:
        from csc_hdr.display import tone_map

        if space in WIDE_GAMUTS and radiance.shape[1] == 3:
            back = torch.from_numpy(from_rec709(WIDE_GAMUTS[space])).inverse().to(radiance)
            radiance = torch.einsum("dc,bchw->bdhw", back, radiance).clamp_min_(0)
        write_image(preview, tone_map(radiance, like=look.like if look else None), record=record)
