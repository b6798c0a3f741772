"""Coding by exposure time: which part of the longest exposure each pixel sees.

Time runs from 0 to 1 over the longest exposure. A pixel's share of it is its mask value over the
mask's largest.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.lazy import OnDemand

CODINGS = ("attenuation", "time")
# The moment that all exposures have in common.
ALIGNMENTS = {"start": 0.0, "centre": 0.5, "end": 1.0}
_STEPS_A_PIXEL, _MOST_STEPS = 2, 2048


def check_timing(coded_by: str, align: str = "start") -> None:
    if coded_by not in CODINGS:
        raise InputError(f"unknown coding {coded_by!r}; choose from {', '.join(CODINGS)}")
    if align not in ALIGNMENTS:
        raise InputError(f"unknown alignment {align!r}; choose from {', '.join(ALIGNMENTS)}")


def shares_of(mask: Tensor) -> Tensor:
    return mask / mask.amax((1, 2, 3), keepdim=True)


def shortest_share(mask: Tensor) -> Tensor:
    """Return the (·, 1, 1, 1) share of the shortest exposure, among pixels that see anything."""
    return shares_of(mask).masked_fill(mask <= 0, 1).amin((1, 2, 3), keepdim=True)


def part_within(share: Tensor, align: str, begin: Tensor | float, end: Tensor | float) -> Tensor:
    """Return how much of an exposure of this share falls between two moments, from 0 to 1."""
    opens, length = ALIGNMENTS[align] * (1 - share), share.clamp_min(1e-6)
    return ((end - opens) / length).clamp(0, 1) - ((begin - opens) / length).clamp(0, 1)


def mean_over(frames: Sequence[Tensor], share: Callable[[Tensor], Tensor], align: str) -> Tensor:
    """Return what each pixel sees, on average, of equally long sub-frames, for `share(frame)`."""
    for index, frame in enumerate(frames):
        if index == 0:
            total, shares = torch.zeros_like(frame), share(frame)
        edges = (index / len(frames), (index + 1) / len(frames))
        total = total + frame * part_within(shares, align, *edges)
    return total


def pan(scene: Tensor, across: float, down: float, align: str) -> Sequence[Tensor]:
    """Make sub-frames of a scene that moves right and down by so many pixels.

    It is in its own place at the moment that the exposures share. Its borders mirror.
    """
    if not math.hypot(across, down) * _STEPS_A_PIXEL <= _MOST_STEPS:
        raise InputError(f"a pan must be at most {_MOST_STEPS // _STEPS_A_PIXEL} pixels long")
    count = max(16, math.ceil(_STEPS_A_PIXEL * math.hypot(across, down)))
    moments = [(index + 0.5) / count - ALIGNMENTS[align] for index in range(count)]
    return OnDemand(lambda moment: _shifted(scene, across * moment, down * moment), moments)


def _shifted(scene: Tensor, across: float, down: float) -> Tensor:
    if across == down == 0:
        return scene
    height, width = scene.shape[2:]
    move = scene.new_tensor([[[1, 0, -2 * across / width], [0, 1, -2 * down / height]]])
    grid = F.affine_grid(move.expand(len(scene), 2, 3), list(scene.shape), align_corners=False)
    return F.grid_sample(scene, grid, "bilinear", "reflection", align_corners=False)
