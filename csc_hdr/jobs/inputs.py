"""Which files are captures, and which of them are frames of one sequence."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from csc_hdr.core.errors import InputError
from csc_hdr.io.captures import Place
from csc_hdr.io.discovery import OTHER_KIND, LeftOut, is_pattern, left_out_lines, search
from csc_hdr.io.files import PathLike, caseless
from csc_hdr.io.images import FORMATS
from csc_hdr.io.raw_tags import FRAME_RATE
from csc_hdr.io.records import stored_record
from csc_hdr.raw.reader import CaptureReader

LONE_JPEG = "a JPEG among raw files"
_NUMBERED = re.compile(r"(.*\D|)(\d{1,12})")
_PART_OF_A_CLIP = re.compile(r"\.m\d\d", re.IGNORECASE)


class Take(NamedTuple):
    """Frames that are calibrated together."""

    places: list[Place]
    is_sequence: bool  # whether they follow each other in time, unlike a card's stills


def captures_in(sources: Sequence[PathLike], reader: CaptureReader) -> tuple[list[Path], LeftOut]:
    """Find the captures among some files and under some folders, and list all that is left out."""
    found, others = search(sources, reader.suffixes, descends=True)
    left_out: LeftOut = defaultdict(list, others)
    if len(sources) == 1 and not is_pattern(sources[0]):
        return found, {}
    named, darks = set(map(Path, sources)), set(map(caseless, reader.options.darks))
    stems = {caseless(path.with_suffix("")) for path in found if reader.is_raw(path)}
    clips = {caseless(path.with_suffix("")) for path in found if path.suffix.lower() == ".mlv"}

    def is_a_part(path: Path) -> bool:
        is_numbered = _PART_OF_A_CLIP.fullmatch(path.suffix)
        return bool(is_numbered) and caseless(path.with_suffix("")) in clips

    def reason_against(path: Path) -> str | None:
        if caseless(path) in darks and path not in named:
            return "a dark frame"
        if (record := stored_record(path)) and not record.is_simulated:
            return "an earlier result"
        if not (stems and FORMATS.get(path.suffix.lower()) == "jpeg"):
            return None
        return "the JPEG of a raw file" if caseless(path.with_suffix("")) in stems else LONE_JPEG

    captures = []
    for path in (path for path in found if not is_a_part(path)):
        if reason := reason_against(path):
            left_out[reason].append(path)
        else:
            captures.append(path)
    left_out[OTHER_KIND] = [path for path in left_out[OTHER_KIND] if not is_a_part(path)]
    if not captures:
        lines = "".join(f"; {line}" for line in left_out_lines(left_out).values())
        raise InputError(f"{sources[0]}: no captures found{lines}")
    return captures, {reason: paths for reason, paths in left_out.items() if paths}


def takes_of(paths: Sequence[Path], reader: CaptureReader) -> list[Take]:
    """Sort files into clips, runs of numbered frames, and one take of all the stills."""
    takes, stills = [], []
    runs: dict[tuple[object, ...], list[Path]] = defaultdict(list)
    for path in paths:
        places = [*reader.places_in([path])]
        if len(places) > 1 or path.suffix.lower() == ".mlv":
            takes.append(Take(places, True))
        elif match := _NUMBERED.fullmatch(path.stem):
            runs[path.parent, match[1], path.suffix].append(path)
        else:
            stills.append(path)
    for run in runs.values():
        if _is_a_sequence(run, reader):
            takes.append(Take([(path, None) for path in run], True))
        else:
            stills += run
    order = {path: index for index, path in enumerate(paths)}
    if stills:
        takes.append(Take([(path, None) for path in sorted(stills, key=order.__getitem__)], False))
    return sorted(takes, key=lambda take: order[take.places[0][0]])


def stem_of(take: Take) -> str:
    """Name a sequence: by its file, by what its frames' names share, or else by their folder."""
    first = take.places[0][0]
    match = _NUMBERED.fullmatch(first.stem)
    if first == take.places[-1][0] or not match:
        return first.stem
    return match[1].rstrip("_-. ") or first.absolute().parent.name


def _is_a_sequence(run: list[Path], reader: CaptureReader) -> bool:
    """A camera numbers its stills too, so raw files must state a frame rate."""
    if len(run) < 2:
        return False
    if not reader.is_raw(run[0]):
        if run[0].absolute().parent.parent.name.upper() == "DCIM":
            return False
        numbers = [int(match[2]) for path in run if (match := _NUMBERED.fullmatch(path.stem))]
        steps = [later - number for number, later in pairwise(numbers)]
        return 2 * steps.count(1) > len(steps)
    for path in run[:3]:
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            return FRAME_RATE in reader.as_stated((path, None)).tags.main
    return False
