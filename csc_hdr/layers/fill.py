"""Filling unknown pixels by coarse-to-fine normalised convolution."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.tensors import gaussian_blur, halve

START_NOISE_TOLERANCE = 0.2  # for the first guess of a solver
_LEVELS = 4
_PUREST = 0.1  # the least share of the brightness that a colour is guessed to have
_NEAREST_BLUR, _RELAXATIONS = 0.6, 10
_CURVED_BLUR, _CURVED_RELAXATIONS = 0.8, 3


def quick_log_fill(measurements: Measurements) -> Tensor:
    """Return log(PL + LOG_FLOOR), with clipped, missing and noisy samples filled by pull-push."""
    samples = _LogSamples(measurements, START_NOISE_TOLERANCE)
    return samples.within_bounds(samples.from_pyramid())


def interpolate(
    measurements: Measurements, noise_tolerance: float | None = None, *, curved: bool = False
) -> Tensor:
    """Return the blurred radiance PL, with clipped and missing samples interpolated in log
    radiance.

    With a `noise_tolerance`, samples whose relative error exceeds it are partly replaced too.
    `curved` lets the fill continue slopes, which a solver that goes on from here has no need of.
    """
    samples = _LogSamples(measurements, noise_tolerance)
    known, weights = samples.log_value, samples.weights
    # The pyramid counts only where no sample is near; then the filled pixels relax.
    tiny = 1e-6
    nearest = gaussian_blur(weights * known + tiny * samples.from_pyramid(), _NEAREST_BLUR)
    around = nearest / gaussian_blur(weights + tiny, _NEAREST_BLUR)
    filled = samples.within_bounds(torch.lerp(around, known, weights))
    for _ in range(_RELAXATIONS):
        around = gaussian_blur(filled, _NEAREST_BLUR)
        filled = samples.within_bounds(torch.lerp(around, known, weights))
    for _ in range(_CURVED_RELAXATIONS if curved else 0):
        around = gaussian_blur(filled, _CURVED_BLUR)
        around = 2 * around - gaussian_blur(around, _CURVED_BLUR)
        filled = samples.within_bounds(torch.lerp(around, known, weights))
    return (filled.exp() - LOG_FLOOR).clamp_min(0)


class _LogSamples:
    def __init__(self, measurements: Measurements, noise_tolerance: float | None) -> None:
        self.measurements = measurements
        self.level = measurements.value.clamp_min(0).add_(LOG_FLOOR)
        self.log_value = self.level.log()
        self.weights = measurements.unclipped.to(self.level.dtype)
        if noise_tolerance:
            noise = measurements.deviation / (self.level * noise_tolerance)
            self.weights = self.weights.div_((noise**2).add_(1))

    def from_pyramid(self) -> Tensor:
        # Where all is clipped, the tightest bounds decide: the least exposed of the saturated
        # samples and the most exposed of the dark ones.
        samples = self.measurements
        bound = self.level * samples.saturated / samples.saturation
        tightness = bound.add_(samples.exposure * samples.dark)
        weights = tightness.detach().clamp_max_(1e3).pow_(3).mul_(1e-12).add_(1e-28) + self.weights
        return _pull_push(self.log_value * weights, weights, _LEVELS)

    def within_bounds(self, filled: Tensor) -> Tensor:
        filled = torch.where(self.measurements.saturated, filled.maximum(self.log_value), filled)
        return torch.where(self.measurements.dark, filled.minimum(self.log_value), filled)


def _pull_push(weighted: Tensor, weights: Tensor, levels: int) -> Tensor:
    """Keep values of weight 1; blend the others towards a weighted mean of their surroundings.

    Reaches about 2^levels pixels. Beyond that, however small the weights, their ratios decide.
    """
    if levels == 0:
        return weighted / weights.clamp_min(1e-30)
    # Two good samples in four make a coarse pixel certain.
    coarse_weights = halve(weights)
    boost = 1 / coarse_weights.clamp_min(0.5)
    coarse = _pull_push(halve(weighted) * boost, coarse_weights * boost, levels - 1)
    around = F.interpolate(coarse, scale_factor=2, mode="bilinear")
    return torch.addcmul(weighted, 1 - weights, around[..., : weights.shape[2], : weights.shape[3]])


def log_rgb(measurements: Measurements, log_planes: Tensor) -> Tensor:
    """Convert log light in the channels of `by_filter` to a first guess of log RGB."""
    if not (measurements.cfa and measurements.cfa.is_mixed):
        return log_planes
    light = log_planes.exp()
    # A difference of noisy filters can be negative.
    return measurements.in_colour(light).maximum(_PUREST * light.mean(1, keepdim=True)).log()
