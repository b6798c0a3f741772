"""PNG. imagecodecs does the pixels, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from csc_hdr.core.console import native_output_silenced
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.encodings import Encoding, from_code_points, from_icc, power_curve
from csc_hdr.io.formats.primaries import to_rec709
from csc_hdr.io.formats.raster import Raster, pixel_shape_remarks

_CALIBRATION_KEY = b"csc-hdr\0"
_HEADER_END = 33
_LARGEST_PROFILE = 2**24


def read(path: Path) -> Raster:
    content = path.read_bytes()
    check_pixel_count(*struct.unpack(">II", content[16:24]))
    orientation, bits, calibration = 1, None, None
    chunks: dict[bytes, memoryview] = {}
    for kind, body in _chunks(content):
        chunks.setdefault(kind, body)
        if kind == b"tEXt" and body[: len(_CALIBRATION_KEY)] == _CALIBRATION_KEY:
            calibration = str(body[len(_CALIBRATION_KEY) :], "latin-1")
        elif kind == b"sBIT" and content[24] == 16 and 8 <= body[0] < 16:
            bits = body[0]
        elif kind == b"eXIf":
            from PIL import ExifTags, Image

            exif = Image.Exif()
            exif.load(bytes(body))
            orientation = exif.get(ExifTags.Base.Orientation, 1)
    with native_output_silenced():
        pixels = imagecodecs.png_decode(content)
    across, down = struct.unpack_from(">II", chunks.get(b"pHYs", bytes(8)))
    remarks = pixel_shape_remarks(down / across if across else 1)
    if b"acTL" in chunks:
        remarks += ("is animated; its still picture was read",)
    pixels = pixels >> (16 - bits) if bits else pixels
    encoding = _encoding(chunks, bits or max(8, content[24]))
    return Raster(pixels, orientation, bits, calibration, encoding, remarks)


def _encoding(chunks: dict[bytes, memoryview], bits: int) -> Encoding:
    """Read the colour encoding from the chunk that the PNG standard ranks first."""
    if b"cICP" in chunks:
        primaries, transfer, _, full_range = chunks[b"cICP"]
        return from_code_points(primaries, transfer, bool(full_range), bits)
    if b"iCCP" in chunks:
        packed = bytes(chunks[b"iCCP"]).partition(b"\0")[2][1:]
        try:
            return from_icc(zlib.decompressobj().decompress(packed, _LARGEST_PROFILE))
        except zlib.error:
            return from_icc(b"")
    if b"sRGB" in chunks:
        return Encoding()
    gamma = int.from_bytes(chunks.get(b"gAMA", b""), "big") / 1e5
    # Writers state 1/2.2 for sRGB, as the standard tells them to.
    curve = power_curve(1 / gamma) if gamma and abs(2.2 * gamma - 1) > 0.011 else None
    points = [number / 1e5 for number in struct.unpack(">8I", chunks.get(b"cHRM", bytes(32)))]
    return Encoding(curve, to_rec709(points[2:] + points[:2]) if any(points) else None)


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


def write(
    path: Path, codes: np.ndarray, bits: int = 8, calibration: str | None = None, record: str = ""
) -> None:
    """Write (H, W, C) codes. From 9 to 15 bits they are scaled to 16, as the standard asks."""
    extra = _chunk(b"tEXt", b"Comment\0" + record.encode("ascii")) if record else b""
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
