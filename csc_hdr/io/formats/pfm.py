"""Portable float maps: rows run bottom to top, and a negative scale means little-endian."""

import re
from pathlib import Path

import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.raster import Raster
from csc_hdr.io.records import pfm_scale

_GAP = rb"(?:\s|#[^\n]*\n)+"
_HEADER = re.compile(rb"P([Ff])%b(\d{1,10})%b(\d{1,10})%b([-+.\deE]+)[ \t]*\r?\s" % ((_GAP,) * 3))


def read(path: Path) -> Raster:
    with path.open("rb") as file:
        match = _HEADER.match(file.read(4096))
    if not match:
        raise InputError("truncated or damaged: the PFM header cannot be read")
    width, height, channels = int(match[2]), int(match[3]), 3 if match[1] == b"F" else 1
    check_pixel_count(width, height)
    count = height * width * channels
    if path.stat().st_size < match.end() + 4 * count:
        raise InputError("truncated: it holds fewer pixels than its header says")
    values = np.fromfile(path, "<f4" if float(match[4]) < 0 else ">f4", count, offset=match.end())
    # Writers disagree on whether the scale multiplies or divides, and most readers ignore it.
    scale = abs(float(np.float32(match[4])))
    remarks = () if scale in (0, 1) else (f"its scale, {scale:g}, is not applied",)
    return Raster(values.reshape(height, width, channels)[::-1].astype(np.float32), remarks=remarks)


def write(path: Path, pixels: np.ndarray, record: str = "") -> None:
    height, width, channels = pixels.shape
    with path.open("wb") as file:
        file.write(
            f"P{'F' if channels == 3 else 'f'}\n{width} {height}\n{pfm_scale(record)}\n".encode()
        )
        file.write(np.ascontiguousarray(pixels[::-1], "<f4").data)
