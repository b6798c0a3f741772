"""Magic Lantern Video: a chain of blocks in any order, which may go on in `.M00`, `.M01`, …"""

import mmap
import re
import struct
import warnings
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csc_hdr.core.errors import DamagedFrame, InputError, InputWarning
from csc_hdr.io import packings
from csc_hdr.io.files import check_frame_count, check_pixel_count, reading
from csc_hdr.io.frame_numbers import mended_numbers
from csc_hdr.io.video import Sound

MLV_SUFFIX = ".mlv"
_RAW, _LOSSLESS = 0x01, 0x20  # the video class, and its flag for lossless JPEG
_BLOCK = struct.Struct("<4sIQ")  # type, size, and a time in microseconds
_HEADER = struct.Struct("<16xQ2xH4xH2xI4xII")
_KIND = re.compile(rb"[A-Z][A-Z0-9]{3}")
_FRAME_KIND = re.compile(rb"VIDF|AUDF")
_END_OF_A_JPEG = b"\xff\xd9"
_FRAME_FIELDS = {b"VIDF": struct.Struct("<I8xI"), b"AUDF": struct.Struct("<II")}  # number and gap
_PAN = struct.Struct("<8xHH")  # of a frame, across and down
_LONGEST_NOTE = 256  # of a block that describes the clip, only the start is read


class _Header(NamedTuple):
    identity: int  # of the recording
    parts: int  # this and the frames are 0 unless the recorder finished the file
    video_class: int
    frames: int  # in this part
    rate_above: int
    rate_below: int


class _Payload(NamedTuple):
    file: Path
    start: int
    length: int
    time: int
    pan: tuple[int, ...]

    def read(self) -> bytes:
        with self.file.open("rb") as file:
            file.seek(self.start)
            return file.read(self.length)


