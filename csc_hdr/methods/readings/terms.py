"""Each reading as a data term on the first one's pixels.

Planes are (B, colour, 4, H/2, W/2), with a plane for each pixel of a 2×2 cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.methods.readings.alignment import Alignment
from csc_hdr.methods.readings.flow import doubled, looked_up
from csc_hdr.methods.readings.reading import Reading

_BOUND_SUPPORT = 1e-7  # where all readings are clipped, the highest ceiling decides


class Term(NamedTuple):
    """One reading's data term, ½·weight·(x − level − residual)², on log radiance x."""

    level: Tensor  # its own solution
    weight: Tensor
    residual: Tensor  # of one colour, if each sample is all that its pixel has
    support: Tensor  # (B, 3, 1, H/2, W/2): how well its samples determine `level`


def common_floor(readings: Sequence[Reading], alignments: Sequence[Alignment]) -> Tensor:
    """Return the lowest floor of the readings that are believed, in the first one's units."""
    floor = readings[0].floor
    for other, found in zip(readings[1:], alignments, strict=True):
        floor = torch.where(found.belief > 0, floor.minimum(found.gain * other.floor), floor)
    return floor


def terms_of(
    readings: Sequence[Reading], alignments: Sequence[Alignment], rows: slice, columns: slice
) -> list[Term]:
    """Gather the terms for a window. It starts on a multiple of 4, and is made to end on one."""
    first, floor = readings[0], common_floor(readings, alignments)
    one = torch.ones_like(alignments[0].gain)
    in_place = Alignment(one.new_zeros(()).expand_as(alignments[0].flow), one, one)
    down, across = (slice(side.start // 4, -(-side.stop // 4)) for side in (rows, columns))
    terms = []
    for reading, found in zip(readings, [in_place, *alignments], strict=True):
        flow = found.flow[..., down, across]
        flow = doubled(flow, 2 * flow.shape[2], 2 * flow.shape[3])
        level, weight, residual, support, inside = carried(
            reading, flow, (rows.start, columns.start), found.gain, floor, reading is not first
        )
        bound = _BOUND_SUPPORT * (found.gain * reading.ceiling / first.ceiling).clamp_max(1e3)
        belief = inside * found.belief[..., None] if reading is not first else 1
        terms.append(Term(level, weight * belief, residual, (support + bound[..., None]) * belief))
    return terms


def carried(
    reading: Reading,
    flow: Tensor,
    corner: tuple[int, int],
    gain: Tensor,
    floor: Tensor,
    moves: bool,
) -> tuple[Tensor, ...]:
    """Carry a reading back along a (B, 2, h, w) flow of cells, from a window's `corner` on.

    The solution is interpolated. Each pixel takes the nearest sample, so that none is blurred or
    counted twice. Returns the parts of a `Term`, and a flag for the cells that stay in view.
    """
    (batch, _, height, width), cells = reading.root.shape, flow.shape[2:]
    rows, columns = (
        start + 2 * torch.arange(count, device=flow.device, dtype=flow.dtype)
        for start, count in zip(corner, cells, strict=True)
    )
    down, across = flow[:, 1:] + rows[:, None], flow[:, :1] + columns
    inside = (down > -1) & (down < height - 1) & (across > -1) & (across < width - 1)
    offset = (1 - (flow - flow.round()).abs()).prod(1, keepdim=True)
    support = _in_cells(reading.support, (down - 1) / 4, (across - 1) / 4, "bilinear")
    down, across = (
        torch.cat([down, down, down + 1, down + 1], 1),
        torch.cat([across, across + 1] * 2, 1),
    )

    row, column = (
        down.round().clamp(0, height - 1).long(),
        across.round().clamp(0, width - 1).long(),
    )
    index = (row * width + column).view(batch, 1, -1)

    def nearest(planes: Tensor) -> Tensor:
        taken = planes.flatten(2).gather(2, index.expand(-1, planes.shape[1], -1))
        return taken.view(batch, -1, 4, *cells)

    root = _in_cells(reading.root, down, across, "bicubic") if moves else nearest(reading.root)
    light = (root.clamp_min(0).square().square() - reading.floor[..., None]).clamp_min(0)
    weight, residual = nearest(reading.evidence).chunk(2, 1)
    if cfa := reading.capture.cfa:
        site = row % cfa.period * cfa.period + column % cfa.period
        weight = weight * cfa.shares(flow)[0].flatten(1)[:, site].transpose(0, 1)
    level = (light * gain[..., None] + floor[..., None]).log()
    return level, weight.expand_as(level) * offset[:, None], residual, support, inside[:, None]


def _in_cells(image: Tensor, down: Tensor, across: Tensor, mode: str) -> Tensor:
    """Sample an image at (B, n, h, w) places, for (B, C, n, h, w) values."""
    values = looked_up(image, down.flatten(1, 2), across.flatten(1, 2), mode)
    return values.unflatten(2, down.shape[1:3])
