"""Finding a periodic mask, and rough levels for it, in a capture that states none."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.blocks import Blocks
from csc_hdr.calibration.triplets import Triplets
from csc_hdr.camera.masks import Mask
from csc_hdr.errors import InputError

_TRIPLETS, _LEAST_PAIRS = 40000, 12
_LEAST_RATIO = 1.15
_NONE = (
    "no periodic mask was found: its exposure does not repeat by rows, columns, pairs of them, "
    "2×2 pixels or 2×2 cells; give --mask"
)


def _layouts() -> Iterator[np.ndarray]:
    """One period of each pattern, with a number for each level. The simplest come first."""
    pairs = [np.roll([0, 0, 1, 1], shift) for shift in (0, 1)]
    lines = [np.arange(2), *pairs, np.arange(3)]
    for line in lines:
        yield from (line[:, None], line[None])
    yield np.arange(4).reshape(2, 2)
    for down, across in product(pairs, pairs):
        yield 2 * down[:, None] + across
    for count in (3, 4):
        yield from (np.roll(np.arange(count).repeat(2), shift)[:, None] for shift in (0, 1))
    yield np.arange(4)[:, None]


def find_cell(blocks: Blocks) -> Tensor:
    """One period of the mask, with 1 as its highest level. The blocks' own mask is ignored."""
    triplets = Triplets.random(blocks, _TRIPLETS)
    pairs = np.concatenate([triplets.index[:2], triplets.index[::2]], 1)
    # The darkest readings stand in for a black level that nobody has stated yet.
    darkest = np.quantile(blocks.reading.reshape(-1)[::7], 0.001) if blocks.code.size > 7 else 0
    signal = (blocks.reading - np.maximum(blocks.zero, 0.7 * darkest)).reshape(-1)
    pairs = pairs[:, (blocks.unclipped.reshape(-1) & (signal > 0))[pairs].all(0)]
    # Dim pairs say more of the black level and the noise than of the mask.
    dimmer = signal[pairs].min(0)
    if len(dimmer) < 8 * _LEAST_PAIRS:
        raise InputError("too small or too clipped to find its mask in; give --mask")
    brighter = signal[pairs].max(0)
    pairs = pairs[:, brighter >= np.quantile(brighter, 0.3)]
    step = np.log(signal[pairs[0]] / signal[pairs[1]])
    block, _, row, column = np.unravel_index(pairs, blocks.shape)
    row, column = row + blocks.origins[block, 0], column + blocks.origins[block, 1]

    least, best = np.abs(step).mean() * 0.75, None
    for layout in _layouts():
        label = layout[row % layout.shape[0], column % layout.shape[1]]
        stops = _fit_levels(label, step, layout.max() + 1)
        if stops is not None and np.ptp(stops) > np.log(_LEAST_RATIO):
            cost = np.abs(step - stops[label[0]] + stops[label[1]]).mean()
            if cost < least:
                least, best = cost * 0.96, np.exp(stops - stops.max())[layout]
    if best is None:
        raise InputError(_NONE)
    return torch.from_numpy(best).float()


def _fit_levels(label: np.ndarray, step: np.ndarray, count: int) -> np.ndarray | None:
    """Log levels, from the median step between each two; None unless all are linked."""
    rows, steps = [], []
    for first, second in zip(*np.triu_indices(count, 1), strict=True):
        forth, back = (
            step[(label[0] == a) & (label[1] == b)] for a, b in ((first, second), (second, first))
        )
        if len(forth) + len(back) >= _LEAST_PAIRS:
            weight = np.sqrt(len(forth) + len(back))
            rows.append(weight * (np.eye(count)[first] - np.eye(count)[second]))
            steps.append(weight * np.median(np.append(forth, -back)))
    if not rows:
        return None
    stops, _, rank, _ = np.linalg.lstsq(np.array(rows), np.array(steps), None)
    return stops if rank == count - 1 else None


def recipe_of(cell: Tensor) -> Mask | None:
    """The `Mask` that repeats this cell, if there is one."""
    for block in (2, 1):
        small = cell[::block, ::block]
        kind = "interleaved" if small.shape[1] == 1 else "fixed" if small.shape == (2, 2) else None
        if kind and len(cell) % block == 0:
            mask = Mask(kind, tuple(small.flatten().tolist()), block)
            if torch.equal(mask.render(2 * len(cell), 4), cell.tile(2, 4)[:, :4]):
                return mask
    return None
