"""HDR10's light levels. They are known only after the last frame, and are then put in the file.

x265 writes its two messages with stand-ins, which are overwritten. No library call adds the
container's two boxes, so they go into the room that was reserved after its index.
"""

import math
import mmap
import struct
from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from csc_hdr.metrics.pq import PQ_PEAK, REFERENCE_WHITE

# The green, blue, red and white of BT.2020, in steps of 0.00002.
_PRIMARIES = (8500, 39850, 6550, 2300, 35400, 14600, 15635, 16450)
_STEPS_OF_A_NIT = 10000
_STAND_IN_PEAK, _STAND_IN_LEVELS = 0x05F5E0FF, (0xFEDC, 0xBA98)
X265_PARAMETERS = (
    "hdr10=1:master-display=G({},{})B({},{})R({},{})WP({},{})".format(*_PRIMARIES)
    + f"L({_STAND_IN_PEAK},1):max-cll={_STAND_IN_LEVELS[0]},{_STAND_IN_LEVELS[1]}"
)
_LEVELS_MESSAGE = b"\x90\x04"  # its type and its length
# Less than these could put two zero bytes before a small one, which HEVC reserves.
_LEAST_PEAK, _LEAST_LEVEL = 100, 4
_WAY_TO_THE_CODEC = (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")


class LightLevels:
    """The brightest pixel and the brightest frame's mean, in cd/m², as CTA-861.3 has them."""

    def __init__(self) -> None:
        self.pixel = self.frame = _LEAST_LEVEL

    def measure(self, picture: Tensor) -> None:
        brightest = (picture.amax(1) * REFERENCE_WHITE).clamp_max(PQ_PEAK)
        self.pixel = max(self.pixel, math.ceil(brightest.max()))
        self.frame = max(self.frame, math.ceil(brightest.mean()))

    def write_into(self, path: Path, is_hevc: bool) -> None:
        """State the levels, and a mastering display that just holds them."""
        primaries, levels = (
            struct.pack(">8H", *_PRIMARIES),
            struct.pack(">2H", self.pixel, self.frame),
        )
        peak = struct.pack(">I", max(self.pixel, _LEAST_PEAK) * _STEPS_OF_A_NIT | 4)
        with path.open("r+b") as file, mmap.mmap(file.fileno(), 0) as content:
            if is_hevc:
                _replace(content, primaries, struct.pack(">I", _STAND_IN_PEAK), peak)
                _replace(content, _LEVELS_MESSAGE, struct.pack(">2H", *_STAND_IN_LEVELS), levels)
            mastering = _box(b"mdcv", primaries + peak + struct.pack(">I", 1))
            _add_to_the_codec_s_entry(content, mastering + _box(b"clli", levels))


def _replace(content: mmap.mmap, before: bytes, old: bytes, new: bytes) -> None:
    position = 0
    while (position := content.find(before + old, position)) >= 0:
        position += len(before)
        content[position : position + len(new)] = new


def _box(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", 8 + len(body), kind) + body


def _boxes(content: mmap.mmap, position: int) -> Iterator[tuple[bytes, int, int]]:
    """Yield the kind, the start and the size of each box from a position on."""
    while True:
        size, kind = struct.unpack_from(">I4s", content, position)
        yield kind, position, size
        position += size


def _add_to_the_codec_s_entry(content: mmap.mmap, boxes: bytes) -> None:
    """Grow the first track's sample entry, and shrink the free box after the index by as much."""
    parents, inside = [], 0
    for wanted in _WAY_TO_THE_CODEC:
        parents.append(next(box[1:] for box in _boxes(content, inside) if box[0] == wanted))
        inside = parents[-1][0] + 8
    entry = next(_boxes(content, inside + 8))[1:]  # past the list's version and count
    # The entry's own fields take 86 bytes, and its boxes follow.
    start, index_end = entry[0] + 86, sum(parents[0])
    kind, _, spare = next(_boxes(content, index_end))
    if kind != b"free" or spare < 8 + len(boxes):
        raise OSError("no room is left after the video's index")
    content.move(start + len(boxes), start, index_end - start)
    content[start : start + len(boxes)] = boxes
    struct.pack_into(">I4s", content, index_end + len(boxes), spare - len(boxes), b"free")
    for position, size in (*parents, entry):
        struct.pack_into(">I", content, position, size + len(boxes))
