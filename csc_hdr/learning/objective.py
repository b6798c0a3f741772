"""What the unrolled stages are trained to minimise. Images are in cd/m²."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import is_surely_zero
from csc_hdr.learning.simulated_crops import Batch
from csc_hdr.metrics.loss import DARK_SLOPE, pu21_error

_WELL_PAST = 1.3
_TEXTURE_WEIGHT = 2.0


def training_loss(
    estimate: Tensor,
    truth: Tensor,
    floor: Tensor,
    counted: Tensor,
    twinned: Tensor,
    all_clipped: Tensor,
) -> Tensor:
    """Add total variation in fully clipped regions to the perceptual loss. The error there is large
    whatever the guess, and hardly notices a pattern in it."""
    level = (estimate + 2 * floor).log()
    down = level.diff(dim=2) * all_clipped[:, :, 1:]
    across = level.diff(dim=3) * all_clipped[..., 1:]
    texture = down.abs().mean() + across.abs().mean()
    return perceptual_loss(estimate, truth, floor, twinned, counted) + _TEXTURE_WEIGHT * texture


def dark_slope(floor: Tensor) -> Tensor:
    """Return the PU21 units that an error of 1 cd/m² costs under black, for a floor in cd/m²."""
    return (1 / floor).clamp_max(DARK_SLOPE)


def perceptual_loss(
    estimate: Tensor,
    truth: Tensor,
    floor: Tensor,
    twinned: Tensor | bool = False,
    counted: Tensor | None = None,
) -> Tensor:
    """Return the mean over crops of log(1 + squared PU21 error).

    With the logarithm, a crop that is all clipped cannot drown those where precision is possible.
    What differs between twins would flicker in a video, so that part of the error counts double.
    `floor` is the sensor's, in cd/m².
    """
    error = pu21_error(estimate, truth, dark_slope=dark_slope(floor))
    counted = torch.ones_like(error[:, :1]) if counted is None else counted
    squared = (error.square() * counted).mean((1, 2, 3))
    if len(error) % 2 == 0:
        apart = error[0::2] - error[1::2].flip(2, 3)
        both = counted[0::2].minimum(counted[1::2].flip(2, 3))
        variance = (apart.square() * both).mean((1, 2, 3)) / 2
        squared = squared + twinned * variance[:, None].expand(-1, 2).flatten()
    return 2 * squared.log1p().mean()


def fully_clipped_regions(batch: Batch) -> Tensor:
    """Return 1 where no colour is within the sensor's range, as (B, 1, H, W)."""
    samples, truth, axes = batch.measurements, batch.truth / batch.unit, (1, 2, 3)
    ceiling = (samples.present / samples.exposure.clamp_min(1e-9)).amax(axes, keepdim=True)
    floor = (samples.dark * samples.value * samples.exposure).amax(axes, keepdim=True)
    above = truth.amin(1, keepdim=True) > ceiling * _WELL_PAST
    below = truth.amax(1, keepdim=True) < floor / _WELL_PAST
    all_clipped = above | below
    if is_surely_zero(all_clipped):
        return torch.zeros_like(batch.counted)
    return (1 - F.max_pool2d((~all_clipped).to(truth.dtype), 5, 1, 2)) * batch.counted
