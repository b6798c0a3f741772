"""Whether exposures saw different scenes, because they lasted different times."""

from functools import partial

import numpy as np
import torch
import torch.nn.functional as F

from csc_hdr.calibration.evidence.blocks import SIDE, Blocks
from csc_hdr.calibration.evidence.held_out import (
    BY_FAR,
    FIRST_ROUND,
    clearly_lower,
    held_out_errors,
)
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.thresholds import CLEAR, DISTINCT_EXPOSURES, VISIBLE
from csc_hdr.core.tensors import greatest_around

_CELL, _TRIPLETS_A_BLOCK, _MOST_TRIPLETS = 8, 1200, 300000
_CELLS = (SIDE // _CELL) ** 2
_SUSPECTS, _STATIC_SHARE = 16, 0.3
_NEGLIGIBLE = 0.0015  # of a held-out error; where both models are under it, neither wins


def disagreement(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Measure by what share shorter exposures read more than longer ones beside them. Return that
    as (blocks, cells), and again in standard errors. In a still scene it cancels."""
    count = min(_TRIPLETS_A_BLOCK * len(blocks.origins), _MOST_TRIPLETS)
    triplets = Triplets.random(blocks, count).among((blocks.clipping >= 0) & (blocks.mask > 0))
    light, mask = triplets.take(blocks.light), triplets.take(blocks.mask)
    # All three are compared as if they clipped where the first of them does.
    light = light.clip(None, np.where(triplets.take(blocks.clipping) > 0, light, np.inf).min(0))
    effect = -(triplets.weight * np.log(mask)).sum(0)
    sign = np.sign(effect) * (np.abs(effect) > np.log(DISTINCT_EXPOSURES))
    level = np.abs(light).mean(0) + 3 * np.sqrt(triplets.take(blocks.light_variance).max(0))
    excess = sign * (triplets.weight * light).sum(0) / level
    block, _, row, column = np.unravel_index(triplets.index[0], blocks.shape)
    cell = block * _CELLS + row // _CELL * (SIDE // _CELL) + column // _CELL
    # In an even area with no noise, all samples of one exposure are rounded the same way.
    rounding = np.sqrt(3 * triplets.take(blocks.rounding) / mask**2).max(0) / level * sign**2
    total, squares, size, slack = (
        np.bincount(cell, part, len(blocks.origins) * _CELLS).reshape(-1, _CELLS)
        for part in (excess, excess**2, sign**2, rounding)
    )
    return total / size.clip(1) * (np.abs(total) > slack), total / np.sqrt(squares + 1e-12)


def has_motion(blocks: Blocks) -> bool:
    """Return whether the model for motion predicts the shortest exposure's samples clearly better.

    It is tried where the exposures disagree most. Levels, black and noise must be right.
    """
    if blocks.shape[2:] != (SIDE, SIDE):
        return False
    share, errors = disagreement(blocks)
    share = share * (np.abs(errors) > CLEAR / 2)
    # Motion and flicker need something to move or to shine. A grating is even but for its beat.
    size = (np.abs(share) * (np.abs(share) < _contrast(blocks).reshape(share.shape))).mean(1)
    if np.sum(size > VISIBLE / 2) < 2 or size.sum() < np.abs(share).mean(1).sum() / 2:
        return False
    count = np.sum(size > max(VISIBLE / 2, size.max() / 4))
    suspects = blocks[np.argsort(-size)[: count.clip(_SUSPECTS // 4, _SUSPECTS)]]
    shortest = suspects.shortest
    # Where the longer exposures are clipped, they cannot disagree.
    seen, longer = (
        F.avg_pool2d(torch.from_numpy(~shortest & flags).float(), 5, 1, 2).numpy()
        for flags in (suspects.unclipped, suspects.mask > 0)
    )
    among = shortest & (seen > longer / 2)
    rivals = [suspects.with_(suspects.capture.with_(coded_by=c)) for c in ("time", "attenuation")]
    timed, still = (held_out_errors(rival, among, FIRST_ROUND) for rival in rivals)
    if timed.sum() > still.sum():
        return False
    timed, still = (held_out_errors(rival, among) for rival in rivals)
    timed, still = (errors.clip(_NEGLIGIBLE * (still > 0)) for errors in (timed, still))
    # Detail at the mask's period misleads the still model too, but blurs no exposure.
    blur = np.median(_roughness(suspects, suspects.longest) / _roughness(suspects, shortest))
    if blur < 0.9:
        return clearly_lower(timed, still, BY_FAR / 2)
    # Flicker blurs none either, but it shows in even areas, as a still edge does not.
    return clearly_lower(timed, still, (1.5 if has_flicker(suspects) else 2) * BY_FAR)


def _roughness(blocks: Blocks, among: np.ndarray) -> np.ndarray:
    """Return each block's mean squared step between samples four pixels apart, less their noise."""
    axes, noise = (1, 2, 3), blocks.light_variance
    ceiling = np.where(blocks.clipping > 0, blocks.light, np.inf).min(axes, keepdims=True)
    light, total, count = blocks.light.clip(None, ceiling), 0, 1
    for shift in ((4, 0), (0, 4), (2, 2)):
        other = partial(np.roll, shift=shift, axis=(2, 3))
        pairs = (among & other(among) & (blocks.colour == other(blocks.colour)))[..., 4:, 4:]
        steps = ((light - other(light)) ** 2 - noise - other(noise))[..., 4:, 4:]
        total, count = total + (steps * pairs).sum(axes), count + pairs.sum(axes)
    return np.maximum(total / count, 0) + (3 * VISIBLE * light.mean(axes)) ** 2 + 1e-30


def has_flicker(blocks: Blocks) -> bool:
    """Return whether exposures disagree in even areas, which only changing light can cause."""
    if blocks.shape[2:] != (SIDE, SIDE):
        return False
    share, errors = disagreement(blocks)
    contrast = _contrast(blocks).reshape(share.shape)
    even = (contrast <= np.quantile(contrast, _STATIC_SHARE)) & (errors != 0)
    off = (np.abs(errors) > CLEAR / 2) & (np.abs(share) > np.maximum(2 * VISIBLE, contrast / 4))
    return bool(even.any() and off[even].mean() > _STATIC_SHARE)


def static_samples(blocks: Blocks) -> np.ndarray:
    """Flag the samples that motion can hardly have changed, in the most even cells."""
    activity = (_contrast(blocks).reshape(-1, _CELLS) + 4 * np.abs(disagreement(blocks)[0])).ravel()
    static = np.zeros(len(activity), bool)
    # Among the dim cells and among the bright, since levels and noise need both.
    for part in np.array_split(np.argsort(_cell_levels(blocks), None), 6):
        static[part] = activity[part] <= np.quantile(activity[part], _STATIC_SHARE)
    return static.reshape(-1, 1, SIDE // _CELL, SIDE // _CELL).repeat(_CELL, 2).repeat(_CELL, 3)


def _cell_levels(blocks: Blocks) -> np.ndarray:
    """Return the log of each cell's mean reading, which follows the longest exposure."""
    signal = torch.from_numpy((blocks.reading - blocks.zero).mean(1, keepdims=True))
    return F.avg_pool2d(signal, _CELL).clamp_min(1e-4).log().numpy()


def _contrast(blocks: Blocks) -> np.ndarray:
    """Return the range of the log mean readings around each cell."""
    levels = torch.from_numpy(_cell_levels(blocks))
    return (greatest_around(levels) + greatest_around(-levels)).numpy()
