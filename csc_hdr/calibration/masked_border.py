"""The black level and the read noise, from the pixels beside a raw image that see no light."""

from dataclasses import dataclass

import numpy as np

_CLEARANCE = 4  # pixels next to the image, into which light leaks
_LEAST_SAMPLES = 64


@dataclass(frozen=True)
class Border:
    """(4, 2) each, in counts: by the image's row modulo 4, and its column modulo 2."""

    black: np.ndarray
    noise: np.ndarray
    error: np.ndarray  # of a black level


def measure_border(
    sensor: np.ndarray, top: int, left: int, height: int, width: int
) -> Border | None:
    """None if no margin around the image, which starts at (top, left), is truly masked."""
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
    for down, across, axis in margins:
        if min(len(down), len(across)) >= 4:
            values = sensor[np.ix_(down, across)].astype(np.float32)
            lines = _even_lines(values if axis else values.T)
            down, across = (down, across[lines]) if axis else (down[lines], across)
            values = values.compress(lines, axis)
            border = _statistics(values, down - top, across - left)
            if border and _is_masked(border, darkest) and _is_noise(values, border):
                return border
    return None


def _even_lines(values: np.ndarray) -> np.ndarray:
    """The columns that are alike and not constant: a margin can also hold padding and junk."""
    level, spread = np.median(values, 0), np.subtract(*np.quantile(values, [0.9, 0.1], 0))
    alive = values.std(0) > 0.1
    if not alive.any():
        return alive
    usual = np.median(spread[alive]) + 1
    return alive & (np.abs(level - np.median(level[alive])) < 1.5 * usual) & (spread < 2 * usual)


def _statistics(values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Border | None:
    black, noise, error = np.zeros((3, 4, 2))
    for row, column in np.ndindex(4, 2):
        samples = values[np.ix_(rows % 4 == row, columns % 2 == column)].ravel().astype(float)
        if len(samples) < _LEAST_SAMPLES:
            return None
        distance = np.abs(samples - np.median(samples))
        samples = samples[distance <= 7 * np.median(distance) + 2]  # without stuck pixels
        black[row, column], noise[row, column] = samples.mean(), samples.std()
        error[row, column] = samples.std() / len(samples) ** 0.5
    return Border(black, noise, error)


def _is_masked(border: Border, darkest: float) -> bool:
    """Light would differ between the gains, and could be brighter than the picture's shadows."""
    quietest = border.noise.min()
    even = np.ptp(border.black) < 0.02 * border.black.mean() + 2 * border.noise.max()
    return bool(
        even
        and border.black.min() < darkest + 3 * border.noise.max()
        and quietest < 0.05 * darkest + 8
    )


def _is_noise(values: np.ndarray, border: Border) -> bool:
    """In a scene, neighbours are alike. Banding makes them a little so in a true border too."""
    steps = np.abs(values[:, 2:] - values[:, :-2]).clip(None, 6 * border.noise.max())
    return bool(np.mean(steps**2) / 2 > 0.5 * np.mean(border.noise**2))
