"""Black, read noise and banding, from the pixels beside a raw image that see no light."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_CLEARANCE = 4  # pixels next to the image, into which light leaks
_LEAST_SAMPLES = 64


@dataclass(frozen=True)
class Border:
    """What a masked border shows, in counts. Levels that do not clearly differ are equal."""

    black: np.ndarray  # (4, 2): by the image's row modulo 4, and its column modulo 2
    read_noise: np.ndarray  # (4,)
    rows: np.ndarray  # the offset of each line of the image
    columns: np.ndarray

    @property
    def is_banded(self) -> bool:
        return bool(self.rows.any() or self.columns.any())


class _Margin(NamedTuple):
    values: np.ndarray
    rows: np.ndarray  # counted from the image's first
    columns: np.ndarray


class _Levels(NamedTuple):
    """A margin's statistics, each as (4, 2): by the row modulo 4 and the column modulo 2."""

    black: np.ndarray
    noise: np.ndarray
    error: np.ndarray  # of a black level


def measure_border(
    sensor: np.ndarray, top: int, left: int, height: int, width: int
) -> Border | None:
    """Measure the margins around an image that starts at (top, left); None if none is masked."""
    rows, columns = np.arange(top, top + height), np.arange(left, left + width)
    image = sensor[top : top + height : 3, left : left + width : 3]
    darkest = float(np.quantile(image[:: 1 + len(image) // 400], 0.1))
    # Beside the image first: those pixels are in its own rows.
    margins = (
        (rows, np.arange(0, left - _CLEARANCE), 1),
        (rows, np.arange(left + width + _CLEARANCE, sensor.shape[1]), 1),
        (np.arange(0, top - _CLEARANCE), columns, 0),
        (np.arange(top + height + _CLEARANCE, sensor.shape[0]), columns, 0),
    )
    found: dict[int, tuple[_Margin, _Levels]] = {}
    for down, across, axis in margins:
        if axis not in found and min(len(down), len(across)) >= 4:
            values = sensor[np.ix_(down, across)].astype(np.float32)
            lines = _even_lines(values if axis else values.T)
            down, across = (down, across[lines]) if axis else (down[lines], across)
            values = values.compress(lines, axis)
            border = _statistics(values, down - top, across - left)
            if border and _is_masked(border, darkest) and _is_noise(values, border):
                found[axis] = _Margin(values, down - top, across - left), border
    if not found:
        return None
    offsets = {1: np.zeros(height, np.float32), 0: np.zeros(width, np.float32)}
    for axis, (margin, levels) in found.items():
        offsets[axis] = _line_offsets(margin, levels, axis)
    axis, (margin, _) = next(iter(found.items()))
    # A margin's own lines have offsets too, which are neither black nor noise.
    values = margin.values - np.expand_dims(offsets[axis], axis)
    if offsets[1 - axis].any():
        other, levels = found[1 - axis]
        values -= values.mean(1 - axis, keepdims=True) - other.values.mean()
    levels = _statistics(values, margin.rows, margin.columns) or levels
    noise = np.sqrt((np.mean(levels.noise**2, 1) - 1 / 12).clip(0))
    black = _pooled(levels.black, 3 * levels.error.max())
    return Border(black, _pooled(noise, 0.06 * noise.max()), offsets[1], offsets[0])


def _line_offsets(margin: _Margin, levels: _Levels, axis: int) -> np.ndarray:
    """Estimate the offsets of the lines along `axis`, as far as the margin's noise allows."""
    place = np.ix_(margin.rows % 4, margin.columns % 2)
    noise = levels.noise[place] + 0.1
    # Levels by row are kept as black, but those by column come from a side margin if there is one.
    black = levels.black if axis else levels.black.mean(1, keepdims=True).repeat(2, 1)
    rest = (margin.values - black[place]).clip(-4 * noise, 4 * noise)
    means = rest.mean(axis)
    chance = rest.var(axis, ddof=1).mean() / rest.shape[axis]
    if means.var() <= chance * (1.3 + 5 * (2 / len(means)) ** 0.5):
        return np.zeros(len(means), np.float32)
    return (means * (1 - chance / means.var())).astype(np.float32)


def _pooled(levels: np.ndarray, tolerance: float) -> np.ndarray:
    order = np.argsort(levels, None)
    group = np.empty(levels.size, int)
    group[order] = np.cumsum(np.diff(levels.ravel()[order], prepend=levels.min()) > tolerance)
    return (np.bincount(group, levels.ravel()) / np.bincount(group))[group].reshape(levels.shape)


def _even_lines(values: np.ndarray) -> np.ndarray:
    """Flag the columns that are alike and not constant. A margin can also hold padding and junk."""
    level, spread = np.median(values, 0), np.subtract(*np.quantile(values, [0.9, 0.1], 0))
    alive = values.std(0) > 0.1
    if not alive.any():
        return alive
    usual = np.median(spread[alive]) + 1
    return alive & (np.abs(level - np.median(level[alive])) < 1.5 * usual) & (spread < 2 * usual)


def _statistics(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> _Levels | None:
    black, noise, error = np.zeros((3, 4, 2))
    for row, column in np.ndindex(4, 2):
        samples = values[np.ix_(rows % 4 == row, columns % 2 == column)].ravel().astype(float)
        if len(samples) < _LEAST_SAMPLES:
            return None
        distance = np.abs(samples - np.median(samples))
        samples = samples[distance <= 7 * np.median(distance) + 2]  # without stuck pixels
        black[row, column], noise[row, column] = samples.mean(), samples.std()
        error[row, column] = samples.std() / len(samples) ** 0.5
    return _Levels(black, noise, error)


def _is_masked(border: _Levels, darkest: float) -> bool:
    """Return whether a margin sees no light, which would differ by gain or outshine the shadows."""
    quietest = border.noise.min()
    even = np.ptp(border.black) < 0.02 * border.black.mean() + 2 * border.noise.max()
    return bool(
        even
        and border.black.min() < darkest + 3 * border.noise.max()
        and quietest < 0.05 * darkest + 8
    )


def _is_noise(values: np.ndarray, border: _Levels) -> bool:
    """Return whether neighbours are nearly independent. Banding correlates them a little."""
    steps = np.abs(values[:, 2:] - values[:, :-2]).clip(None, 6 * border.noise.max())
    return bool(np.mean(steps**2) / 2 > 0.5 * np.mean(border.noise**2))
