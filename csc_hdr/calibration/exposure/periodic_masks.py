"""Finding a periodic mask, and rough levels for it, in a capture that states none."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.agreement import holds_all_over
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.sensor.white_level import safe_ceiling
from csc_hdr.camera.masks import Mask
from csc_hdr.errors import InputError

_TRIPLETS, _LEAST_PAIRS = 40000, 12
_LEAST_RATIO, _DARK = 1.15, 0.01
_BETTER_THAN_NONE, _BETTER_THAN_SIMPLER = 0.88, 0.96


class NoPattern(InputError):
    """The picture is clear enough, and shows no periodic mask."""

    def __init__(self) -> None:
        super().__init__(
            "no periodic mask was found: its exposure does not repeat by rows, columns, pairs of "
            "them, 2×2 pixels or 2×2 cells; give --mask"
        )


class TooLittleShown(InputError):
    """There may well be a periodic mask, but this picture cannot give it."""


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


class Pairs:
    """Neighbours of one colour, and the log of their ratio, which for clipped ones is a bound."""

    def __init__(self, blocks: Blocks, count: int = _TRIPLETS, is_dim: bool = False) -> None:
        """`is_dim`: nearly all of the darkest readings is a black level that nobody stated."""
        triplets = Triplets.random(blocks, count)
        pairs = np.concatenate([triplets.index[:2], triplets.index[::2]], 1)
        zero = blocks.zero
        if not blocks.capture.black.any():  # the darkest readings stand in for a black level
            darkest, usual = np.quantile(blocks.reading.reshape(-1)[::7], [0.001, 0.3])
            zero = np.maximum(zero, darkest if is_dim else min(0.9 * darkest, 0.7 * usual))
        signal, clipping = (v.ravel()[pairs] for v in (blocks.reading - zero, blocks.clipping))
        code = np.sqrt(12 * blocks.rounding.ravel()[pairs].max(0))
        usable = (blocks.mask.ravel()[pairs] > 0).all(0) & (signal.max(0) > 3 * code)
        usable &= (clipping[0] != clipping[1]) | (clipping[0] == 0)
        # Dim pairs say more of the black level and the noise than of the mask.
        if usable.any():
            usable &= signal.max(0) >= np.quantile(signal.max(0)[usable], 0.3)
        signal = np.maximum(signal, np.maximum(code / 2, signal.max(0) / 1000))[:, usable]
        self.step, self.brighter = np.log(signal[0] / signal[1]), signal.max(0)
        self.bound = np.sign(clipping[0] - clipping[1])[usable]
        self.places = blocks.place_of(pairs[:, usable])
        self.region = blocks.region_of(pairs[0, usable])

    def at(self, cell: np.ndarray) -> np.ndarray:
        return cell[self.places[0] % cell.shape[0], self.places[1] % cell.shape[1]]

    def misfit(self, cell: np.ndarray) -> np.ndarray:
        miss = self.step + np.diff(self.at(np.log(cell)), axis=0)[0]
        return np.where(self.bound * miss < 0, 0, np.abs(miss))


def find_cell(blocks: Blocks, all_over: bool = True) -> Tensor:
    """One period of the mask, with 1 as its highest level. The blocks' own levels are ignored."""
    with suppress(NoPattern, TooLittleShown):  # a sensor may clip well under its stated white
        return _best_cell(Pairs(blocks.up_to(safe_ceiling(blocks))), all_over)
    try:
        return _best_cell(Pairs(blocks), all_over)
    except NoPattern:
        if not blocks.lacks_black:
            raise
    return _best_cell(Pairs(blocks, is_dim=True), all_over)


def _best_cell(pairs: Pairs, all_over: bool) -> Tensor:
    if len(pairs.step) < 8 * _LEAST_PAIRS:
        raise TooLittleShown("too small, dark or clipped to find its mask in; give --mask")
    best, least = None, pairs.misfit(np.ones((1, 1)))
    for layout in _layouts():
        stops = _fit_levels(pairs.at(layout), pairs, layout.max() + 1)
        if stops is not None and np.ptp(stops) > np.log(_LEAST_RATIO):
            cell = np.exp(stops - stops.max())[layout]
            misfit = pairs.misfit(cell)
            share = _BETTER_THAN_NONE if best is None else _BETTER_THAN_SIMPLER
            gain = (least - misfit).clip(-1, 1)
            clear = misfit.mean() < share * least.mean() - 0.005
            if clear and (not all_over or holds_all_over(gain, pairs.region)):
                best, least = cell, misfit
    if best is not None:
        return torch.from_numpy(best).float()
    if np.median(least) > 0.2 and np.quantile(pairs.brighter, 0.8) < _DARK:
        raise TooLittleShown("too dark to find its mask in; give --mask")
    raise NoPattern


def _fit_levels(label: np.ndarray, pairs: Pairs, count: int) -> np.ndarray | None:
    """Log levels, from the median step between each two; None unless all are linked."""
    rows, steps = [], []
    for first, second in zip(*np.triu_indices(count, 1), strict=True):
        forth, back = (
            (label[0] == a) & (label[1] == b) for a, b in ((first, second), (second, first))
        )
        own, exact = (pairs.step * (1 - 2 * back))[forth | back], pairs.bound[forth | back] == 0
        if len(own) >= _LEAST_PAIRS:
            measured = exact.sum() >= max(_LEAST_PAIRS, 0.03 * len(own))
            weight = np.sqrt(exact.sum()) if measured else 0.1
            rows.append(weight * (np.eye(count)[first] - np.eye(count)[second]))
            steps.append(weight * np.median(own[exact] if measured else own))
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
