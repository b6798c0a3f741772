"""PNG. imagecodecs does the pixels, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from csc_hdr.errors import InputError
from csc_hdr.io.files import check_pixel_count, native_output_silenced
from csc_hdr.io.formats.raster import Raster

_CALIBRATION_KEY = b"csc-hdr\0"
_HEADER_END = 33


def read(path: Path) -> Raster:
    content = path.read_bytes()
    check_pixel_count(*struct.unpack(">II", content[16:24]))
    orientation, bits, calibration = 1, None, None
    for kind, body in _chunks(content):
        if kind == b"tEXt" and body[: len(_CALIBRATION_KEY)] == _CALIBRATION_KEY:
            calibration = str(body[len(_CALIBRATION_KEY) :], "latin-1")
        elif kind == b"sBIT" and content[24] == 16 and 8 <= body[0] < 16:
            bits = body[0]
        elif kind == b"eXIf":
            exif = Image.Exif()
            exif.load(bytes(body))
            orientation = exif.get(ExifTags.Base.Orientation, 1)
    with native_output_silenced():
        pixels = imagecodecs.png_decode(content)
    return Raster(pixels >> (16 - bits) if bits else pixels, orientation, bits, calibration)


def _chunks(content: bytes) -> Iterator[tuple[bytes, memoryview]]:
    position, view = 8, memoryview(content)
    while position + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, position)
        end = position + 8 + length
        if end + 4 > len(content):
            break
        if zlib.crc32(view[position + 4 : end]) != int.from_bytes(view[end : end + 4], "big"):
            raise InputError("damaged: a PNG checksum does not match")
        if kind == b"IEND":
            return
        yield kind, view[position + 8 : end]
        position = end + 4
    raise InputError("truncated: the PNG has no end")


def write(path: Path, codes: np.ndarray, bits: int = 8, calibration: str | None = None) -> None:
    """Write (H, W, C) codes. From 9 to 15 bits they are scaled to 16, as the standard asks."""
    extra = b""
    if 8 < bits < 16:
        codes = (codes << (16 - bits)) | (codes >> (2 * bits - 16))
        extra += _chunk(b"sBIT", bytes([bits] * codes.shape[2]))
    if calibration:
        extra += _chunk(b"tEXt", _CALIBRATION_KEY + calibration.encode("ascii"))
    pixels = np.ascontiguousarray(codes if codes.shape[2] == 3 else codes[..., 0])
    room = bytearray(pixels.nbytes + pixels.nbytes // 8 + 2 * len(pixels) + 1024)
    content = imagecodecs.png_encode(pixels, level=3, out=room)
    path.write_bytes(bytes(content[:_HEADER_END]) + extra + content[_HEADER_END:])


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
