"""TIFF's directories of tags, little-endian, as a DNG and a JPEG's Exif segment hold them."""

import struct
from fractions import Fraction
from typing import Any, BinaryIO

import numpy as np

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, SIGNED_RATIONAL, FLOAT = 1, 2, 3, 4, 5, 7, 10, 11
Tags = dict[int, tuple[int, Any]]  # by number: the type, and a text, bytes or numbers
HEADER = b"II*\0" + bytes(4)


def rationals(values: Any) -> tuple[int, ...]:
    parts = (
        Fraction(float(value)).limit_denominator(10**6 if abs(value) < 2000 else 1)
        for value in np.ravel(values)
    )
    return tuple(number for part in parts for number in part.as_integer_ratio())


def pack(kind: int, value: Any) -> tuple[int, bytes]:
    """Return a tag's count, and its bytes."""
    if kind in (ASCII, BYTE, UNDEFINED):
        content = value.encode() + b"\0" if kind == ASCII else bytes(value)
        return len(content), content
    letter = {SHORT: "H", LONG: "I", RATIONAL: "I", SIGNED_RATIONAL: "i", FLOAT: "f"}[kind]
    count = len(value) // (2 if kind in (RATIONAL, SIGNED_RATIONAL) else 1)
    return count, struct.pack(f"<{len(value)}{letter}", *value)


def write_directory(file: BinaryIO, tags: Tags) -> int:
    """Write the long values and then the directory, whose offset is returned."""
    entries = []
    for code, (kind, value) in sorted(tags.items()):
        count, content = pack(kind, value)
        if len(content) > 4:
            file.write(bytes(file.tell() % 2))
            position = file.tell()
            file.write(content)
            content = struct.pack("<I", position)
        entries.append(struct.pack("<HHI4s", code, kind, count, content))
    file.write(bytes(file.tell() % 2))
    position = file.tell()
    file.write(struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4))
    return position


def finish(file: BinaryIO, main: Tags, exif: Tags, gps: Tags) -> None:
    """Write the first directory and its two companions, in a file that began with `HEADER`."""
    main = main | {34665: (LONG, (write_directory(file, exif | {36864: (UNDEFINED, b"0231")}),))}
    if gps:
        main |= {34853: (LONG, (write_directory(file, {0: (BYTE, (2, 3, 0, 0))} | gps),))}
    first = write_directory(file, main)
    file.seek(4)
    file.write(struct.pack("<I", first))