class Clip:
    """The index of one recording.

    `numbers` are those of its frames, in order. They skip frames that the camera dropped, and
    include those that damage has taken.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._notes = path, dict[bytes, bytes]()
        self._blocks: dict[bytes, list[tuple[int, _Payload]]] = {kind: [] for kind in _FRAME_FIELDS}
        self._is_damaged = False
        with reading(path, "an MLV clip"):
            header = _header_of(path)
            if header.video_class & ~_LOSSLESS != _RAW:
                raise InputError("its frames are not raw, or are packed by LZMA or as differences")
            self._is_lossless = bool(header.video_class & _LOSSLESS)
            rate = (header.rate_above, header.rate_below)
            self.frame_rate = Fraction(*rate) if all(rate) else None
            self.parts = [*_parts_of(path, header.identity)]
            cut = [part.name for part in self.parts if not self._index(part)]
            if not self._blocks[b"VIDF"] or (layout := self.fields(b"RAWI", "<HH24xi")) is None:
                raise InputError("truncated or damaged: it holds no whole frame")
            self.width, self.height, self.bits = layout
            check_pixel_count(self.width, self.height)
            if not 8 <= self.bits <= 16:
                raise InputError(f"damaged: it claims {self.bits} bits a pixel")
            stated, payloads = zip(*self._blocks[b"VIDF"], strict=True)
            numbers = mended_numbers(stated, [payload.time for payload in payloads])
            self._frames = {
                n: one for n, one in zip(numbers, payloads, strict=True) if n is not None
            }
            span = range(min(self._frames), max(self._frames) + 1)
            check_frame_count(len(span))
            self.numbers = [*span] if self._is_damaged else sorted(self._frames)
            remarks = [f"{name} is cut short or damaged; its whole frames are read" for name in cut]
            if wild := sum(own != mended for own, mended in zip(stated, numbers, strict=True)):
                remarks.append(f"{wild:,} frame number(s) do not fit their time, and are set aside")
            if dropped := len(span) - len(self.numbers):
                remarks.append(f"{dropped:,} of its {len(span):,} frames are missing")
            remarks += self._shortfalls(header)
        for remark in remarks:
            warnings.warn(f"{path}: {remark}", InputWarning, stacklevel=2)

    def _index(self, part: Path) -> bool:
        """Index the blocks of one file, and return whether they reach its end."""
        if part.stat().st_size == 0:
            return False
        with (
            part.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            position, last = 0, 0
            while position < len(content):
                if (size := _block_size(content, position)) is not None:
                    self._note(
                        part, position, content[position : position + min(size, _LONGEST_NOTE)]
                    )
                    position, last = position + size, position
                    continue
                # The last block's size may be what is damaged, so the search starts inside it.
                starts = (match.start() for match in _FRAME_KIND.finditer(content, last + 1))
                position = next((at for at in starts if _block_size(content, at)), -1)
                del starts  # it holds the map open
                if position < 0:
                    return False
                self._is_damaged = True
        return True

    def _note(self, part: Path, position: int, head: bytes) -> None:
        kind, size, time = _BLOCK.unpack_from(head)
        if fields := _FRAME_FIELDS.get(kind):
            number, gap = fields.unpack_from(head, _BLOCK.size)
            skipped = _BLOCK.size + fields.size + gap
            pan = _PAN.unpack_from(head, _BLOCK.size) if kind == b"VIDF" else ()
            payload = _Payload(part, position + skipped, max(0, size - skipped), time, pan)
            self._blocks[kind].append((number, payload))
        else:
            self._notes.setdefault(kind, head[_BLOCK.size :])

    def _shortfalls(self, header: _Header) -> Iterator[str]:
        """Say where the clip has fewer frames or parts than its headers state."""
        if len(self.parts) < header.parts:
            yield f"its header states {header.parts} parts, and it has {len(self.parts)}"
        numbers = [int(part.suffix[2:]) for part in self.parts[1:]]
        for lacking in sorted({*range(max(numbers, default=0))} - {*numbers}):
            yield f"its part .M{lacking:02} is missing"
        counts = [_header_of(p).frames for p in self.parts if p.stat().st_size >= _HEADER.size]
        found = len(self._blocks[b"VIDF"])
        # Recorders count the frames of each part, and some tools those of the whole in every part.
        if found < sum(counts) and found != max(counts):
            yield f"its header states {sum(counts):,} frames, and it has {found:,}"

    def fields(self, kind: bytes, layout: str) -> tuple[Any, ...] | None:
        """Unpack the first block of a kind, after its time stamp; None if there is none."""
        body = self._notes.get(kind, b"")
        return struct.unpack_from(layout, body) if len(body) >= struct.calcsize(layout) else None

    def counts(self, index: int) -> np.ndarray:
        """Decode one frame's (H, W) counts, as the sensor gave them."""
        if (payload := self._frames.get(self.numbers[index])) is None:
            raise DamagedFrame("damaged: its block cannot be found")
        content, count = payload.read(), self.width * self.height
        if self._is_lossless:
            return _decoded(content, count).reshape(self.height, self.width)
        length = -(-count * self.bits // 16)
        if len(content) < 2 * length:
            raise DamagedFrame("damaged: its data are cut short")
        # The highest bit comes first, in words of 16 bits that are little-endian.
        words = np.frombuffer(content, np.uint16, length).byteswap()
        pixels = packings.unpack(words.view(np.uint8)[None], count, self.bits, "msb")
        return pixels.reshape(self.height, self.width)

    def corner(self, index: int) -> tuple[int, int]:
        """Return the row and the column of the camera's buffer at which a frame starts."""
        across, down = self._frames[self.numbers[index]].pan
        return down // 2 * 2, -(-across // 8) * 8  # the recorder copies blocks of 8×2

    def sound(self, first: int = 0) -> Sound | None:
        """Return the sound, with its delay after the frame of this index."""
        parts = [payload for _, payload in sorted(dict(self._blocks[b"AUDF"][::-1]).items())]
        if not parts or (layout := self.fields(b"WAVI", "<HHI6xH")) is None:
            return None
        kind, channels, rate, bits = layout
        if (kind, bits) != (1, 16) or channels not in (1, 2) or not 8000 <= rate <= 96000:
            message = f"{self.path}: its sound is not 16-bit mono or stereo, and is left out"
            warnings.warn(message, InputWarning, stacklevel=2)
            return None
        skipped = (self.numbers[first] - self.numbers[0]) / (self.frame_rate or 1)
        delay = (parts[0].time - self._frames[self.numbers[0]].time) / 1e6 - float(skipped)
        return Sound(rate, channels, delay, (part.read() for part in parts))


def _block_size(content: mmap.mmap, position: int) -> int | None:
    """Return the size of the block at a position, or None if no whole one starts there."""
    if position + _BLOCK.size > len(content):
        return None
    kind, size, _ = _BLOCK.unpack_from(content, position)
    least = _BLOCK.size + (_FRAME_FIELDS[kind].size if kind in _FRAME_FIELDS else 0)
    return size if _KIND.fullmatch(kind) and least <= size <= len(content) - position else None


def _decoded(content: bytes, count: int) -> np.ndarray:
    import imagecodecs

    # The decoder would fill in what is missing, and say nothing.
    if _END_OF_A_JPEG not in content:
        raise DamagedFrame("damaged: its lossless data have no end")
    try:
        pixels = imagecodecs.jpeg8_decode(content)
    except (RuntimeError, ValueError) as error:
        raise DamagedFrame("damaged: its lossless data cannot be decoded") from error
    if pixels.size != count:
        raise DamagedFrame("damaged: it has another size than the clip")
    return pixels.astype(np.uint16)


def _header_of(path: Path) -> _Header:
    with path.open("rb") as file:
        head = file.read(_HEADER.size)
    if not head.startswith(b"MLVI") or len(head) < _HEADER.size:
        raise InputError(f"{path.name} is truncated, or not an MLV clip")
    return _Header(*_HEADER.unpack(head))


def _parts_of(path: Path, identity: int) -> Iterator[Path]:
    yield path
    name = re.compile(rf"{re.escape(path.stem)}\.[mM]\d\d")
    for part in sorted(other for other in path.parent.iterdir() if name.fullmatch(other.name)):
        if part.stat().st_size >= _HEADER.size and _header_of(part).identity != identity:
            raise InputError(f"{part.name} belongs to another recording; move it away")
        yield part
