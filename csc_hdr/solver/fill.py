"""Filling unknown pixels by coarse-to-fine normalised convolution."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.solver.measurements import LOG_FLOOR, Measurements
from csc_hdr.tensors import halve

_LEVELS = 4
START_NOISE_TOLERANCE = 0.2  # for the first guess of a solver


def normalised_convolution(values: Tensor, weights: Tensor, levels: int = _LEVELS) -> Tensor:
    """Keep values of weight 1; blend the others towards a weighted mean of their surroundings.

    Reaches about 2^levels pixels. Beyond that, however small the weights, their ratios decide.
    """
    return _pull(values * weights, weights, levels)


def _pull(weighted: Tensor, weights: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return weighted / weights.clamp_min(1e-30)
    # Two good samples in four make a coarse pixel certain.
    coarse_weights = halve(weights)
    boost = 1 / coarse_weights.clamp_min(0.5)
    coarse = _pull(halve(weighted) * boost, coarse_weights * boost, levels - 1)
    around = F.interpolate(coarse, scale_factor=2, mode="bilinear")
    return torch.addcmul(weighted, 1 - weights, around[..., : weights.shape[2], : weights.shape[3]])


def interpolate_log(measurements: Measurements, noise_tolerance: float | None = None) -> Tensor:
    """log(PL + LOG_FLOOR), with clipped and missing samples filled in from their neighbours.

    With a `noise_tolerance`, samples whose relative error exceeds it are partly replaced too.
    """
    level = measurements.value.clamp_min(0) + LOG_FLOOR
    log_value = level.log()
    weights = measurements.unclipped.to(level.dtype)
    if noise_tolerance:
        weights = weights / (1 + (measurements.deviation / (level * noise_tolerance)) ** 2)
    # Where all is clipped, the tightest bounds speak: the least exposed of the saturated
    # samples and the most exposed of the dark ones.
    tightness = (
        level * measurements.saturated + measurements.exposure * measurements.dark
    ).clamp_max(1e3)
    weights = weights + 1e-12 * tightness.detach() ** 3 + 1e-28
    filled = normalised_convolution(log_value, weights)
    filled = torch.where(measurements.saturated, filled.maximum(log_value), filled)
    return torch.where(measurements.dark, filled.minimum(log_value), filled)


def interpolate(measurements: Measurements, noise_tolerance: float | None = None) -> Tensor:
    """`interpolate_log`, as linear radiance."""
    return (interpolate_log(measurements, noise_tolerance).exp() - LOG_FLOOR).clamp_min(0)
