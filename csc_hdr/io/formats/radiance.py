"""Radiance RGBE. The header is read here, the scanlines by imagecodecs."""

import math
import re
from pathlib import Path

import imagecodecs
import numpy as np

from csc_hdr.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz, to_rec709
from csc_hdr.io.formats.raster import Raster

_RESOLUTION = re.compile(rb"\n\r?\n([-+][XY]) +(\d{1,10}) +([-+][XY]) +(\d{1,10})\r?\n")
_ORIENTATIONS = {
    b"-Y+X": 1,
    b"-Y-X": 2,
    b"+Y-X": 3,
    b"+Y+X": 4,
    b"+X-Y": 5,
    b"-X-Y": 6,
    b"-X+Y": 7,
    b"+X+Y": 8,
}


def read(path: Path) -> Raster:
    content = path.read_bytes()
    match = _RESOLUTION.search(content, 0, 2**20)
    if not match or match[1] + match[3] not in _ORIENTATIONS:
        raise InputError("truncated or damaged: the Radiance header has no image size")
    rows, columns = int(match[2]), int(match[4])
    check_pixel_count(columns, rows)
    pixels = _decode(content[match.end() :], rows, columns)

    matrix = None
    for line in content[: match.start()].decode("latin-1").splitlines():
        key, _, value = line.partition("=")
        if key == "EXPOSURE":
            if not 0 < float(value) < math.inf:
                raise InputError(f"its EXPOSURE is {value.strip()}, not a positive number")
            pixels /= float(value)
        elif key == "FORMAT" and "xyze" in value:
            matrix = np.linalg.inv(rgb_to_xyz(REC709))
        elif key == "PRIMARIES" and matrix is None:
            primaries = [float(number) for number in value.split()]
            matrix = to_rec709(primaries) if any(primaries) else None  # Photoshop writes zeros
    return Raster(pixels, _ORIENTATIONS[match[1] + match[3]], to_rec709=matrix)


def _decode(scanlines: bytes, rows: int, columns: int) -> np.ndarray:
    packed = 8 <= columns < 2**15 and scanlines[:4] == b"\2\2" + columns.to_bytes(2, "big")
    # A run of two bytes covers at most 127 values.
    if len(scanlines) < (rows * columns * 8 // 127 if packed else rows * columns * 4):
        raise InputError("truncated: it holds fewer pixels than its header says")
    pixels = np.empty((rows, columns, 3), np.float32)
    body = scanlines if packed else scanlines[: rows * columns * 4]
    return imagecodecs.rgbe_decode(body, header=False, rle=packed, out=pixels)


def write(path: Path, pixels: np.ndarray) -> None:
    rgb = np.broadcast_to(pixels.clip(0), (*pixels.shape[:2], 3))
    header = f"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y {rgb.shape[0]} +X {rgb.shape[1]}\n"
    room = bytearray(rgb.size * 2 + 16 * len(rgb) + 512)  # run-length coding can expand noise
    body = imagecodecs.rgbe_encode(
        np.ascontiguousarray(rgb, np.float32), header=False, rle=True, out=room
    )
    path.write_bytes(header.encode() + bytes(body))
