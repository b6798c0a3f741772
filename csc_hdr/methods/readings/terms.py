"""Each reading as a data term on the first one's pixels.

Planes are (B, colour, 4, H/2, W/2), with a plane for each pixel of a 2×2 cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.kernels.fusion import pointwise
from csc_hdr.methods.readings.alignment import Alignment
from csc_hdr.methods.readings.flow import doubled, looked_up
from csc_hdr.methods.readings.reading import Reading, light_of_root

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
    one, like = torch.ones_like(alignments[0].gain), alignments[0]
    in_place = Alignment(
        torch.zeros_like(one).expand_as(like.flow), one, one, one.expand_as(like.trust)
    )
    down, across = (slice(side.start // 4, -(-side.stop // 4)) for side in (rows, columns))
    terms = []
    for reading, found in zip(readings, [in_place, *alignments], strict=True):
        window = torch.cat([found.flow[..., down, across], found.trust[..., down, across]], 1)
        flow, trust = doubled(window, 2 * window.shape[2], 2 * window.shape[3]).split(2, 1)
        found = found._replace(flow=flow, trust=trust)
        bound = _BOUND_SUPPORT * (found.gain * reading.ceiling / first.ceiling).clamp_max(1e3)
        corner = (rows.start, columns.start)
        terms.append(_carried(reading, found, corner, floor, bound, reading is not first))
    return terms


def _carried(
    reading: Reading,
    found: Alignment,
    corner: tuple[int, int],
    floor: Tensor,
    bound: Tensor,
    moves: bool,
) -> Term:
    """Carry a reading back by its alignment in each cell of a window, from its `corner` on.

    The solution is interpolated. Each pixel takes the nearest sample, so that none is blurred or
    counted twice.
    """
    flow, (height, width) = found.flow, reading.root.shape[2:]
    rows, columns = (
        start + 2 * torch.arange(count, device=flow.device, dtype=flow.dtype)
        for start, count in zip(corner, flow.shape[2:], strict=True)
    )
    down, across = flow[:, 1:] + rows[:, None], flow[:, :1] + columns
    inside = (down > -1) & (down < height - 1) & (across > -1) & (across < width - 1)
    belief = (inside * found.trust * found.belief if moves else found.trust)[:, None]
    nearness = (1 - (flow - flow.round()).abs()).prod(1, keepdim=True)[:, None]
    support = _in_cells(reading.support, (down - 1) / 4, (across - 1) / 4, "bilinear")
    down = torch.cat([down, down, down + 1, down + 1], 1)
    across = torch.cat([across, across + 1] * 2, 1)

    root = _in_cells(reading.root, down, across, "bicubic" if moves else "nearest")
    level = _level(root, *(number[..., None] for number in (reading.floor, found.gain, floor)))
    evidence = _in_cells(reading.evidence, down, across, "nearest")
    weight = evidence[:, :3] * (nearness * belief)
    return Term(level, weight, evidence[:, 3:], (support + bound[..., None]) * belief)


@pointwise
def _level(root: Tensor, own_floor: Tensor, gain: Tensor, floor: Tensor) -> Tensor:
    return (light_of_root(root, own_floor) * gain + floor).log()


def _in_cells(image: Tensor, down: Tensor, across: Tensor, mode: str) -> Tensor:
    """Sample an image at (B, n, h, w) places, for (B, C, n, h, w) values."""
    values = looked_up(image, down.flatten(1, 2), across.flatten(1, 2), mode)
    return values.unflatten(2, down.shape[1:3])
