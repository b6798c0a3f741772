"""The last step of both solvers, which gives noisy shadows their mean and an even colour.

Where the SNR is near 1, a solver leans towards grey, and leaves green and magenta patches that are
wider than it can see. Both are mended from statistics over some 80 pixels, on cells of 4×4.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.tensors import average_pool, ceil_div, greatest_around, is_surely_zero
from csc_hdr.kernels.fusion import join, pooled
from csc_hdr.layers.sampling import Sampling, sampling_of
from csc_hdr.layers.unshuffled import colour_means, convolve, shuffle, unshuffle, upsampled_cells

_BLOCK = 8  # pixels a side; the statistics are kept for each block
_WINDOW = 5  # blocks
_HALF_WEIGHT_SNR, _LEAST_WEIGHT = 4.0, 0.1
_BIASED_SNR = 3.0  # at twice this, no mean is changed
_EDGE = 0.02  # the variance of the guide from which the colour follows it
_BLOTCH = 0.3  # deviations of the noise; a colour that stands out more is the scene's


def mend_planes(
    light: Tensor, samples: Measurements, sampling: Sampling, agreement: Tensor | float = 1.0
) -> Tensor:
    """Mend linear light, as twelve unshuffled planes. The samples' sides are multiples of 8.

    `agreement` is 0 for an unshuffled sample that saw something else, since the scene moved.
    """
    weight = samples.exposure**2  # a sample's own deviation would favour the lower readings
    weight = weight * ~samples.saturated
    sums = [
        pooled(part.sum(1, keepdim=True), _BLOCK) for part in (weight * samples.deviation, weight)
    ]
    noise = _doubled(sums[0] / (sums[1] + 1e-20)) + 1e-9
    colour = pooled(convolve(light, colour_means(light, 1)), 2)
    snr = greatest_around(colour.mean(1, keepdim=True).clamp_min(0)) / noise
    darkness = 1 / (1 + (snr.clamp_max(100) / _HALF_WEIGHT_SNR) ** 2)
    darkness = (darkness - _LEAST_WEIGHT).clamp_min(0) / (1 - _LEAST_WEIGHT)
    if is_surely_zero(darkness):
        return light
    shift = _bias(light, samples, sampling, unshuffle(weight) * agreement, snr)
    shift = shift - darkness * _blotches(colour + shift, noise, darkness)
    return light + upsampled_cells(shift)


def mend_picture(light: Tensor, samples: Measurements) -> Tensor:
    """Mend (B, 3, H, W) linear light of any size, in the units of its samples."""
    height, width = light.shape[2:]
    bottom, right = (ceil_div(side, _BLOCK) * _BLOCK - side for side in (height, width))
    samples = samples.padded(0, bottom, 0, right)
    samples = samples if samples.cfa else samples.as_rgb()
    planes = unshuffle(F.pad(light, (0, right, 0, bottom), mode="replicate"))
    mended = mend_planes(planes, samples, sampling_of(samples.cfa, planes))
    return shuffle(mended)[..., :height, :width]


def _bias(
    light: Tensor, samples: Measurements, sampling: Sampling, weight: Tensor, snr: Tensor
) -> Tensor:
    """Return by how much each colour's mean misses that of its samples.

    Their mean is free of bias only where black lies above code zero, so that no noise is clipped.
    """
    clipped = pooled(samples.dark.to(snr.dtype).sum(1, keepdim=True), _BLOCK)
    is_whole = greatest_around(clipped) == 0
    counts = (2 - greatest_around(F.max_pool2d(snr, 2)) / _BIASED_SNR).clamp(0, 1) * is_whole
    misses = weight * (unshuffle(samples.value) - sampling.take(light))
    sums = pooled(sampling.write([misses, weight], colour_means(light, 2)), _BLOCK // 2)
    miss, total = sums.chunk(2, 1)
    miss, total = _boxed(_boxed(join([miss * counts, total * (0.9 * counts + 0.1)]))).chunk(2, 1)
    return _doubled(miss / (total + 1e-20))


def _blotches(colour: Tensor, noise: Tensor, darkness: Tensor) -> Tensor:
    """Return the part of each cell's colour that is noise.

    A guided filter (He et al. 2010) predicts each colour's share of the brightness from the shadows
    around it. What differs from that by little is a blotch.
    """
    brightness = colour.mean(1, keepdim=True)
    tint, scale = colour - brightness, brightness.clamp_min(0) + noise
    guide, share = (scale / noise).clamp_max(1e3).log(), tint / scale
    moments = join([torch.ones_like(guide), guide, guide**2, share, guide * share]) * darkness
    moments = _boxed(pooled(moments, 2))
    count = moments[:, :1]
    mean, square, mean_share, product = (moments[:, 1:] / (count + 1e-6)).split([1, 1, 3, 3], 1)
    slope = (product - mean * mean_share) / ((square - mean**2).clamp_min(0) + _EDGE)
    line = _boxed(join([slope * count, (mean_share - slope * mean) * count, count]))
    slope, intercept = _doubled(line[:, :6] / (line[:, 6:] + 1e-6)).chunk(2, 1)
    excess = tint - (slope * guide + intercept) * scale
    strength = (excess / (_BLOTCH * noise)).clamp(-30, 30).square().mean(1, keepdim=True)
    return excess / (1 + strength**2)


def _boxed(blocks: Tensor) -> Tensor:
    return average_pool(blocks, _WINDOW, 1, _WINDOW // 2)


def _doubled(blocks: Tensor) -> Tensor:
    return F.interpolate(blocks, scale_factor=2.0, mode="bilinear")
