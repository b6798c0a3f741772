"""After Hajisharif, Kronander and Unger's reconstruction for alternating gain (2014)."""

from typing import Any

import torch
from torch import Tensor

from csc_hdr.baselines.polynomial import fit_local_polynomial
from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.layers.fill import interpolate
from csc_hdr.methods.solver import Baseline
from csc_hdr.reconstructors.base import Reconstructor

_WINDOWS = (0.7, 1.1, 1.8)  # σ in pixels
_ORDER, _RIDGE = 1, 0.06
_CONFIDENCE = 0.625  # half an interval, in standard deviations
_MODEL_ERROR, _GUESS_WEIGHT = 0.01, 1e-3


class Hajisharif(Reconstructor):
    """The baseline of Hajisharif et al. (2014): a local polynomial fit, weighted by inverse noise.

    Made for dual ISO. Each pixel takes the widest window whose confidence interval still meets
    those of all narrower ones. The fit is to log radiance, which does not ring at bright edges.

    It takes the `options` of `CSCHDRReconstructor`, and is called as that is.

    Returns:
        When called, (B, C, H, W) radiance in the scene's units.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.baselines import Hajisharif
        >>> Hajisharif()(CodedCamera()(torch.rand(1, 3, 16, 16))).shape
        torch.Size([1, 3, 16, 16])
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(_AdaptiveFit(), **options)


class _AdaptiveFit(Baseline):
    bytes_per_pixel = 1500

    def estimate(self, measurements: Measurements) -> Tensor:
        level = interpolate(measurements, 0.1) + LOG_FLOOR
        guess = level.log()
        # Variances come from the smoothed level: from its own, a low reading would count for more.
        variance = (measurements.deviation / level) ** 2 + _MODEL_ERROR**2
        weights = measurements.unclipped / variance
        samples = (measurements.value + LOG_FLOOR).maximum(level * 0.05).log()
        # Where nothing was measured, the guess holds the fit in place.
        total = weights + _GUESS_WEIGHT
        samples = torch.lerp(guess, samples, weights / total)

        result, agreed = guess, torch.ones_like(measurements.dark)
        low, high = torch.full_like(guess, -torch.inf), torch.full_like(guess, torch.inf)
        for sigma in _WINDOWS:
            estimate, spread = fit_local_polynomial(samples, total, sigma, _ORDER, _RIDGE)
            margin = _CONFIDENCE * spread.sqrt()
            low, high = low.maximum(estimate - margin), high.minimum(estimate + margin)
            agreed = agreed & (low <= high)
            result = torch.where(agreed, estimate, result)
        radiance = (result.clamp(guess - 2, guess + 2).exp() - LOG_FLOOR).clamp_min(0)
        return torch.where(measurements.saturated, radiance.maximum(measurements.value), radiance)
