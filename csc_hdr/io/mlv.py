"""Magic Lantern Video: a chain of blocks in any order, which may go on in `.M00`, `.M01`, …"""

import re
import struct
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io import packings
from csc_hdr.io.files import check_frame_count, check_pixel_count, reading
from csc_hdr.io.video import Sound

MLV_SUFFIX = ".mlv"
_RAW, _LOSSLESS = 0x01, 0x20  # the video class, and its flag for lossless JPEG
_BLOCK = struct.Struct("<4sIQ")  # type, size, and a time in microseconds
_HEADER = struct.Struct("<16xQ8xH10xII")  # the recording's identity, video class and frame rate
_FRAME_FIELDS = {b"VIDF": struct.Struct("<I8xI"), b"AUDF": struct.Struct("<II")}  # number and gap
_LONGEST_NOTE = 256  # of a block that describes the clip, only the start is read


class _Payload(NamedTuple):
    file: Path
    start: int
    length: int
    time: int

    def read(self) -> bytes:
        with self.file.open("rb") as file:
            file.seek(self.start)
            return file.read(self.length)


class Clip:
    """The index of one recording. `numbers` are those of its frames, in order."""

    def __init__(self, path: Path) -> None:
        self.path, self._notes = path, dict[bytes, bytes]()
        self._payloads: dict[bytes, dict[int, _Payload]] = {kind: {} for kind in _FRAME_FIELDS}
        with reading(path, "an MLV clip"):
            identity, video_class, *rate = _header_of(path)
            if video_class & ~_LOSSLESS != _RAW:
                raise InputError("its frames are not raw, or are packed by LZMA or as differences")
            self._is_lossless = bool(video_class & _LOSSLESS)
            self.frame_rate = Fraction(*rate) if all(rate) else None
            cut = [part.name for part in _parts_of(path, identity) if not self._index(part)]
            self.numbers = sorted(self._payloads[b"VIDF"])
            if not self.numbers or (layout := self.fields(b"RAWI", "<HH24xi")) is None:
                raise InputError("truncated or damaged: it holds no whole frame")
            self.width, self.height, self.bits = layout
            check_pixel_count(self.width, self.height)
            check_frame_count(span := self.numbers[-1] - self.numbers[0] + 1)
            if not 8 <= self.bits <= 16:
                raise InputError(f"damaged: it claims {self.bits} bits a pixel")
        remarks = [f"{name} is cut short or damaged; its whole frames are read" for name in cut]
        if lost := span - len(self.numbers):
            remarks.append(f"{lost:,} of its {span:,} frames are missing")
        for remark in remarks:
            warnings.warn(f"{path}: {remark}", InputWarning, stacklevel=2)

    def _index(self, part: Path) -> bool:
        """Index the blocks of one file, and return whether they reach its end."""
        position, end = 0, part.stat().st_size
        with part.open("rb") as file:
            while position + _BLOCK.size <= end:
                file.seek(position)
                kind, size, time = _BLOCK.unpack(file.read(_BLOCK.size))
                fields = _FRAME_FIELDS.get(kind)
                head = _BLOCK.size + (fields.size if fields else 0)
                if not head <= size <= end - position:
                    return False
                body = file.read(min(size, _LONGEST_NOTE) - _BLOCK.size)
                if fields:
                    number, gap = fields.unpack_from(body)
                    payload = _Payload(part, position + head + gap, max(0, size - head - gap), time)
                    self._payloads[kind].setdefault(number, payload)
                else:
                    self._notes.setdefault(kind, body)
                position += size
        return position == end

    def fields(self, kind: bytes, layout: str) -> tuple[Any, ...] | None:
        """Unpack the first block of a kind, after its time stamp; None if there is none."""
        body = self._notes.get(kind, b"")
        return struct.unpack_from(layout, body) if len(body) >= struct.calcsize(layout) else None

    def counts(self, index: int) -> np.ndarray:
        """Decode one frame's (H, W) counts, as the sensor gave them."""
        content = self._payloads[b"VIDF"][self.numbers[index]].read()
        count = self.width * self.height
        if self._is_lossless:
            import imagecodecs

            return imagecodecs.jpeg8_decode(content).astype(np.uint16).reshape(self.height, -1)
        # The highest bit comes first, in words of 16 bits that are little-endian.
        words = np.frombuffer(content, np.uint16, -(-count * self.bits // 16)).byteswap()
        pixels = packings.unpack(words.view(np.uint8)[None], count, self.bits, "msb")
        return pixels.reshape(self.height, self.width)

    def sound(self) -> Sound | None:
        parts = [payload for _, payload in sorted(self._payloads[b"AUDF"].items())]
        if not parts or (layout := self.fields(b"WAVI", "<HHI6xH")) is None:
            return None
        kind, channels, rate, bits = layout
        if (kind, bits) != (1, 16) or channels not in (1, 2) or not 8000 <= rate <= 96000:
            message = f"{self.path}: its sound is not 16-bit mono or stereo, and is left out"
            warnings.warn(message, InputWarning, stacklevel=2)
            return None
        delay = (parts[0].time - self._payloads[b"VIDF"][self.numbers[0]].time) / 1e6
        return Sound(rate, channels, delay, (part.read() for part in parts))


def _header_of(path: Path) -> tuple[int, ...]:
    with path.open("rb") as file:
        head = file.read(_HEADER.size)
    if not head.startswith(b"MLVI") or len(head) < _HEADER.size:
        raise InputError(f"{path.name} is truncated, or not an MLV clip")
    return _HEADER.unpack(head)


def _parts_of(path: Path, identity: int) -> Iterator[Path]:
    yield path
    name = re.compile(rf"{re.escape(path.stem)}\.[mM]\d\d")
    for part in sorted(other for other in path.parent.iterdir() if name.fullmatch(other.name)):
        if part.stat().st_size >= _HEADER.size and _header_of(part)[0] != identity:
            raise InputError(f"{part.name} belongs to another recording; move it away")
        yield part
