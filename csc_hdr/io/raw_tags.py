"""What a raw file says of its camera, lens, exposure and place, kept to be written again."""

import io
import re
import struct
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from csc_hdr.io.files import PathLike
from csc_hdr.io.tiff_directories import (
    ASCII,
    BYTE,
    FLOAT,
    HEADER,
    LONG,
    RATIONAL,
    SHORT,
    SIGNED_RATIONAL,
    UNDEFINED,
    Tags,
    finish,
    pack,
    rationals,
)

MAKE, MODEL, UNIQUE_MODEL, COLOR_MATRIX, BASELINE_EXPOSURE = 271, 272, 50708, 50721, 50730
TIME_CODES, FRAME_RATE, REEL_NAME, USER_CROP = 51043, 51044, 51081, 51125
DATE, DATE_TAKEN, LENS_MODEL = 306, 36867, 42036
_CANON_S_LENS = 0x95  # in its maker's note
_XMP, _ILLUMINANT_DATA = 700, (52533, 52534, 52535)
# What any picture may have: description, names, dates, rights and rating.
_PLAIN = dict.fromkeys((270, MAKE, MODEL, DATE, 315, 33432), ASCII) | {18246: SHORT, 18249: SHORT}
# A DNG's camera profile: matrices with their illuminants, and names.
PROFILE = dict.fromkeys((COLOR_MATRIX, 50722, 50723, 50724, 50964, 50965), SIGNED_RATIONAL)
PROFILE |= {50727: RATIONAL, 50778: SHORT, 50779: SHORT, 51109: SIGNED_RATIONAL}
PROFILE |= dict.fromkeys((50931, 50932, 50934, 50936, 50942), ASCII)
# Its hue and saturation maps, look table and tone curve, with their sizes and encodings.
PROFILE |= dict.fromkeys((50938, 50939, 50940, 50982), FLOAT)
PROFILE |= dict.fromkeys((50937, 50941, 50981, 51107, 51108, 51110), LONG)
# A third illuminant, and illuminants that are described by data.
SINCE_DNG_1_6 = dict.fromkeys((52530, 52531, 52532), SIGNED_RATIONAL) | {52529: SHORT, 52537: FLOAT}
SINCE_DNG_1_6 |= dict.fromkeys(_ILLUMINANT_DATA, UNDEFINED)
PROFILE |= SINCE_DNG_1_6
_MAIN = _PLAIN | PROFILE | {_XMP: BYTE, UNIQUE_MODEL: ASCII, 50735: ASCII, 50736: RATIONAL}
_MAIN |= {BASELINE_EXPOSURE: SIGNED_RATIONAL, USER_CROP: RATIONAL}
# CinemaDNG, with the T-stop and the camera's label.
_MAIN |= {TIME_CODES: BYTE, FRAME_RATE: SIGNED_RATIONAL, REEL_NAME: ASCII}
_MAIN |= {51058: RATIONAL, 51105: ASCII}
# Exposure, dates, focal length, the lens and a comment.
_EXIF = dict.fromkeys((33434, 33437, 37378, 37381, 37382, 37386, 42034), RATIONAL)
_EXIF |= dict.fromkeys((34850, 34855, 37383, 37384, 37385, 41986, 41987, 41989), SHORT)
_EXIF |= dict.fromkeys(
    (36867, 36868, 36880, 36881, 37521, 42032, 42033, 42035, 42036, 42037), ASCII
)
_EXIF |= dict.fromkeys((37377, 37380), SIGNED_RATIONAL) | {37510: UNDEFINED}
_GPS = dict.fromkeys((1, 3, 8, 9, 10, 12, 14, 16, 18, 19, 21, 23, 25, 29), ASCII)
_GPS |= dict.fromkeys((2, 4, 6, 7, 11, 13, 15, 17, 20, 22, 24, 26, 31), RATIONAL)
_GPS |= {0: BYTE, 5: BYTE, 27: UNDEFINED, 28: UNDEFINED, 30: SHORT}
# The artist, the copyright, a comment, the owner, and the serial numbers of body and lens.
_PRIVATE = (315, 33432, 37510, 42032, 42033, 42037, 50735)
_RATING = re.compile(rb"""xmp:Rating(?:=["']|>)\s*(-?\d)""")
_RATING_ALONE = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    b'<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmp:Rating="%b"/>'
    b"</rdf:RDF></x:xmpmeta>"
)


