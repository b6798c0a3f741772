"""Measuring a dual-ISO sensor from the picture that it took."""

import math
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from csc_hdr.camera.dual_iso import DualISO, Pair, is_high_iso
from csc_hdr.errors import InputError

_LEAST_RATIO = 1.3
_MOST_COLUMNS = 1024
_NOT_DUAL = "not a dual-ISO shot: its rows do not alternate in pairs between two gains"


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
    high = is_high_iso(np.arange(len(counts)), phase)
    white = white or (
        _white_level(counts[~high], stated_white),
        _white_level(counts[high], stated_white),
    )
    ceiling = (white[0] - black.max(), white[1] - black.max())
    if ratio is None or black_offset is None:
        ratio, black_offset = _fit_gain(signal, phase, ceiling, ratio, black_offset)
    if shot_noise is None or read_noise is None:
        low = _local_variances(signal[~high[:height]], ceiling[0])
        gained = _local_variances(signal[high[:height]] - black_offset, ceiling[1] - black_offset)
        shot, read = _fit_noise(low, gained, ratio)
        shot_noise, read_noise = shot_noise or shot, read_noise or read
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
    hot_pixels = max(4, field.size * 1e-5)
    top = len(histogram) - 1 - np.searchsorted(np.cumsum(histogram[::-1]), hot_pixels)
    reach = max(2, int(top * 0.005))
    if top < max(0.4 * stated, 4 * reach):
        return stated
    pile, below = histogram[top - reach : top + 1], histogram[top - 4 * reach : top - reach]
    # A bright scene thins out towards its top; only clipping crowds it.
    if pile.sum() < 8 or (pile.mean() < 3 * below.mean() and pile.max() < 8 * below.max()):
        return stated
    edge = top - reach + np.argmax(pile > below.mean() + 0.1 * (pile.max() - below.mean()))
    return min(stated, float(edge - (top - edge)))


def _fit_gain(
    signal: np.ndarray, phase: int, ceiling: Pair, ratio: float | None, offset: float | None
) -> Pair:
    """The line from low-ISO to high-ISO readings of the same places.

    Noise in both readings flattens an ordinary regression, most of all at high ISO. So places are
    grouped by the brightness of other pixels nearby, and the line goes through the groups' means.
    """
    centre = np.flatnonzero(is_high_iso(np.arange(len(signal)), phase))
    centre = centre[(centre >= 4) & (centre < len(signal) - 4)]
    # Rows two apart; then the row, the run, the cell in the run, and the colour.
    rows = np.stack([signal[centre + shift] for shift in (-4, -2, 0, 2, 4)])
    rows = rows.reshape(5, len(centre), -1, 4, 2)
    # The two readings are centred alike and equally wide, so slopes and curvature cancel.
    gained = (rows[0] + 6 * rows[2] + rows[4]) / 8
    plain = (rows[1] + rows[3]) / 2
    clipped = rows[::2].max((0, 3)) >= ceiling[1]
    rough_ratio = ratio or gained.mean(2)[~clipped].sum() / max(plain.mean(2)[~clipped].sum(), 1e-9)
    # The outer cells choose and group the places, and the inner ones are measured.
    outer = np.concatenate([rows[::2] / max(rough_ratio, 1), rows[1::2]])[:, :, :, ::3]
    guide, roughness = outer.mean((0, 3)).ravel(), outer.std((0, 3)).ravel()
    x_all, y_all = (reading[:, :, 1:3].mean(2).ravel() for reading in (plain, gained))

    groups = []
    for group in np.array_split(np.argsort(guide), min(64, len(guide) // 16)):
        group = group[roughness[group] <= np.median(roughness[group])]
        if clipped.flat[group].mean() < 0.02:
            group = group[~clipped.flat[group]]
            miss = y_all[group] - rough_ratio * x_all[group]
            miss = np.abs(miss - np.median(miss))
            group = group[miss <= 5 * np.median(miss) + 1]
            error = (1.5 * np.median(miss) + 0.3) / math.sqrt(len(group))
            groups.append((x_all[group].mean(), y_all[group].mean(), error))
    if len(groups) < 2:
        raise InputError(
            "the high-ISO rows are nearly all clipped; give the ratio and black offset"
        )
    x, y, error = np.array(groups).T
    return _fit_line(x, y, error**-2, ratio, offset, 0.005 * ceiling[1])


def _fit_line(
    x: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    slope: float | None,
    offset: float | None,
    likely_offset: float,
) -> Pair:
    """Weighted least squares for whichever of the two is not given."""
    if slope is not None:
        return slope, float(np.average(y - slope * x, weights=weight))
    if offset is not None:
        return float((weight * x * (y - offset)).sum() / (weight * x * x).sum()), offset
    # A weak pull of the offset to zero decides for scenes of one brightness.
    design = np.stack([x, np.ones_like(x)], 1)
    normal = design.T @ (design * weight[:, None]) + np.diag([1e-12, likely_offset**-2])
    fitted_slope, fitted_offset = np.linalg.solve(normal, design.T @ (weight * y)).tolist()
    if fitted_slope < _LEAST_RATIO:
        raise InputError(_NOT_DUAL)
    return fitted_slope, fitted_offset


def _fit_noise(low: np.ndarray, gained: np.ndarray, ratio: float) -> tuple[Pair, Pair]:
    """Shot and read noise of both fields, from their rows of (signal, variance).

    Texture adds a term in the squared signal. Shot noise scales with the gain, and the high ISO
    has at least the read noise of the low one.
    """
    from scipy.optimize import nnls

    rows = [(level**2, level, 1, 0) for level in low[:, 0]]
    rows += [(level**2, level * ratio, 1, 1) for level in gained[:, 0]]
    if not rows:
        return (0.0, 0.0), (0.0, 0.0)
    relative = np.array(rows) / np.append(low[:, 1], gained[:, 1])[:, None]
    _, shot, floor, extra = nnls(relative, np.ones(len(rows)))[0].tolist()
    return (shot, shot * ratio), (math.sqrt(floor), math.sqrt(floor + extra))


def _local_variances(field: np.ndarray, ceiling: float) -> np.ndarray:
    """Rows of (signal, variance), from third differences where the scene is smoothest."""
    runs = field.reshape(-1, 2, field.shape[1] // 8, 4, 2)  # row pair, row, run, cell, colour
    detail = np.einsum("prnck,c->prnk", runs, np.array([1, -3, 3, -1]) / math.sqrt(20))
    unclipped = runs.max((1, 3, 4)) < ceiling
    # The other colour's detail picks the smooth places, so that the choice does not bias this one.
    level, own, other = (
        np.moveaxis(values, 2, 1)[unclipped].ravel()
        for values in (runs.mean(3), np.abs(detail), np.abs(detail[..., ::-1]))
    )
    if len(level) < 256:
        return np.empty((0, 2))
    points = []
    for group in np.array_split(np.argsort(level), min(32, len(level) // 64)):
        group = group[other[group] <= np.median(other[group])]
        core = own[group][own[group] <= 4.5 * np.median(own[group]) + 1]
        points.append((max(level[group].mean(), 0), np.mean(core**2) + 1e-3))
    return np.array(points)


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
