"""Offsets that whole rows or columns share. `axis` is 2 for rows and 3 for columns."""

import numpy as np
import torch

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.triplets import FARTHEST, Triplets
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import is_saturated

_RUNS, _RUN, _JUDGED_LINES, _LEAST_LINES = 8, 32, 256, 64
_LEAST_SHARE, _MOST_SHARE = 0.12, 2.0  # of a dark pixel's noise


def is_banded(capture: Capture, axis: int) -> bool:
    """Return whether lines have offsets that are clearly no part of the picture.

    Those are random from line to line, the same all along each, and no larger than the noise. And
    they are as many counts in the least exposed pixels as in the most, as no light would be.
    """
    if min(capture.shape[2:]) < _LEAST_LINES or not (capture.shot_noise + capture.read_noise).any():
        return False
    lines = _Lines(_darkest_band(capture, axis), axis)
    if lines.precision.sum() == 0 or not lines.correlation > 0.4:
        return False
    offsets = lines.offsets()
    size = offsets.std()
    if not _LEAST_SHARE < size / lines.dark_noise < _MOST_SHARE:
        return False
    unit = (offsets - offsets.mean()) / size
    echo = max(abs(np.mean(unit[lag:] * unit[:-lag])) for lag in range(1, len(unit) // 3))
    blocks, dim = lines.blocks, lines.dim_steps
    mask, present = blocks.mask, blocks.mask[blocks.mask > 0]
    if blocks.unclipped[(mask > 0) & (mask < DISTINCT_EXPOSURES * present.min())].mean() < 0.5:
        return False  # the few that rise above the lowest code are no fair sample
    if present.max() > 2 * present.min():
        no_light = (
            dim > 4 * _shared_steps(blocks, mask > present.max() / DISTINCT_EXPOSURES, axis)[0]
        )
    else:
        no_light = size > 0.1 * np.median(blocks.reading - blocks.zero)
    return bool(no_light and echo < 0.6 and np.mean(unit**4) < 7)


def _shared_steps(blocks: Blocks, among: np.ndarray, axis: int) -> tuple[float, float]:
    """Measure the steps in light from each line to the fourth after it. Return the variance that
    both halves of the line share, and their correlation; NaN if too few lines show any."""
    light, known = (np.moveaxis(v, axis, 0) for v in (blocks.light, among & blocks.unclipped))
    noise = np.quantile(blocks.light_variance[blocks.mask > 0], 0.8)
    step, level = light[4:] - light[:-4], (light[4:] + light[:-4]) / 2
    weight = (known[4:] & known[:-4]) / (noise + (0.05 * level) ** 2 + step**2 / 16)
    halves = []
    for half in np.array_split(np.arange(light.shape[1]), 2):
        total, mass = (v[:, half].sum((1, 2, 3)) for v in (weight * step, weight))
        halves.append(np.where(mass > 0, total / (mass + 1e-30), np.nan))
    both = np.stack(halves)[:, np.isfinite(halves).all(0)]
    if both.shape[1] < _LEAST_LINES / 4:
        return np.nan, np.nan
    # From ranks of sums and differences, so that a few edges of the scene do not count.
    together, apart = (np.median((both[0] + sign * both[1]) ** 2) / 0.455 for sign in (1, -1))
    return (together - apart) / 4, (together - apart) / (together + apart + 1e-30)


def without_banding(capture: Capture, axis: int) -> Capture:
    """Subtract each image's own line offsets, as far as it shows them. Clipped samples stay."""
    offsets = [_Lines(capture[index].detach(), axis).offsets() for index in range(len(capture))]
    shape = (len(capture), 1, -1, 1) if axis == 2 else (len(capture), 1, 1, -1)
    response, image = capture.response, capture.image
    reading = response.decode(image) - torch.from_numpy(np.stack(offsets)).view(shape).to(image)
    moved = response.encode(reading.clamp(0, 1))
    return capture.holding(image=torch.where(is_saturated(capture) | (image == 0), image, moved))


def _darkest_band(capture: Capture, axis: int) -> Capture:
    starts = range(0, max(1, capture.shape[axis] - _JUDGED_LINES + 1), _JUDGED_LINES)
    windows = [(slice(start, start + _JUDGED_LINES), slice(None)) for start in starts]
    bands = [capture.crop(*(window if axis == 2 else window[::-1])) for window in windows]
    return min(bands, key=lambda band: float(band.image[..., ::5, ::7].median()))


class _Lines:
    """Triplets across the lines and along them, in a few runs along them."""

    def __init__(self, capture: Capture, axis: int) -> None:
        self.count, length = capture.shape[axis], capture.shape[5 - axis]
        run = min(_RUN, length)
        starts = np.unique(np.linspace(0, length - run, _RUNS).astype(int) // 4 * 4)
        origins = np.stack([0 * starts, starts] if axis == 2 else [starts, 0 * starts], 1)
        blocks = self.blocks = Blocks.at(
            capture, origins, *((self.count, run) if axis == 2 else (run, self.count))
        )
        centres = np.flatnonzero(
            blocks.unclipped & (blocks.colour == 1 if capture.shape[1] == 3 else True)
        )
        triplets = Triplets.around(blocks, centres.repeat(2), np.tile([0, 1], len(centres)))
        triplets = triplets.among(blocks.unclipped)
        self.line = blocks.place_of(triplets.index)[axis - 2]
        mask, light = triplets.take(blocks.mask), triplets.take(blocks.light)
        self.effect = triplets.weight / mask
        self.difference = (triplets.weight * light).sum(0)
        noise = triplets.take(blocks.light_variance)
        level = np.abs((light * mask).sum(0) / mask.sum(0))
        variance = (triplets.weight**2 * noise).sum(0) + (0.03 * level) ** 2
        self.precision = 1 / (variance + self.difference**2 / 16)
        self.dark_noise = float(np.sqrt(np.quantile(noise * mask**2, 0.1))) if len(level) else 1.0
        least = blocks.mask[blocks.mask > 0].min(initial=np.inf)
        self.dim_steps, self.correlation = _shared_steps(
            blocks, blocks.mask < DISTINCT_EXPOSURES * least, axis
        )
        usual = least * np.sqrt(self.dim_steps / 2) if self.dim_steps > 0 else 0
        self.usual = np.clip(usual, 0.05 * self.dark_noise, _MOST_SHARE * self.dark_noise)

    def offsets(self) -> np.ndarray:
        """Estimate each line's offset, with a prior as wide as the least exposed pixels suggest."""
        from scipy.linalg import solveh_banded  # slow to import, and seldom needed

        weighted, reach = self.effect * self.precision, 2 * FARTHEST + 1
        normal = np.zeros(reach * self.count)
        for first in range(3):
            for second in range(3):
                below = self.line[first] - self.line[second]
                place = below.clip(0) * self.count + self.line[second]
                product = weighted[first] * self.effect[second] * (below >= 0)
                normal += np.bincount(place, product, len(normal))
        normal[: self.count] += self.usual**-2
        gradient = np.bincount(self.line.ravel(), (weighted * self.difference).ravel(), self.count)
        return solveh_banded(normal.reshape(reach, -1), gradient, lower=True)
