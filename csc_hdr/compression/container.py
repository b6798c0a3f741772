"""The compressed file's layout. docs/formats.md describes it."""

import lzma
import struct
import zlib
from dataclasses import astuple, dataclass

import numpy as np

from csc_hdr.core.errors import InputError, check_version
from csc_hdr.io.files import check_pixel_count

_MAGIC, _VERSION = b"CSCHDR", 1
_HEADER = struct.Struct("<6sHIIBdd16s")
_WORD = struct.Struct("<I")
_LZMA = [{"id": lzma.FILTER_LZMA2, "preset": 6, "lc": 0, "pb": 0, "dict_size": 2**20}]
_MOST_VALUES_PER_PIXEL = 64


@dataclass(frozen=True)
class Header:
    height: int
    width: int
    channels: int
    knee: float  # the radiance at which the transfer curve turns from linear to logarithmic
    step: float
    bank: bytes  # fingerprint of the filters


def pack(header: Header, streams: list[np.ndarray]) -> bytes:
    content = _HEADER.pack(_MAGIC, _VERSION, *astuple(header))
    for stream in streams:
        # Small magnitudes of either sign become small numbers, whose upper bytes cost nothing.
        folded = ((stream << 1) ^ (stream >> 63)).astype("<u4")
        coded = lzma.compress(
            folded.view(np.uint8).reshape(-1, 4).T.tobytes(), lzma.FORMAT_RAW, filters=_LZMA
        )
        content += _WORD.pack(len(coded)) + coded
    return content + _WORD.pack(zlib.crc32(content))


def unpack(content: bytes) -> tuple[Header, list[np.ndarray]]:
    if not content.startswith(_MAGIC):
        raise InputError("not a csc-hdr compressed image")
    body = content[: -_WORD.size]
    if len(body) < _HEADER.size or _WORD.pack(zlib.crc32(body)) != content[-_WORD.size :]:
        raise InputError("truncated or damaged: the checksum does not match")
    _, version, *fields = _HEADER.unpack_from(body)
    check_version(version, _VERSION, "a compressed image")
    header = Header(*fields)
    check_pixel_count(header.width, header.height)
    streams: list[np.ndarray] = []
    position = _HEADER.size
    most_bytes = 4 * _MOST_VALUES_PER_PIXEL * header.width * header.height
    try:
        while position < len(body) and len(streams) <= 12:
            (length,), position = _WORD.unpack_from(body, position), position + _WORD.size
            decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_LZMA)
            planes = np.frombuffer(
                decoder.decompress(body[position : position + length], most_bytes), np.uint8
            )
            folded = planes.reshape(4, -1).T.copy().view("<u4")[:, 0].astype(np.int64)
            streams.append((folded >> 1) ^ -(folded & 1))
            position += length
    except (lzma.LZMAError, struct.error, ValueError) as error:
        raise InputError("damaged: a stream cannot be decoded") from error
    return header, streams
