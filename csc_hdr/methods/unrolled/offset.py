"""The smooth offset o, in log radiance. It is kept as RGB at 1/4 scale."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.tensors import average_pool
from csc_hdr.layers.cfa import Sampling
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, unshuffle

_NOISE_TOLERANCE = 0.2
_BOUND_WEIGHT, _COARSER_WEIGHT, _COARSER_LEVELS = 0.03, 0.15, 2


class FirstOffset:
    """The offset's first guess: a weighted local mean, or where clipped the tightest bound."""

    def __init__(self, measurements: Measurements, cfa: Sampling) -> None:
        self.cfa, self.light = cfa, measurements.value.clamp_min(0) + LOG_FLOOR
        noise = measurements.deviation / _NOISE_TOLERANCE / self.light
        weight = measurements.unclipped / (1 + noise**2)
        self.weight = weight + _BOUND_WEIGHT * measurements.dark * measurements.exposure**2
        self.level, self.saturated = self.light.log(), measurements.saturated.to(self.light.dtype)

    def __call__(self, counts: Tensor | None = None) -> Tensor:
        """Compute the offset. `counts` weighs each sample further, from 0 to 1."""
        light, weight, saturated = self.light, self.weight, self.saturated
        if counts is not None:
            weight, saturated = weight * counts, saturated * counts
        parts = [unshuffle(weight * self.level), unshuffle(weight)]
        sums = average_pool(self.cfa.write(parts, colour_means(light, 2)), 2)

        bound = (F.max_pool2d((light * saturated).amax(1, keepdim=True), 4) + LOG_FLOOR).log()
        share = average_pool(saturated.mean(1, keepdim=True), 4) * _BOUND_WEIGHT
        sums = sums + torch.cat([share * bound] * 3 + [share] * 3, 1)

        total, count = _with_coarser(sums, _COARSER_LEVELS).chunk(2, 1)
        return total / (count + 1e-12)


def colour_means(like: Tensor, parts: int) -> Tensor:
    """Make the kernel that averages each part's twelve unshuffled channels to three colours."""
    return torch.block_diag(*like.new_full((3 * parts, 1, 4), 0.25))[..., None, None]


def _with_coarser(sums: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return sums
    coarser = _with_coarser(average_pool(sums, 2), levels - 1)
    return sums + _COARSER_WEIGHT * F.interpolate(coarser, scale_factor=2.0, mode="bilinear")


def upsampled_offset(offset: Tensor) -> Tensor:
    """Upsample the offset bilinearly, to unshuffled channels, by a small convolution."""
    centres = (torch.arange(4, device=offset.device, dtype=offset.dtype) - 1.5) / 4
    taps = torch.stack([-centres, 1 - centres.abs(), centres], 1).clamp_min(0).view(2, 2, 3)
    kernel = torch.einsum("aiy,bjx,cd->abcijdyx", taps, taps, offset.new_ones(3).diag())
    padded = torch.cat([offset[:, :, :1], offset, offset[:, :, -1:]], 2)
    padded = torch.cat([padded[..., :1], padded, padded[..., -1:]], 3)
    cells = F.conv2d(padded, kernel.flatten(0, 4)).permute(0, 2, 3, 1).unflatten(3, (2, -1))
    height, width = offset.shape[2:]
    return (
        cells.transpose(2, 3).reshape(-1, 2 * height, 2 * width, UNSHUFFLED_RGB).permute(0, 3, 1, 2)
    )
