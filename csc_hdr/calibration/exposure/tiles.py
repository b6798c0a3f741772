"""Finding a periodic mask in a capture that states none: a gain for each site of a tile."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.masks import tile_of
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import repeat_to

LONGEST_PERIOD = 8
_TRIPLETS, _LEAST_PAIRS, _MOST_CANDIDATES = 20000, 12, 3
_BETTER = 0.98  # the share of a smaller tile's misfit under which a larger one is worth a trial
_DARK = 0.01
_NO_PATTERN = (
    f"no periodic mask was found: its exposure does not repeat within {LONGEST_PERIOD} pixels each "
    'way; give its `mask=`, which is `mask="none"` for an ordinary picture'
)


class NoPattern(InputError):
    """The picture is clear enough, and shows no periodic mask."""

    def __init__(self, message: str = _NO_PATTERN) -> None:
        super().__init__(message)


class TooLittleShown(InputError):
    """There may well be a periodic mask, but this picture cannot give it."""


class Pairs:
    """Neighbours of one colour, and the log of their ratio, which for clipped ones is a bound."""

    def __init__(self, blocks: Blocks, count: int = _TRIPLETS, is_dim: bool = False) -> None:
        """Draw the pairs. With `is_dim`, the darkest readings are an unstated black level."""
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
        step = np.log(signal[0] / signal[1])
        order = np.argsort(step)  # once, for the medians under every period
        self.step, self.brighter = step[order], signal.max(0)[order]
        self.bound = np.sign(clipping[0] - clipping[1])[usable][order]
        self.rows, self.columns = blocks.place_of(pairs.compress(usable, 1).take(order, 1))
        self.frame = blocks.frame

    def sites(self, period: tuple[int, ...]) -> np.ndarray:
        down, across = (np.arange(n) % p for n, p in zip(self.frame, period, strict=True))
        return (down * period[1])[self.rows] + across[self.columns]  # quicker than dividing each

    def misfit(self, tile: np.ndarray) -> float:
        miss = self.step + np.diff(np.log(tile).ravel()[self.sites(tile.shape)], axis=0)[0]
        return float(np.where(self.bound * miss < 0, 0, np.abs(miss)).mean())

    def tile(self, period: tuple[int, ...]) -> np.ndarray | None:
        """Solve for a tile from the median step between each two sites; None if undetermined."""
        count, (first, second) = period[0] * period[1], self.sites(period)
        key = (2 * (first * count + second) + (self.bound != 0)).astype(np.uint16)
        sizes = np.bincount(key, minlength=2 * count**2)
        middles = (np.cumsum(sizes) - (sizes + 1) // 2).clip(None, len(key) - 1)
        medians = self.step[np.argsort(key, kind="stable")[middles]]
        (exact, bounded), steps = sizes.reshape(-1, 2).T, medians.reshape(-1, 2).T
        # Where nearly all pairs have a clipped sample, their bound is the best that there is.
        measured = exact >= np.maximum(_LEAST_PAIRS / 4, 0.03 * bounded)
        weight = np.where(measured, exact, 0.01 * (bounded >= _LEAST_PAIRS)).reshape(count, count)
        gradients = weight * np.where(measured, *steps).reshape(count, count)
        laplacian = np.diag((weight + weight.T).sum(1)) - weight - weight.T
        inverse = np.linalg.pinv(laplacian, 1e-9, hermitian=True)
        stops = inverse @ (gradients - gradients.T).sum(1)
        # Sites that no pairs link have other colours, and each colour is taken to have all levels.
        linked = np.eye(count) - inverse @ laplacian > 1e-6
        ranked = -np.sort(np.where(linked, -stops, np.inf), 1)
        lowest = np.where(linked, stops, np.inf).min(1)
        # A few focus pixels may lie above their colour's highest level.
        top, common = ranked[:, 0], ranked[np.arange(count), linked.sum(1) // 9]
        if np.ptp(lowest - common) < np.ptp(lowest - top) - np.log(DISTINCT_EXPOSURES) / 2:
            top = common
        stops, lowest = stops - top, lowest - top
        return None if np.ptp(lowest) > -lowest.min() / 3 else np.exp(stops).reshape(period)


def likely_tiles(blocks: Blocks, ceiling: float, period: tuple[int, ...] = ()) -> list[Tensor]:
    """Propose a few tiles that fit ever better, from the smallest up, ignoring the stated levels.

    A sensor may clip well under its stated white, so at first only readings under `ceiling` count.
    With a `period`, no other is tried.
    """
    views = [(blocks.up_to(ceiling), False), (blocks, False), (blocks, True)]
    for view, is_dim in views[: 2 + blocks.lacks_black]:
        pairs = Pairs(view, is_dim=is_dim)
        if len(pairs.step) >= 8 * _LEAST_PAIRS and (tiles := _improving_tiles(pairs, period)):
            return tiles[-_MOST_CANDIDATES:]
    pairs = Pairs(blocks)
    if len(pairs.step) < 8 * _LEAST_PAIRS:
        raise TooLittleShown("too small, dark or clipped to find its mask in; give its `mask=`")
    if np.median(np.abs(pairs.step)) > 0.2 and np.quantile(pairs.brighter, 0.8) < _DARK:
        raise TooLittleShown("too dark to find its mask in; give its `mask=`")
    return []


def _improving_tiles(pairs: Pairs, only: tuple[int, ...]) -> list[Tensor]:
    tiles: list[Tensor] = []
    sides, least = range(1, LONGEST_PERIOD + 1), pairs.misfit(np.ones((1, 1)))
    for period in [only] if only else sorted(product(sides, sides), key=np.prod)[1:]:
        enough = len(pairs.step) >= 4 * _LEAST_PAIRS * np.prod(period)
        tile = pairs.tile(period) if enough else None
        if tile is not None and (misfit := pairs.misfit(tile)) < _BETTER * least:
            least, levels = misfit, tile_of(torch.from_numpy(_with_few_levels(tile)).float())
            tiles = [t for t in tiles if t.shape != levels.shape] + [levels] * (levels.numel() > 1)
    return tiles


def _with_few_levels(tile: np.ndarray) -> np.ndarray:
    """Merge gains that are not distinct into one level, and scale the highest to 1."""
    stops, order = np.log(tile).ravel(), np.argsort(tile, None)
    level = np.empty(tile.size, int)
    level[order] = np.cumsum(
        np.diff(stops[order], prepend=stops.min()) > np.log(DISTINCT_EXPOSURES)
    )
    means = np.bincount(level, stops) / np.bincount(level)
    return np.exp(means - means.max())[level].reshape(tile.shape)


def has_an_uncoded_colour(tile: Tensor | None, cfa: ColourArray | None) -> bool:
    """Return whether a colour has one exposure only, so that mask and mosaic are confounded."""
    if tile is None or cfa is None:
        return False
    cell = torch.tensor(cfa.cell)
    colours, levels = (repeat_to(part, *np.lcm(tile.shape, len(cell))) for part in (cell, tile))
    least = min(own.max() / own.min() for own in (levels[colours == c] for c in cell.unique()))
    return bool(least < DISTINCT_EXPOSURES < tile.max() / tile.min())
