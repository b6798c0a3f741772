"""What becomes of areas in which nothing was measured."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, UNBOUNDED, Measurements
from csc_hdr.core.tensors import gaussian_blur, halve, is_surely_zero
from csc_hdr.legacy.models.cells import CELL, cell_maximum, nearby_maximum, to_pixels

_SMOOTHING = 0.7  # σ, in cells
_DARK_COLOUR, _DARK_REACH = 0.5, 4.0


def smooth_bright_guesses(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Smooth the regions where all colours are saturated, since any texture there is invented.

    So each such pixel becomes a mean of those like it nearby.
    """
    gain = cell_maximum(measurements.present / measurements.exposure.clamp_min(1e-9))
    ceiling = nearby_maximum(gain.amax(1, keepdim=True)).clamp_min(1)
    past = radiance.amin(1, keepdim=True) / F.interpolate(ceiling, scale_factor=float(CELL)) - 1
    return _averaged(radiance, past.clamp(0, 1), colour=1.0)


def smooth_dark_guesses(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Smooth the regions below the sensor's range, where a pixel also grows paler."""
    exposure = measurements.exposure
    floor = (measurements.dark * measurements.value * exposure).amax((1, 2, 3), keepdim=True)
    unlit = ~cell_maximum(measurements.present & ~measurements.dark).any(1, keepdim=True)
    deep = -nearby_maximum(-unlit.to(floor.dtype)) * (floor > 0)
    if not is_surely_zero(deep):  # there the blur no longer matters, so the bound holds
        best = nearby_maximum(cell_maximum(exposure).amax(1, keepdim=True))
        bound = torch.where(deep * best > 0, floor / best.clamp_min(1e-9), UNBOUNDED)
        radiance = radiance.minimum(F.interpolate(bound, scale_factor=float(CELL)))
    # Where no sample is lit, a speck somewhat over the floor is invented too.
    limit = to_pixels(floor * (1 + (_DARK_REACH - 1) * unlit), *radiance.shape[2:])
    past = 2 * (limit - radiance.amax(1, keepdim=True)) / limit.clamp_min(1e-9)
    return _averaged(radiance, past.clamp(0, 1), _DARK_COLOUR)


def _averaged(radiance: Tensor, weight: Tensor, colour: float) -> Tensor:
    if is_surely_zero(weight):
        return radiance
    level = (radiance + LOG_FLOOR).log()
    total, count = (
        gaussian_blur(halve(halve(plane)), _SMOOTHING) for plane in (level * weight, weight)
    )
    mean = torch.lerp(total.mean(1, keepdim=True), total, colour) / (count + 1e-12)
    mean = F.interpolate(mean, scale_factor=float(CELL), mode="bilinear")
    return (torch.lerp(level, mean, weight).exp() - LOG_FLOOR).clamp_min_(0)


def settle_saturated(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Deep inside saturated areas, raise the guess to the highest bound nearby.

    There the blur no longer matters: a bound on blurred light is a bound on the radiance.
    Where no colour was measured, any texture is invented, so the guess is smoothed too.
    """
    unsaturated = cell_maximum(measurements.present & ~measurements.saturated).to(radiance.dtype)
    bound = nearby_maximum(cell_maximum(measurements.value)) * (1 - nearby_maximum(unsaturated))
    if is_surely_zero(bound):
        return radiance
    all_clipped = (bound > 0).all(1, keepdim=True).to(radiance.dtype)
    cells = (halve(halve(radiance)) + LOG_FLOOR).log()
    smooth = (
        gaussian_blur(cells * all_clipped, 1.5) / (gaussian_blur(all_clipped, 1.5) + 1e-9)
    ).exp()
    weight, weighted, floor = (
        F.interpolate(plane, scale_factor=float(CELL), mode="bilinear")
        for plane in (all_clipped, all_clipped * smooth, bound)
    )
    return torch.addcmul(weighted, 1 - weight, radiance).maximum(floor)
