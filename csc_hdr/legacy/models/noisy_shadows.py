"""Where noise is as strong as the light, a denoiser leans towards grey and away from black.

A sensor whose black lies above code zero records that noise whole, so the mean of many samples is
free of bias, and can put the level right.
"""

import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.tensors import average_pool, gaussian_blur, is_surely_zero

_CELL, _SMOOTHING = 8, 1.5  # pixels, and σ in cells
_SHADOW_SNR = 4.0  # deviations of the noise; at twice as many, nothing is changed


def restore_means(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Shift noisy shadows so that, over a few dozen pixels, they have their samples' mean."""
    below_black = measurements.value.amin((1, 2, 3), keepdim=True) < 0
    if is_surely_zero(below_black):
        return radiance
    # Not by each sample's own deviation, which would favour the lower readings.
    weight = measurements.exposure**2
    count, miss, noise, light, cut = (
        average_pool(plane, _CELL)
        for plane in (
            weight,
            weight * (measurements.value - radiance),
            weight * measurements.deviation,
            radiance,
            measurements.dark.to(radiance.dtype),
        )
    )
    light, cut = (F.max_pool2d(plane, 3, 1, 1) for plane in (light, cut))
    in_shadow = (
        (2 - light * count / (_SHADOW_SNR * noise + 1e-20)).clamp(0, 1) * (cut == 0) * below_black
    )
    shift = gaussian_blur(in_shadow * miss, _SMOOTHING) / (
        gaussian_blur(count * (0.9 * in_shadow + 0.1), _SMOOTHING) + 1e-20
    )
    return (radiance + F.interpolate(shift, scale_factor=_CELL, mode="bilinear")).clamp_min(0)