class BlackLevels(NamedTuple):
    """A DNG's three black levels, which add up. They are counts, from the active area on."""

    pattern: np.ndarray  # which repeats
    rows: np.ndarray  # empty, or one for each
    columns: np.ndarray


@dataclass(frozen=True)
class DngLayout:
    """What LibRaw does not pass on of a DNG's pixels."""

    active_area: tuple[int, ...] | None = None  # top, left, bottom and right
    crop: tuple[int, int, int, int] | None = None  # top, left, height and width, inside that
    cell: np.ndarray | None = None  # of the mosaic: red, green, blue, cyan, magenta, yellow, white
    black: BlackLevels | None = None
    opcodes: tuple[bytes, ...] = (b"", b"", b"")
    stored: np.ndarray | None = None  # the values before linearisation, if opcodes are about those


@dataclass(frozen=True)
class RawTags:
    main: Tags = field(default_factory=dict)
    exif: Tags = field(default_factory=dict)
    gps: Tags = field(default_factory=dict)
    layout: DngLayout = DngLayout()

    @property
    def xmp(self) -> bytes:
        return bytes(self.main.get(_XMP, (BYTE, b""))[1])

    @property
    def camera(self) -> str:
        """The make and the model. Some makers put their name in both."""
        make, model = (self.main.get(code, (ASCII, ""))[1] for code in (MAKE, MODEL))
        is_named = model.lower().startswith(make.lower().partition(" ")[0])
        return model if is_named else f"{make} {model}".strip()

    def for_sharing(self) -> "RawTags":
        """Leave out the position, the serial numbers and the owner.

        XMP may hold any of those, so of that only the rating stays.
        """
        main = {code: tag for code, tag in self.main.items() if code not in (*_PRIVATE, _XMP)}
        if rating := _RATING.search(self.xmp):
            main[_XMP] = (BYTE, _RATING_ALONE % rating[1])
        exif = {code: tag for code, tag in self.exif.items() if code not in _PRIVATE}
        return RawTags(main, exif, {}, self.layout)

    def for_a_jpeg(self) -> bytes:
        """Return the content of an Exif segment, for an upright sRGB picture; empty if there is
        none."""
        main = {code: tag for code, tag in self.main.items() if code in _PLAIN}
        if not (main or self.exif or self.gps):
            return b""
        file = io.BytesIO()
        file.write(HEADER)
        finish(file, main | {274: (SHORT, (1,))}, self.exif | {40961: (SHORT, (1,))}, self.gps)
        return b"Exif\0\0" + file.getvalue()


def read_tags(path: PathLike, raw: Any) -> RawTags:
    """Read the metadata from a file's TIFF structure, if any. LibRaw's `raw` fills the gaps."""
    import tifffile

    main, exif, gps, layout = {}, _known_to_libraw(raw), {}, DngLayout()
    # LibRaw has read the pixels, so a fault in the rest must not lose the picture.
    with suppress(Exception), open(path, "rb") as handle, tifffile.TiffFile(handle) as file:
        first = file.pages.first
        if file.is_dng:
            pages = [page.aspage() for page in (*file.pages, *(first.pages or ()))]
            largest = max(pages, key=lambda page: page.imagewidth * page.imagelength)
            layout = _layout(largest)
        stored = (
            {tag.code: tag.value for page in (largest, first) for tag in page.tags}
            if file.is_dng
            else {tag.code: tag.value for tag in first.tags}
        )
        main = _typed(stored, _MAIN)
        for code in main.keys() & _ILLUMINANT_DATA if file.byteorder == ">" else ():
            data = main[code][1]  # a number of 16 bits, and then ones of 32
            main[code] = (
                UNDEFINED,
                data[1::-1] + np.frombuffer(data[2:], "u4").byteswap().tobytes(),
            )
        own = _by_code(stored.get(34665, {}), tifffile.TIFF.EXIF_TAGS)
        exif |= _typed(stored | own, _EXIF)
        gps = _typed(_by_code(stored.get(34853, {}), tifffile.TIFF.GPS_TAGS), _GPS)
        if LENS_MODEL not in exif and main[MAKE][1] == "Canon":
            exif |= _typed({LENS_MODEL: _lens_in(own[37500], handle, file.byteorder)}, _EXIF)
    return RawTags(main, exif, gps, layout)


