"""A highlight should not fall towards its middle."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import is_saturated
from csc_hdr.core.tensors import gaussian_blur, is_surely_zero
from csc_hdr.legacy.models.cells import CELL, cell_maximum, nearby_maximum, to_pixels

_RUN_SPACING = 32.0  # more than log radiance spans


def fill_hollow_highlights(radiance: Tensor, capture: Capture) -> Tensor:
    """Raise the inside of each saturated area to its rim, as water would fill it.

    A lamp's edge shows how bright it is, but the model sees only so far, and falls back to the
    sensor's bound beyond. So this takes the whole image, not a tile.
    """
    unsaturated = ~is_saturated(capture)
    all_clipped = ~cell_maximum((unsaturated & (capture.mask > 0)).any(1, keepdim=True))
    inside = 1 - nearby_maximum((~all_clipped).to(radiance.dtype))
    if is_surely_zero(inside):
        return radiance
    level = (F.max_pool2d(radiance, CELL, ceil_mode=True).amax(1, keepdim=True) + 1e-30).log()
    level = level - level.detach().amax((2, 3), keepdim=True)
    level = level.clamp_min(1 - _RUN_SPACING)
    filled = level
    for _ in range(2):  # the second pass carries a slanted rim's level to the middle
        filled = filled + _depth(filled, all_clipped) * inside
    weight = gaussian_blur(inside, 1.0)
    smooth = gaussian_blur(filled * inside, 1.0) / (weight + 1e-9)
    gain = ((smooth - level).clamp_min(0) * inside).exp()
    return radiance * to_pixels(gain, *radiance.shape[2:])


def _depth(level: Tensor, all_clipped: Tensor) -> Tensor:
    """Measure how far each cell lies under the lower of its two rims, along the worse axis."""
    sides = [_highest_behind(level, all_clipped, a, back) for back in (False, True) for a in (2, 3)]
    rims = torch.stack(sides[:2]).minimum(torch.stack(sides[2:]))
    return torch.where(rims <= 0, rims - level, 0).amax(0)


def _highest_behind(level: Tensor, all_clipped: Tensor, axis: int, backwards: bool) -> Tensor:
    """Return the highest level back to the last cell that is not fully clipped; 1 if the border
    comes first."""
    if backwards:
        return _highest_behind(level.flip(axis), all_clipped.flip(axis), axis, False).flip(axis)
    runs = (~all_clipped).cumsum(axis) * _RUN_SPACING  # each run lies above all before it
    return torch.where(runs > 0, ((level + runs).cummax(axis).values - runs).clamp_max(0), 1)
