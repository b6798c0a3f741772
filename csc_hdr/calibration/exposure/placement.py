"""Where a mask really lies: shifted, turned or scaled a little against the pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import SIDE, Blocks
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.camera.masks import tile_of

SIMILARITY = ("down", "across", "turn", "scale")  # the parameters of a similarity transform
_FARTHEST_SHIFT, _STEEPEST_TURN = 4, 0.004
_PAIRS, _LEAST_PAIRS = 2500, 200


@dataclass(frozen=True)
class Design:
    """A mask as it was drawn, to be read at any place. A periodic one goes on past the frame."""

    pattern: np.ndarray  # (C, h, w)
    frame: tuple[int, ...]

    @classmethod
    def of(cls, mask: Tensor) -> "Design":
        return cls(tile_of(mask[0].detach().cpu().float()).numpy(), tuple(mask.shape[2:]))

    def at(self, channel: np.ndarray | int, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        channels, height, width = self.pattern.shape
        return self.pattern[channel % channels, row % height, column % width]

    def around(
        self, placement: np.ndarray, channel: np.ndarray | int, row: np.ndarray, column: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the (2, 2, …) cells over each pixel, and its fractions down and across."""
        down, across = self.source(placement, row, column)
        top, left = np.floor(down).astype(int), np.floor(across).astype(int)
        cells = [[self.at(channel, top + y, left + x) for x in (0, 1)] for y in (0, 1)]
        return np.array(cells), (down - top).astype("f4"), (across - left).astype("f4")

    def source(self, placement: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return the place in the design that a pixel lies under."""
        moved = np.tensordot(placement, self.movements(row, column), 1)
        return np.stack(np.broadcast_arrays(row, column)) - moved

    def movements(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return the similarity transform's basis, as (4, 2, …). Each moves the mask by one pixel
        at the corners of the frame."""
        radius = math.hypot(*self.frame) / 2
        y, x = np.broadcast_arrays(row - self.frame[0] / 2 + 0.5, column - self.frame[1] / 2 + 0.5)
        y, x, one = y / radius, x / radius, np.ones(y.shape)
        return np.array([[one, 0 * one], [0 * one, one], [x, -y], [y, x]])

    def placed(
        self, placement: np.ndarray, channel: np.ndarray | int, row: np.ndarray, column: np.ndarray
    ) -> np.ndarray:
        """Sample the transformed mask. It is zero past its edge, and on the rim beside that."""
        mask = blend(*self.around(placement, channel, row, column))
        places = zip(self.source(placement, row, column), (row, column), self.frame, strict=True)
        for period, (source, own, side) in zip(self.pattern.shape[1:], places, strict=True):
            past = (source < -0.01) | (source > side - 0.99)
            if placement[2:].any() or (placement != placement.round()).any() or period == side:
                mask = mask * ~(past & ((period == side) | (own % (side - 1) == 0)) & (period > 1))
        return mask

    def render(self, placement: np.ndarray) -> Tensor:
        channel, columns = np.arange(len(self.pattern))[:, None, None], np.arange(self.frame[1])
        strips = np.array_split(np.arange(self.frame[0]), -(-self.frame[0] // 64))
        parts = [self.placed(placement, channel, rows[:, None], columns) for rows in strips]
        return torch.from_numpy(np.concatenate(parts, 1))[None]


def blend(cells: np.ndarray, down: np.ndarray | float, across: np.ndarray | float) -> np.ndarray:
    """Interpolate bilinearly, since a pixel sees the mean of what covers it."""
    upper, lower = cells[:, 0] + across * (cells[:, 1] - cells[:, 0])
    return upper + down * (lower - upper)


def search(blocks: Blocks, design: Design, anchor: int) -> np.ndarray:
    """Find the placement to about a tenth of a pixel: at one block, and then ever farther away."""
    centre = blocks.origins[anchor] + SIDE // 2
    distance = np.hypot(*(blocks.origins - blocks.origins[anchor]).T)
    radius, reach = math.hypot(*design.frame) / 2, 1.5 * SIDE
    # Turns and scalings about the anchor, which leave it where it was found.
    about = design.movements(*centre)[2:]
    turns = np.concatenate([-about, np.eye(2)], 1)
    correlation = _correlation(blocks, design, distance <= reach)
    farthest = round(_FARTHEST_SHIFT + _STEEPEST_TURN * radius * np.hypot(*about[0]))
    shifts = sorted(product(range(-farthest, farthest + 1), repeat=2), key=lambda s: math.hypot(*s))
    best = _climb(correlation, np.zeros(4), np.pad(shifts, ((0, 0), (0, 2))), rounds=1)
    while True:
        for step in (0.5, 0.25, 0.1):
            moves = np.concatenate([np.eye(4)[:2], turns * radius / reach]) * step
            best = _climb(correlation, best, np.concatenate([moves, -moves]), rounds=4)
        if reach > distance.max():
            return best
        reach = min(2.5 * reach, distance.max() + 1)
        correlation = _correlation(blocks, design, distance <= reach)


def _climb(
    correlation: Callable[[np.ndarray], float], best: np.ndarray, moves: np.ndarray, rounds: int
) -> np.ndarray:
    """Climb by the best of the moves in each round. On a tie, stay or take the first."""
    highest = correlation(best)
    for _ in range(rounds):
        start = best
        for move in moves:
            if (score := correlation(start + move)) > highest + 1e-4:
                highest, best = score, start + move
        if best is start:
            break
    return best


def _correlation(
    blocks: Blocks, design: Design, among: np.ndarray
) -> Callable[[np.ndarray], float]:
    """Make a function that correlates neighbours' contrast with the mask's, at any placement."""
    rng, size = np.random.default_rng(0), np.prod(blocks.shape[1:])
    centres = rng.choice(np.flatnonzero(among), _PAIRS) * size + rng.integers(size, size=_PAIRS)
    pairs = Triplets.around(blocks, centres, rng.integers(4, size=_PAIRS)).index[:2]
    if pairs.shape[1] < _LEAST_PAIRS:
        return lambda _: 0.0
    signal = (blocks.reading - blocks.zero).ravel()[pairs].clip(0)
    seen = (signal[0] - signal[1]) / (signal.sum(0) + 0.2 * signal.mean() + 1e-9)
    places = (np.unravel_index(pairs, blocks.shape)[1], *blocks.place_of(pairs))

    def correlation(placement: np.ndarray) -> float:
        first, second = blend(*design.around(placement, *places))
        expected = (first - second) / (first + second + 1e-9)
        return float(seen @ expected / np.sqrt((seen @ seen) * (expected @ expected) + 1e-30))

    return correlation


def best_anchor(blocks: Blocks) -> int:
    """Choose a block near the middle that is neither dark nor clipped."""
    clear = blocks.unclipped & ((blocks.reading - blocks.zero) ** 2 > 100 * blocks.rounding)
    away = np.hypot(*(blocks.origins + SIDE / 2 - np.divide(blocks.frame, 2)).T)
    return int(np.argmax(clear.mean((1, 2, 3)) - away / math.hypot(*blocks.frame)))
