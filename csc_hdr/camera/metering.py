"""Placing the sensor's range on a scene (§5)."""

import math

import torch
from torch import Tensor

_MOST_SAMPLES = 2**22
_HEADROOM = 1.01


def meter(exposure: Tensor, dynamic_range: float) -> Tensor:
    """For each of B images, the (lo, hi) with hi / lo = `dynamic_range` that clips fewest values.

    Of equally good ranges it takes the lowest, which uses the most codes.
    """
    values = (
        sample_evenly(exposure.detach().flatten(1), _MOST_SAMPLES).sort(dim=1).values.contiguous()
    )
    tops = values * _HEADROOM
    inside = torch.searchsorted(values, tops) - torch.searchsorted(
        values, tops / dynamic_range, right=True
    )
    hi = tops.gather(1, inside.argmax(dim=1, keepdim=True))
    hi = torch.where(hi > 0, hi, 1)
    return torch.cat([hi / dynamic_range, hi], dim=1)


def sample_evenly(values: Tensor, most: int) -> Tensor:
    """At most `most` columns of (B, N) values, at steps that no periodic mask can fall in with."""
    count = values.shape[1]
    if count <= most:
        return values
    step = round(count * 0.618034)
    while math.gcd(step, count) != 1:
        step += 1
    return values[:, torch.arange(most, device=values.device) * step % count]
