"""PGM and PPM, in binary or as text. A binary file may hold several frames."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_frame_count, check_pixel_count
from csc_hdr.io.formats.raster import Raster

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"\s*P([2356])%b(\d{1,10})%b(\d{1,10})%b(\d{1,5})\s" % ((_GAP,) * 3))
_LONGEST_HEADER = 2**13
_TRUNCATED = "truncated: it holds fewer pixels than its header says"


class _Frame(NamedTuple):
    start: int
    shape: tuple[int, int, int]
    top: int
    is_text: bool


def _frames(path: Path) -> Iterator[_Frame]:
    position, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while match := _HEADER.match(head := file.read(_LONGEST_HEADER)):
            width, height, top = map(int, match.groups()[1:])
            check_pixel_count(width, height)
            if not 0 < top < 2**16:
                raise InputError(f"its largest value must be from 1 to 65535, not {top}")
            shape, is_text = (height, width, 3 if match[1] in b"36" else 1), match[1] in b"23"
            start, length = position + match.end(), math.prod(shape) * (1 + (top > 255))
            # A header that was written as text on Windows has one byte more.
            start += head[match.end() - 1 :].startswith(b"\r\n") and size - start == length + 1
            if not is_text and start + length > size and position == 0:
                raise InputError(_TRUNCATED)
            yield _Frame(start, shape, top, is_text)
            position = file.seek(size if is_text else start + length)
    if position == 0:
        raise InputError("truncated or damaged: its header cannot be read")


def _index(path: Path) -> list[_Frame]:
    status = path.stat()
    return _index_of(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=4)  # or reading each frame would walk through all the others
def _index_of(path: Path, *version: int) -> list[_Frame]:
    frames = []
    for frame in _frames(path):
        frames.append(frame)
        check_frame_count(len(frames))
    return frames


def count_frames(path: Path) -> int:
    return len(_index(path))


def read(path: Path, index: int | None = None) -> Raster:
    # A file that is read whole may have changed within one tick of its clock.
    frames = [*islice(_frames(path), 2)] if index is None else _index(path)
    start, shape, top, is_text = frames[index or 0]
    count = math.prod(shape)
    if is_text:
        values = np.array(
            re.sub(rb"#.*", b"", path.read_bytes()[start:]).split()[:count], np.uint32
        )
    else:
        values = np.fromfile(path, ">u2" if top > 255 else np.uint8, count, offset=start)
        # Some drivers write their own byte order, in which the values would pass the largest.
        values = values.byteswap() if values.max() > top >= values.byteswap().max() else values
    if len(values) < count:
        raise InputError(_TRUNCATED)
    if values.max() > top:
        raise InputError(f"damaged: it has values above {top}, which its header calls the largest")
    bits = top.bit_length()
    if bits < 8 or top != 2**bits - 1:
        bits = 8 if bits < 8 else 16
        values = np.rint(values * ((2**bits - 1) / top))
    pixels = values.astype(np.uint8 if bits == 8 else np.uint16).reshape(shape)
    several = ("holds several pictures; the first was read",) * (index is None and len(frames) > 1)
    return Raster(pixels, bits=bits, remarks=several)
