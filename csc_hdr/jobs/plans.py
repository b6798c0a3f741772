"""What a job will write, worked out and checked before any frame is solved."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from csc_hdr.core.errors import InputError
from csc_hdr.io.captures import Place
from csc_hdr.io.discovery import LeftOut, is_pattern
from csc_hdr.io.files import PathLike, check_output, make_folder
from csc_hdr.io.images import format_of
from csc_hdr.io.video import is_video
from csc_hdr.jobs.inputs import Take, captures_in, stem_of, takes_of
from csc_hdr.jobs.names import VIDEOS
from csc_hdr.jobs.naming import Namer, Request, Target, is_a_folder
from csc_hdr.jobs.outputs import OUTPUT_FORMATS, check_outputs
from csc_hdr.jobs.settings import Settings
from csc_hdr.raw.reader import CaptureReader

_MOST_MERGED = 32  # all are held at once


@dataclass(frozen=True)
class Plan:
    takes: list[tuple[Take, list[Target]]]  # a take is surveyed whole, whichever frames are wanted
    left_out: LeftOut
    namer: Namer
    resumes: bool  # whether what an earlier run finished is skipped


def plan_job(
    sources: Sequence[PathLike], output: Path, reader: CaptureReader, settings: Settings
) -> Plan:
    paths, left_out = captures_in(sources, reader)
    takes = takes_of(paths, reader)
    inputs = [*paths, *settings.files(), *reader.options.darks]
    namer = Namer(sources, inputs, settings.overwrite)
    places = [place for take in takes for place in take.places]
    has_several = len(sources) > 1 or is_pattern(sources[0]) or len(_chosen(places, settings)) > 1

    if settings.merge:
        take = Take(_chosen([*reader.places_in(paths)], settings), is_sequence=False)
        planned = [(take, [_merged(take, output, namer, settings)])]
    elif is_video(output) and not output.is_dir():
        take = Take([*reader.places_in(paths)], is_sequence=True)
        planned = [(take, [namer.at(tuple(_chosen(take.places, settings)), [output])])]
    elif is_a_folder(output, has_several, [*OUTPUT_FORMATS, *reader.suffixes]):
        planned = _in_a_folder(takes, output, namer, settings)
    else:
        _check_it_opens(places[0], output, reader)
        previews = [_preview_of(output, settings)] if settings.preview else []
        planned = [(takes[0], [namer.at(tuple(_chosen(places, settings)), [output, *previews])])]
    check_outputs([targets[0].outputs for _, targets in planned], settings)
    if settings.save_calibration:
        format_of(settings.save_calibration, {".npz": "npz"})
        check_output(settings.save_calibration, inputs)
    first = planned[0][1][0].outputs[0]
    if first != output:
        make_folder(output)
        check_output(output / ".probe")
    return Plan(planned, left_out, namer, first != output and not settings.overwrite)


def _merged(take: Take, output: Path, namer: Namer, settings: Settings) -> Target:
    places = tuple(take.places)
    if not 1 < len(places) <= _MOST_MERGED:
        raise InputError(
            f"`merge` takes from 2 to {_MOST_MERGED} frames, not {len(places):,}; see `frames`"
        )
    if is_video(output) or settings.format in VIDEOS:
        raise InputError("`merge` makes one picture, and no video")
    if is_a_folder(output, False, ()):
        request = Request(f"{places[0][0].stem}_merged", [(places, _endings(settings))])
        return namer.in_folder(output, [request])[0][0]
    previews = [_preview_of(output, settings)] if settings.preview else []
    return namer.at(places, [output, *previews])


def _endings(settings: Settings) -> list[str]:
    """Return how the names of a still's files end, in a folder."""
    if settings.preview not in (False, True):
        raise InputError("with several inputs, `preview` takes no file name")
    ending = ".jpg" if settings.format in VIDEOS else f".{settings.format}"
    return [ending, "_preview.png"] if settings.preview else [ending]


def _in_a_folder(
    takes: list[Take], folder: Path, namer: Namer, settings: Settings
) -> list[tuple[Take, list[Target]]]:
    """Plan a video for each sequence, or a file for each frame. Beside videos, stills are JPEGs."""
    is_filmed, endings = settings.format in VIDEOS, _endings(settings)
    requests: list[list[Request]] = []
    for take in takes:
        places = _chosen(take.places, settings) if take.is_sequence else take.places
        if is_filmed and take.is_sequence:
            requests.append([Request(stem_of(take), [(tuple(places), [f".{settings.format}"])])])
        elif places[0][1] is None:
            requests.append([Request(one[0].stem, [((one,), endings)]) for one in places])
        else:
            parts = [((one,), [f"_{one[1]:06}{end}" for end in endings]) for one in places]
            requests.append([Request(stem_of(take), parts)])
    named = iter(namer.in_folder(folder, [request for own in requests for request in own]))
    return [
        (take, [target for _ in own for target in next(named)])
        for take, own in zip(takes, requests, strict=True)
    ]


def _chosen(places: list[Place], settings: Settings) -> list[Place]:
    chosen = places[settings.frames or slice(None)]
    if not chosen:
        raise InputError(f"{places[0][0]}: `frames` names none of its {len(places):,} frames")
    return chosen


def _preview_of(output: Path, settings: Settings) -> Path:
    if isinstance(settings.preview, (str, os.PathLike)):
        return Path(settings.preview)
    return output.with_name(f"{output.stem}_preview.png")


def _check_it_opens(place: Place, output: Path, reader: CaptureReader) -> None:
    """Raise a file's own error, which may be why a folder was taken for the name of one result."""
    if output.suffix.lower() not in OUTPUT_FORMATS:
        reader.as_stated(place)
