"""A last step on log radiance, for clipped areas that are wider than the stages can see."""

import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.tensors import any_near, average_pool, in_any_channel, is_surely_zero
from csc_hdr.kernels.fusion import join, pooled
from csc_hdr.layers.unshuffled import colour_means, convolve, upsampled_cells

_WIDE = 5  # cells of 2×2 pixels, in which a fine mask shows all its levels


def smooth_clipped_regions(level: Tensor, samples: Measurements) -> Tensor:
    """Smooth and bound the guess in fully clipped regions, where any texture is invented."""
    for sign, clipped in ((1, samples.saturated), (-1, samples.dark)):
        narrow = any_near(_in_cells(samples.present & ~clipped), _WIDE)
        if is_surely_zero(~narrow):
            continue
        area = (any_near(~narrow, _WIDE) & _in_cells(clipped)).to(level.dtype)
        whole = (pooled(area, 2) > 0.9).to(level.dtype)
        cells = pooled(convolve(level, colour_means(level, 1)), 2)
        total, count = _smoothed(join([cells * whole, whole]), 3).split(3, 1)
        bounds = (samples.value.clamp_min(0) + LOG_FLOOR) ** sign * clipped
        bound = F.max_pool2d(F.max_pool2d(bounds.amax(1, keepdim=True), 4) * whole, 5, 1, 2)
        guess = sign * (sign * total / (count + 1e-9)).maximum((bound + 1e-9).log())
        weight = (3 * F.avg_pool2d(area, 3, 1, 1, count_include_pad=False) - 1.25).clamp(0, 1)
        level = level.lerp(upsampled_cells(guess), weight * area)
    return level


def _in_cells(flags: Tensor) -> Tensor:
    """Flag the (B, 1, H/2, W/2) cells of 2×2 pixels in which any flag is set."""
    flags = in_any_channel(flags)
    rows = flags[:, :, 0::2] | flags[:, :, 1::2]
    return rows[..., 0::2] | rows[..., 1::2]


def _smoothed(planes: Tensor, width: int) -> Tensor:
    return average_pool(average_pool(planes, width, 1, width // 2), width, 1, width // 2)
