"""A gain for each site of the tile in which mask and mosaic repeat, beside the mask's levels."""

import math

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES, LEAST_SAMPLES, VISIBLE
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.masks import is_tile
from csc_hdr.core.tensors import repeat_to

_TRIPLETS, _MOST_SITES, _REWEIGHTINGS = 60000, 64, 3
_LEAST_SNR = 10


def fit_site_gains(blocks: Blocks, nominal: Tensor, is_rough: bool) -> Tensor | None:
    """Fit a tile of gains, with a mean of 1 at each level of the `nominal` mask; None if all are 1.

    A mask that is no tile gets the mosaic's period alone. Gains as far apart as exposures are the
    scene's pattern, unless the mask `is_rough`: then they replace its levels.
    """
    nominal = nominal if is_tile(nominal) else torch.ones(1, 1)
    height, width = (math.lcm(side, colour_period(blocks.capture.cfa)) for side in nominal.shape)
    sites, levels = height * width, repeat_to(nominal, height, width).flatten().numpy()
    if sites > _MOST_SITES or sites == len(np.unique(levels)):
        return None
    usable = blocks.unclipped & (blocks.light**2 > _LEAST_SNR**2 * blocks.light_variance)
    triplets = Triplets.random(blocks, _TRIPLETS).among(usable)
    if len(triplets) < LEAST_SAMPLES:
        return None
    rows, columns = blocks.place_of(triplets.index)
    difference = (triplets.weight * np.log(np.abs(triplets.take(blocks.light)))).sum(0)
    design = np.zeros((len(triplets), sites), np.float32)
    for weight, site in zip(triplets.weight, rows % height * width + columns % width, strict=True):
        design[np.arange(len(triplets)), site] += weight
    same_level = levels[:, None] == levels
    within_levels = (np.eye(sites) - same_level / same_level.sum(1)).astype(np.float32)
    log_gains = within_levels @ _robust_fit(design @ within_levels, difference)
    if np.ptp(log_gains) > np.log(DISTINCT_EXPOSURES):
        log_gains = _robust_fit(design, difference) * is_rough
    if np.abs(log_gains).max() < VISIBLE:
        return None
    return torch.from_numpy(np.exp(log_gains)).float().view(height, width)


def _robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve least squares with Cauchy weights, as edges are outliers, and a weak prior of zero."""
    found = np.zeros(design.shape[1])
    for _ in range(_REWEIGHTINGS):
        squares = (values - design @ found) ** 2
        weighted = design / (squares + 4 * np.median(squares) + 1e-8)[:, None]
        prior = np.eye(len(found)) / (20 * VISIBLE) ** 2
        found = np.linalg.solve(weighted.T @ design + prior, weighted.T @ values)
    return found
