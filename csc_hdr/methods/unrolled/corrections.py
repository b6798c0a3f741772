"""Two last steps, for areas that are wider than the stages can see. The results have an ablation.

The first works on log radiance and the second on radiance, both as twelve planes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.tensors import any_near, average_pool, in_any_channel, is_surely_zero
from csc_hdr.layers.sampling import Sampling
from csc_hdr.layers.unshuffled import join, unshuffle
from csc_hdr.methods.unrolled.offset import colour_means, upsampled_offset

_WIDE = 5  # cells of 2×2 pixels, in which a fine mask shows all its levels
_CELL = 8  # pixels
_SHADOW_SNR = 3.0  # deviations of the noise; at twice as many, nothing is changed


def smooth_clipped_regions(level: Tensor, samples: Measurements) -> Tensor:
    """Smooth and bound the guess in fully clipped regions, where any texture is invented."""
    for sign, clipped in ((1, samples.saturated), (-1, samples.dark)):
        narrow = any_near(_in_cells(samples.present & ~clipped), _WIDE)
        if is_surely_zero(~narrow):
            continue
        area = (any_near(~narrow, _WIDE) & _in_cells(clipped)).to(level.dtype)
        whole = (average_pool(area, 2) > 0.9).to(level.dtype)
        cells = average_pool(F.conv2d(level, colour_means(level, 1)), 2)
        total, count = _smoothed(join([cells * whole, whole]), 3).split(3, 1)
        bounds = (samples.value.clamp_min(0) + LOG_FLOOR) ** sign * clipped
        bound = F.max_pool2d(F.max_pool2d(bounds.amax(1, keepdim=True), 4) * whole, 5, 1, 2)
        guess = sign * (sign * total / (count + 1e-9)).maximum((bound + 1e-9).log())
        weight = (3 * F.avg_pool2d(area, 3, 1, 1, count_include_pad=False) - 1.25).clamp(0, 1)
        level = level.lerp(upsampled_offset(guess), weight * area)
    return level


def remove_shadow_bias(light: Tensor, samples: Measurements, sampling: Sampling) -> Tensor:
    """Restore the mean of noisy shadows, where a denoiser leans towards grey.

    A sensor whose black lies above code zero records that noise whole, so the mean of its samples
    over a few dozen pixels is free of bias.
    """
    below_black = samples.value.amin((1, 2, 3), keepdim=True) < 0
    if is_surely_zero(below_black):
        return light
    weight = samples.exposure**2  # a sample's own deviation would favour the lower readings
    seen = weight * samples.value
    signal, noise = (
        average_pool(x, _CELL) for x in (seen + samples.dark, weight * samples.deviation)
    )
    in_shadow = (2 - F.max_pool2d(signal / (noise + 1e-20), 3, 1, 1) / _SHADOW_SNR).clamp(
        0, 1
    ) * below_black
    counts = unshuffle(weight)
    misses = torch.addcmul(unshuffle(seen), counts, sampling.take(light), value=-1)
    sums = average_pool(sampling.write([misses, counts], colour_means(light, 2)), _CELL // 2)
    miss, count = sums.chunk(2, 1)
    miss, count = _smoothed(join([miss * in_shadow, count * (0.9 * in_shadow + 0.1)]), 3).chunk(
        2, 1
    )
    shift = F.interpolate(miss / (count + 1e-20), scale_factor=2.0, mode="bilinear")
    return light + upsampled_offset(shift)


def _in_cells(flags: Tensor) -> Tensor:
    """Flag the (B, 1, H/2, W/2) cells of 2×2 pixels in which any flag is set."""
    flags = in_any_channel(flags)
    rows = flags[:, :, 0::2] | flags[:, :, 1::2]
    return rows[..., 0::2] | rows[..., 1::2]


def _smoothed(planes: Tensor, width: int) -> Tensor:
    return average_pool(average_pool(planes, width, 1, width // 2), width, 1, width // 2)
