"""Dual-ISO mosaics (§5.1, Fig. 12): pairs of rows alternate between two gains."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError

_LEAST_RATIO = 1.3
_MOST_COLUMNS = 1024
_NOT_DUAL = "not a dual-ISO shot: its rows do not alternate in pairs between two gains"

Pair = tuple[float, float]


@dataclass(frozen=True)
class DualISO:
    """Levels are in raw counts, and pairs are (low ISO, high ISO).

    Rows `phase` and `phase + 1`, modulo 4, have the high ISO. There, a pixel reads
    `black + black_offset + ratio·s` where a low-ISO one reads `black + s`. A signal of s counts has
    the variance `shot_noise·s + read_noise²`.
    """

    phase: int
    ratio: float
    black_offset: float
    white: Pair
    shot_noise: Pair
    read_noise: Pair

    def __post_init__(self) -> None:
        if self.phase not in range(4) or not 1 <= self.ratio < math.inf:
            raise InputError("dual ISO needs a phase from 0 to 3 and a gain ratio of 1 or more")
        levels = (*self.white, *self.shot_noise, *self.read_noise, abs(self.black_offset))
        if not all(0 <= level < math.inf for level in levels):
            raise InputError("dual-ISO levels must be finite, and white and noise not negative")

    def capture(self, counts: np.ndarray, black: np.ndarray, bayer: str) -> Capture:
        """The (H, W) mosaic with a 2×2 `black`, in units where the low ISO saturates at 1."""
        height, width = counts.shape
        field = torch.from_numpy(_is_high(np.arange(height), self.phase).astype(np.int64))

        def by_row(pair: Pair) -> torch.Tensor:
            return torch.tensor(pair, dtype=torch.float32)[field].view(1, 1, -1, 1)

        white, level = by_row(self.white), float(black.mean())
        if min(self.white) <= level + abs(self.black_offset):
            raise InputError(f"the white level, {min(self.white):g}, is not above the black level")
        image = torch.from_numpy(counts.astype(np.float32))[None, None]
        saturated = image >= white
        for (row, column), own in np.ndenumerate(black):
            image[..., row::2, column::2] -= float(own) - level
        full_scale = self.white[0] - level
        return Capture(
            image.div_(white).clamp_(0, 1).masked_fill_(saturated, 1),
            mask=(by_row((1, self.ratio)) * full_scale / white).expand(1, 1, height, width),
            psf=as_psf(None),
            sensor_range=torch.tensor([[0.0, 1.0]]),
            response=Response("linear"),
            bits=min(16, max(8, math.ceil(math.log2(max(self.white))))),
            bayer=bayer,
            black=by_row((level, level + self.black_offset)) / white,
            shot_noise=by_row(self.shot_noise) / white,
            read_noise=by_row(self.read_noise) / white,
        )


def _is_high(rows: np.ndarray, phase: int) -> np.ndarray:
    return (rows - phase) % 4 < 2


def estimate_dual_iso(
    counts: np.ndarray,
    black: np.ndarray,
    stated_white: float,
    *,
    phase: int | None = None,
    ratio: float | None = None,
    black_offset: float | None = None,
    white: Pair | None = None,
    shot_noise: Pair | None = None,
    read_noise: Pair | None = None,
) -> DualISO:
    """Measure from a (H, W) mosaic whatever is not given."""
    if min(counts.shape) < 32:
        raise InputError("too small to tell whether it is dual ISO")
    height, width = counts.shape[0] // 4 * 4, counts.shape[1] // 8 * 8
    # Runs of eight columns from all over the frame are sample enough.
    runs = counts[:height, :width].reshape(height, -1, 8)[:, :: -(-width // _MOST_COLUMNS)]
    signal = runs.reshape(height, -1).astype(np.float64)
    signal -= np.tile(black, (height // 2, signal.shape[1] // 2))
    phase = _find_phase(signal) if phase is None else phase
    high = _is_high(np.arange(len(counts)), phase)
    white = white or (
        _white_level(counts[~high], stated_white),
        _white_level(counts[high], stated_white),
    )
    ceiling = (white[0] - black.max(), white[1] - black.max())
    if ratio is None or black_offset is None:
        ratio, black_offset = _fit_gain(signal, phase, ceiling, ratio, black_offset)
    if shot_noise is None or read_noise is None:
        low = _fit_noise(signal[~high[:height]], ceiling[0])
        gained = _fit_noise(signal[high[:height]] - black_offset, ceiling[1] - black_offset)
        # Texture only ever adds to these estimates. Shot noise scales with the gain, and read
        # noise lies between staying as it is and scaling with it.
        shot = min(low[0], gained[0] / ratio)
        shot_noise = shot_noise or (shot, shot * ratio)
        read_noise = read_noise or (min(low[1], gained[1]), min(gained[1], low[1] * ratio))
    return DualISO(phase, ratio, black_offset, white, shot_noise, read_noise)


def _find_phase(signal: np.ndarray) -> int:
    """Rows two apart share their colours, so in a dual-ISO shot they differ by the gain alone."""
    rows = signal.reshape(-1, 4, signal.shape[1])
    floor = 1e-3 * max(float(rows.max()), 1.0)
    # Judged where the darker row is lit, but the brighter is unlikely to clip.
    brighter = []
    for first, second in ((rows[:, 0], rows[:, 2]), (rows[:, 1], rows[:, 3])):
        usable = (first + second > 8 * floor) & (np.maximum(first, second) < 900 * floor)
        usable = usable if usable.sum() > 64 else np.ones_like(usable)
        brighter.append(
            np.median(np.log((first[usable].clip(0) + floor) / (second[usable].clip(0) + floor)))
        )
    if min(map(abs, brighter)) < math.log(_LEAST_RATIO):
        raise InputError(_NOT_DUAL)
    return {(True, True): 0, (False, True): 1, (False, False): 2, (True, False): 3}[
        brighter[0] > 0, brighter[1] > 0
    ]


def _white_level(field: np.ndarray, stated: float) -> float:
    """Just under the pile-up of clipped pixels, which real sensors put below the stated level."""
    histogram = np.bincount(field.ravel())
    top = (
        len(histogram) - 1 - np.searchsorted(np.cumsum(histogram[::-1]), max(4, field.size * 1e-5))
    )
    reach = max(2, int(top * 0.01))
    if top < 0.4 * stated:
        return stated
    background = np.median(histogram[top - 8 * reach : top - 2 * reach])
    window = histogram[top - 2 * reach : top + 1]
    if window.sum() < 2 * background * len(window) + 16:
        return stated
    piled = np.flatnonzero(window > 2 * background + 3 * math.sqrt(background) + 2)
    edge = top - 2 * reach + (piled[0] if piled.size else 0)
    return float(min(stated, edge - (top - edge) // 2))


def _fit_gain(
    signal: np.ndarray, phase: int, ceiling: Pair, ratio: float | None, offset: float | None
) -> Pair:
    """The line from low-ISO to high-ISO readings of the same places.

    Noise in both readings flattens an ordinary regression, most of all at high ISO. So places are
    grouped by the brightness of other pixels nearby, and the line goes through the groups' means.
    """
    centre = np.flatnonzero(_is_high(np.arange(len(signal)), phase))
    centre = centre[(centre >= 6) & (centre < len(signal) - 6)]

    def at(shift: int) -> np.ndarray:
        return signal[centre + shift].reshape(len(centre), -1, 4, 2)  # run, cell, colour

    # Both sides weigh the rows alike up to their curvature, and neither shares a pixel with the guide.
    gained = (at(0) * 6 + at(-4) + at(4))[:, :, 1:3].mean(2) / 8
    plain = (at(-2) + at(2))[:, :, 1:3].mean(2) / 2
    around = np.stack([at(shift)[:, :, side] for shift in (-6, -2, 2, 6) for side in (0, 3)])
    guide, roughness = around.mean(0), around.std(0)
    clipped = np.maximum.reduce([at(shift)[:, :, 1:3].max(2) for shift in (-4, 0, 4)]) >= ceiling[1]

    order = np.argsort(guide, axis=None)
    points = []
    for group in np.array_split(order, 64):
        if len(group) < 4:
            continue
        group = group[roughness.flat[group] <= np.median(roughness.flat[group])]
        lost = clipped.flat[group]
        if lost.mean() < 0.02:
            group = group[~lost]
            points.append((plain.flat[group], gained.flat[group]))
    if len(points) < 2:
        raise InputError(
            "the high-ISO rows are clipped nearly everywhere; give the ratio and the black offset"
        )

    x, y = (np.array([pair[side].mean() for pair in points]) for side in (0, 1))
    rough_ratio = y.sum() / max(x.sum(), 1e-9)
    error = (
        np.array([(high - rough_ratio * low).std() / math.sqrt(len(low)) for low, high in points])
        + 1e-3
    )
    weight = error**-2
    if offset is None and ratio is None:
        # A weak pull of the offset to zero decides for scenes of one brightness.
        design = np.stack([x, np.ones_like(x)], 1)
        normal = design.T @ (design * weight[:, None]) + np.diag([0, (0.005 * ceiling[1]) ** -2])
        ratio, offset = np.linalg.solve(normal, design.T @ (weight * y)).tolist()
        if ratio < _LEAST_RATIO:
            raise InputError(_NOT_DUAL)
    elif offset is None:
        offset = float(np.average(y - ratio * x, weights=weight))
    elif ratio is None:
        ratio = float((weight * x * (y - offset)).sum() / (weight * x * x).sum())
    assert ratio is not None and offset is not None
    return ratio, offset


def _fit_noise(field: np.ndarray, ceiling: float) -> Pair:
    """Shot and read noise, from third differences along the rows, where the scene is smoothest."""
    from scipy.optimize import nnls

    runs = field.reshape(-1, 2, field.shape[1] // 8, 4, 2)  # row pair, row, run, cell, colour
    detail = np.einsum("prnck,c->prnk", runs, np.array([1, -3, 3, -1]) / math.sqrt(20))
    unclipped = runs.max((1, 3, 4)) < ceiling
    # The other colour's detail picks the smooth places, so that the choice does not bias this one.
    level, own, other = (
        np.moveaxis(values, 2, 1)[unclipped].ravel()
        for values in (runs.mean(3), np.abs(detail), np.abs(detail[..., ::-1]))
    )
    if len(level) < 256:
        return math.inf, math.inf
    means, variances = [], []
    for group in np.array_split(np.argsort(level), min(32, len(level) // 64)):
        group = group[other[group] <= np.median(other[group])]
        core = own[group][own[group] <= 4.5 * np.median(own[group]) + 0.5]
        means.append(max(level[group].mean(), 0))
        variances.append(np.mean(core**2) + 1e-3)
    design = np.stack([means, np.ones(len(means))], 1) / np.array(variances)[:, None]
    (shot, floor), _ = nnls(design, np.ones(len(means)))
    return float(shot), math.sqrt(floor)


def typical(estimates: Sequence[DualISO]) -> DualISO:
    """The medians of several frames' estimates, but the lowest white: only some frames clip."""

    def pair(name: str, combine: Callable[..., np.ndarray]) -> Pair:
        low, high = combine([getattr(estimate, name) for estimate in estimates], axis=0).tolist()
        return low, high

    return DualISO(
        estimates[0].phase,
        statistics.median(estimate.ratio for estimate in estimates),
        statistics.median(estimate.black_offset for estimate in estimates),
        pair("white", np.min),
        pair("shot_noise", np.median),
        pair("read_noise", np.median),
    )
