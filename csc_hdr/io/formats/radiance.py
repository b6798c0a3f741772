"""Radiance RGBE. imagecodecs does the usual scanlines; it cannot read the older kinds."""

import math
import re
from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.encodings import Encoding
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz, to_rec709
from csc_hdr.io.formats.raster import Raster, pixel_shape_remarks

_RESOLUTION = re.compile(rb"\n\r?\n([-+][XY]) +(\d{1,10}) +([-+][XY]) +(\d{1,10})\r?\n")
_TRUNCATED = "truncated: it holds fewer pixels than its header says"
_OVERRUN = "damaged: a run does not fit its scanline"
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

    is_xyz, primaries, aspect, remarks = False, None, 1.0, []
    for line in content[: match.start()].decode("latin-1").splitlines():
        key, _, value = line.partition("=")
        if key in ("EXPOSURE", "COLORCORR"):  # each says what has been applied, and they pile up
            pixels /= _factors(key, value, 1 if key == "EXPOSURE" else 3).astype(np.float32)
        elif key == "PIXASPECT":
            aspect /= _factors(key, value, 1)[0]
        elif key == "FORMAT":
            is_xyz = "xyze" in value
        elif key == "PRIMARIES":
            primaries = [float(number) for number in value.split()]
        elif key == "GAMMA" and value.strip().rstrip("0").rstrip(".") != "1":
            remarks.append(f"its GAMMA, {value.strip()}, is not applied")
    matrix = None
    if is_xyz:
        matrix = np.linalg.inv(rgb_to_xyz(REC709))
    elif primaries and any(primaries):  # Photoshop writes zeros
        matrix = to_rec709(primaries)
    return Raster(
        pixels,
        _ORIENTATIONS[match[1] + match[3]],
        encoding=Encoding(to_rec709=matrix),
        remarks=(*remarks, *pixel_shape_remarks(aspect)),
    )


def _factors(key: str, text: str, count: int) -> np.ndarray:
    factors = np.array([float(word) for word in text.split()])
    if len(factors) != count or not all(0 < factor < math.inf for factor in factors):
        wanted = "a positive number" if count == 1 else f"{count} positive numbers"
        raise InputError(f"its {key} is {text.strip()}, not {wanted}")
    return factors


def _decode(scanlines: bytes, rows: int, columns: int) -> np.ndarray:
    """Decode scanlines, each of which is packed by channel, flat, or flat with old-style runs."""
    if len(scanlines) < rows * min(8, 4 * columns):
        raise InputError(_TRUNCATED)
    mark = b"\2\2" + columns.to_bytes(2, "big") if 8 <= columns < 2**15 else None
    pixels = np.empty((rows, columns, 3), np.float32)
    if mark and scanlines.startswith(mark) and scanlines.count(mark) >= rows:
        with suppress(imagecodecs.RgbeError):  # the usual file, in one call
            return imagecodecs.rgbe_decode(scanlines, header=False, rle=True, out=pixels)
    position = 0
    for row in pixels:
        if mark and scanlines.startswith(mark, position):
            rgbe, position = _packed_line(scanlines, position + 4, columns)
        else:
            rgbe, position = _flat_line(scanlines, position, columns)
        row[:] = np.ldexp(
            rgbe[:, :3] * (rgbe[:, 3:] > 0), rgbe[:, 3:].astype(int) - 136, dtype=np.float32
        )
    return pixels


def _packed_line(content: bytes, position: int, columns: int) -> tuple[np.ndarray, int]:
    line = bytearray()
    while len(line) < 4 * columns:
        if position + 1 >= len(content):
            raise InputError(_TRUNCATED)
        count = content[position]
        length = 1 if count > 128 else count
        line += content[position + 1 : position + 1 + length] * (count - 128 if count > 128 else 1)
        position += 1 + length
    if len(line) > 4 * columns:
        raise InputError(_OVERRUN)
    return np.frombuffer(line, np.uint8).reshape(4, columns).T, position


def _flat_line(content: bytes, position: int, columns: int) -> tuple[np.ndarray, int]:
    """Decode a flat line. A pixel (1, 1, 1, n) repeats the last n times, a further one 256·n."""
    available = min(columns, (len(content) - position) // 4)
    codes = np.frombuffer(content, np.uint8, 4 * available, position).reshape(-1, 4)
    index, is_run = np.arange(available), (codes[:, :3] == 1).all(1)
    source = np.maximum.accumulate(np.where(is_run, 0, index))
    shift = 8 * (index - source - 1).clip(0, 4)
    counts = np.where(is_run, codes[:, 3].astype(np.int64) << shift, 1)
    used = int(np.searchsorted(counts.cumsum(), columns)) + 1
    if used > available:
        raise InputError(_TRUNCATED)
    if is_run[0] or counts[:used].sum() != columns:
        raise InputError(_OVERRUN)
    return codes[source[:used]].repeat(counts[:used], 0), position + 4 * used


def write(path: Path, pixels: np.ndarray, record: str = "") -> None:
    rgb = np.array(np.broadcast_to(pixels, (*pixels.shape[:2], 3)), np.float32, order="C")
    for strip in np.array_split(rgb.clip(0, out=rgb), 1 + len(rgb) // 256):
        # The encoder cuts off; half a step more makes it round.
        exponent = np.frexp(strip.max(2, keepdims=True) * np.float32(512 / 511))[1]
        strip += np.ldexp(strip.any(2, keepdims=True) * np.float32(0.5), exponent - 8)
    comment = f"# {record}\n" if record else ""
    header = f"#?RADIANCE\n{comment}FORMAT=32-bit_rle_rgbe\n\n-Y {rgb.shape[0]} +X {rgb.shape[1]}\n"
    room = bytearray(rgb.size * 2 + 16 * len(rgb) + 512)  # run-length coding can expand noise
    body = imagecodecs.rgbe_encode(rgb, header=False, rle=True, out=room)
    path.write_bytes(header.encode() + bytes(body))
