"""Cutting an image into overlapping tiles of one size, and blending the results."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from csc_hdr.errors import InputError

# Tiles start on this grid, so that pyramids and strided filters see what they would see untiled.
ALIGNMENT = 16
_BLEND = 8


@dataclass(frozen=True)
class Span:
    """A tile's extent along one axis, and the seams at which it hands over to its neighbours."""

    start: int
    stop: int
    seam_before: int | None
    seam_after: int | None

    @property
    def slice(self) -> slice:
        return slice(self.start, self.stop)

    def weights(self, like: Tensor) -> Tensor:
        """Linear ramps across the seams. Those of all tiles sum to one."""
        position = torch.arange(self.start, self.stop, device=like.device, dtype=like.dtype) + 0.5
        weight = torch.ones_like(position)
        for seam, direction in ((self.seam_before, 1), (self.seam_after, -1)):
            if seam is not None:
                weight = weight * (direction * (position - seam) / _BLEND + 0.5).clamp(0, 1)
        return weight


def _round_up(length: float) -> int:
    return math.ceil(length / ALIGNMENT) * ALIGNMENT


def split_axis(length: int, longest: int, halo: int) -> list[Span]:
    """The fewest equal spans of at most `longest` that reach `halo` past every seam."""
    if length <= longest:
        return [Span(0, length, None, None)]
    overlap = _round_up(2 * halo)
    count = math.ceil((length - overlap) / (longest // ALIGNMENT * ALIGNMENT - overlap))
    stride = _round_up((length - overlap) / count)
    starts = list(range(0, length - overlap, stride))
    seams = [None, *(start + overlap // 2 for start in starts[1:]), None]
    starts[-1] = _round_up(length - stride - overlap)  # as long as the others, to share spectra
    return [
        Span(start, min(start + stride + overlap, length), seams[index], seams[index + 1])
        for index, start in enumerate(starts)
    ]


def plan_tiles(height: int, width: int, most_pixels: int, halo: int) -> list[tuple[Span, Span]]:
    """(rows, columns) of tiles with at most `most_pixels` each."""
    side = math.isqrt(most_pixels)
    if height * width <= most_pixels:
        side = max(height, width)
    elif side < _round_up(2 * halo) + 2 * ALIGNMENT:
        raise InputError(
            "the memory budget is too small for even one tile; raise memory_budget or --memory"
        )
    rows = split_axis(height, side, halo)
    columns = split_axis(width, max(side, most_pixels // rows[0].stop), halo)
    return [(row, column) for row in rows for column in columns]
