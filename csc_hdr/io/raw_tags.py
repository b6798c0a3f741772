"""What a raw file says of its camera, lens and exposure, kept to be written into a DNG."""

import struct
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from csc_hdr.io.files import PathLike

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, SIGNED_RATIONAL = 1, 2, 3, 4, 5, 7, 10
Tags = dict[int, tuple[int, Any]]  # by number: the type, and a text, bytes or numbers

MAKE, MODEL, UNIQUE_MODEL, COLOR_MATRIX, BASELINE_EXPOSURE = 271, 272, 50708, 50721, 50730
# Names, dates and rights; then the colour matrices with what qualifies them; then the lens.
_MAIN = dict.fromkeys((MAKE, MODEL, 306, 315, 33432, UNIQUE_MODEL, 50735, 50931, 50932), ASCII)
_MAIN |= dict.fromkeys((COLOR_MATRIX, 50722, 50723, 50724, 50964, 50965), SIGNED_RATIONAL)
_MAIN |= {50727: RATIONAL, 50778: SHORT, 50779: SHORT, BASELINE_EXPOSURE: SIGNED_RATIONAL}
_MAIN |= {50736: RATIONAL}
# Exposure, dates, focal length and the lens.
_EXIF = dict.fromkeys((33434, 33437, 37378, 37381, 37382, 37386, 42034), RATIONAL)
_EXIF |= dict.fromkeys((34850, 34855, 37383, 37384, 37385, 41986, 41987, 41989), SHORT)
_EXIF |= dict.fromkeys(
    (36867, 36868, 36880, 36881, 37521, 42032, 42033, 42035, 42036, 42037), ASCII
)
_EXIF |= dict.fromkeys((37377, 37380), SIGNED_RATIONAL)


@dataclass(frozen=True)
class RawTags:
    main: Tags = field(default_factory=dict)
    exif: Tags = field(default_factory=dict)
    crop: tuple[slice, slice] = (slice(None), slice(None))  # a DNG's DefaultCrop


def read_tags(path: PathLike, raw: Any) -> RawTags:
    """From the file's TIFF structure if it has one; LibRaw's `raw` fills the gaps."""
    import tifffile

    main: Tags = {}
    exif, crop = _known_to_libraw(raw), RawTags.crop
    # LibRaw has read the pixels, so a fault in the rest must not lose the picture.
    with suppress(Exception), open(path, "rb") as handle, tifffile.TiffFile(handle) as file:
        first = file.pages.first
        stored = {tag.code: tag.value for tag in first.tags}
        main = _typed(stored, _MAIN)
        names = tifffile.TIFF.EXIF_TAGS
        stored |= {
            names[name]: value for name, value in stored.get(34665, {}).items() if name in names
        }
        exif |= _typed(stored, _EXIF)
        if file.is_dng:
            pages = [page.aspage() for page in (*file.pages, *(first.pages or ()))]
            crop = _default_crop(
                max(pages, key=lambda page: page.imagewidth * page.imagelength).tags
            )
    return RawTags(main, exif, crop)


def _known_to_libraw(raw: Any) -> Tags:
    shot, lens = getattr(raw, "other", None), getattr(raw, "lens", None)  # older rawpy has neither
    tags: Tags = {}
    if shot and lens:
        numbers = {33434: shot.shutter_speed, 33437: shot.aperture, 37386: shot.focal_length}
        tags = {code: (RATIONAL, rationals([x])) for code, x in numbers.items() if 0 < x < 1e6}
        tags |= {
            code: (ASCII, text) for code, text in ((42035, lens.make), (42036, lens.model)) if text
        }
        if 0 < shot.iso_speed < 2**16:
            tags[34855] = (SHORT, (round(shot.iso_speed),))
        if shot.timestamp and shot.timestamp.year > 1980:
            tags[36867] = (ASCII, f"{shot.timestamp:%Y:%m:%d %H:%M:%S}")
    return tags


def _typed(stored: dict[int, Any], kinds: dict[int, int]) -> Tags:
    """Those of the stored tags that hold what their type asks for."""
    tags: Tags = {}
    for code, kind in kinds.items():
        with suppress(KeyError, TypeError, ValueError, struct.error):
            value = stored[code]
            if kind == ASCII:
                value = value if isinstance(value, str) else bytes(value).decode(errors="replace")
                value = value.strip("\0 ")
            else:
                value = tuple(int(number) for number in np.ravel(value))
                pack(kind, value)
            if value and (kind in (ASCII, SHORT) or (len(value) % 2 == 0 and all(value[1::2]))):
                tags[code] = (kind, value)
    return tags


def _default_crop(tags: Any) -> tuple[slice, slice]:
    def pair(name: str) -> list[int]:
        values = tags.valueof(name, (0, 0))
        return [
            round(x) for x in (np.divide(values[::2], values[1::2]) if len(values) == 4 else values)
        ]

    (left, top), (width, height) = pair("DefaultCropOrigin"), pair("DefaultCropSize")
    return slice(top, top + height if height else None), slice(
        left, left + width if width else None
    )


def rationals(values: Any) -> tuple[int, ...]:
    parts = (
        Fraction(float(value)).limit_denominator(10**6 if abs(value) < 2000 else 1)
        for value in np.ravel(values)
    )
    return tuple(number for part in parts for number in part.as_integer_ratio())


def pack(kind: int, value: Any) -> tuple[int, bytes]:
    """A tag's count, and its little-endian bytes."""
    if kind in (ASCII, BYTE, UNDEFINED):
        content = value.encode() + b"\0" if kind == ASCII else bytes(value)
        return len(content), content
    letter = {SHORT: "H", LONG: "I", RATIONAL: "I", SIGNED_RATIONAL: "i"}[kind]
    count = len(value) // (2 if kind in (RATIONAL, SIGNED_RATIONAL) else 1)
    return count, struct.pack(f"<{len(value)}{letter}", *value)