def _lens_in(note: bytes, file: BinaryIO, order: str) -> str:
    """Read the lens from Canon's maker's note, where cameras before 2011 keep it alone."""
    (count,) = struct.unpack_from(f"{order}H", note)
    for code, _, length, offset in struct.iter_unpack(f"{order}HHII", note[2 : 2 + 12 * count]):
        if code == _CANON_S_LENS:
            file.seek(offset)
            return file.read(min(length, 256)).partition(b"\0")[0].decode("ascii", "ignore")
    return ""


def _by_code(directory: dict[str, Any], codes: Any) -> dict[int, Any]:
    return {codes[name]: value for name, value in directory.items() if name in codes}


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
            tags[DATE_TAKEN] = (ASCII, f"{shot.timestamp:%Y:%m:%d %H:%M:%S}")
    return tags


def _typed(stored: dict[int, Any], kinds: dict[int, int]) -> Tags:
    """Keep the stored tags that hold what their type asks for."""
    tags: Tags = {}
    for code, kind in kinds.items():
        with suppress(KeyError, TypeError, ValueError, struct.error):
            value = stored[code]
            if kind == ASCII:
                value = value if isinstance(value, str) else bytes(value).decode(errors="replace")
                value = value.strip("\0 ")
            elif isinstance(value, (str, bytes)) and kind in (BYTE, UNDEFINED):
                value = value.encode() if isinstance(value, str) else value
            else:
                value = tuple(map(float if kind == FLOAT else int, np.ravel(value)))
                pack(kind, value)
            whole = kind not in (RATIONAL, SIGNED_RATIONAL) or (
                len(value) % 2 == 0 and all(value[1::2])
            )
            if value and whole:
                tags[code] = (kind, value)
    return tags


def _layout(page: Any) -> DngLayout:
    def numbers(name: str) -> np.ndarray:
        if name not in page.tags:
            return np.empty(0)
        tag = page.tags[name]
        values = np.ravel(list(tag.value) if isinstance(tag.value, bytes) else tag.value)
        return values[::2] / values[1::2] if tag.dtype in (RATIONAL, SIGNED_RATIONAL) else values

    def whole(name: str) -> tuple[int, ...]:
        return tuple(round(number) for number in numbers(name).tolist())

    area = whole("ActiveArea") or (0, 0, page.imagelength, page.imagewidth)
    left, top = whole("DefaultCropOrigin") or (0, 0)
    width, height = whole("DefaultCropSize") or (0, 0)
    rest = (area[2] - area[0] - top, area[3] - area[1] - left)
    crop = (top, left, min(height or rest[0], rest[0]), min(width or rest[1], rest[1]))
    cell = None
    if size := whole("CFARepeatPatternDim"):
        cell = np.reshape(whole("CFAPattern"), size)
        colours = whole("CFAPlaneColor") or (0, 1, 2)
        # Writers differ on whether the pattern counts planes or colours, where that matters.
        cell = np.take(colours, cell) if cell.max() < len(colours) else cell
    pattern = numbers("BlackLevel") if "BlackLevel" in page.tags else np.zeros(1)
    pattern = np.resize(pattern, np.minimum(whole("BlackLevelRepeatDim") or (1, 1), 64))
    black = BlackLevels(pattern, numbers("BlackLevelDeltaV"), numbers("BlackLevelDeltaH"))
    opcodes = tuple(bytes(page.tags.valueof(code, b"")) for code in (51008, 51009, 51022))
    stored = page.asarray() if len(opcodes[0]) > 4 and "LinearizationTable" in page.tags else None
    return DngLayout(area, crop, cell, black, opcodes, stored)
