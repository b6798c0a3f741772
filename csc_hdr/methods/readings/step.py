"""One trained step over the data terms of all readings."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.kernels.fusion import join, planar, pointwise, pooled
from csc_hdr.layers.convolutions import Conv, Residual, doubled
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB
from csc_hdr.methods.readings.terms import Term

_CUES, _OWN_CUES, _SUMMARY = 21, 17, 49
_LEAST_SUPPORT = 1e-5  # under this, nothing was measured, and the network changes nothing


class StepSizes(NamedTuple):
    judge: int  # channels of the network that looks at each reading
    width: int  # and of the one that looks at their sum
    blocks: int


STEP_SIZES = {"default": StepSizes(32, 32, 2), "fast": StepSizes(16, 32, 1)}


class ReadingStep(nn.Module):
    """From the terms of several readings to the first one's log radiance x.

    With a learned belief g in each pixel of each other reading, and g = 1 in the first:

        mean = Σ g·support·level / Σ g·support
        step = Σ g·weight·(level + residual − mean) / (Σ g·weight + damping)
        x    = mean + trust·(length·step + spill·grey step + prior)

    The grey step is that of all colours together, since a sample says much of the other two.
    `trust` is zero where no other reading is believed, so the first one's solution stays there.
    """

    def __init__(self, sizes: StepSizes) -> None:
        super().__init__()
        self.sizes, (judge, width, blocks) = sizes, sizes
        self.own, self.other = Conv(_OWN_CUES, judge), Conv(_CUES, judge, 1, gain=1.4)
        self.near, self.far = Conv(judge, judge, gain=1.4), Conv(judge, judge)
        self.beliefs = Conv(judge, 8, 1, gain=0.1, scale=3.0)
        self.enter, self.from_judge = Conv(_SUMMARY, width, 1), Conv(judge, width, 1, gain=0.5)
        self.wide = Conv(width, width, gain=0.5)
        self.blocks = nn.Sequential(*(Residual(width) for _ in range(blocks)))
        self.leave = Conv(width, 3 * UNSHUFFLED_RGB, 1, gain=0.0)

    def forward(self, terms: Sequence[Term], dtype: torch.dtype = torch.float32) -> Tensor:
        """Return (B, 3, 4, H/2, W/2) log radiance. The networks compute in `dtype`."""
        first, *others = terms
        own_support = _log_support(first.support)
        context = self.own(
            _cells(dtype, _detail(first.level), _certainty(first.weight), own_support)
        )

        # Sums over the readings, relative to the first one's solution.
        zero = first.level.new_zeros(())
        sums = [first.support, zero, first.weight, first.weight * first.residual]
        judged, believed = context.new_zeros(()), torch.ones_like(context[:, :1])
        for term in others:
            cues = _cues(first.level, term.level, term.weight, term.residual)
            planes = _cells(dtype, *cues, _log_support(term.support) - own_support)
            hidden = self.other(planes, then=(_rectified_sum, context))
            far = doubled(self.far(pooled(hidden, 2)))
            hidden = self.near(hidden, then=(_rectified_sum, far))
            odds = _planes(self.beliefs(hidden), first.level.dtype).clamp(-20, 8).exp()
            in_solution, in_samples = odds.unflatten(1, (2, 1, 4)).unbind(1)
            *sums, share = _with_one_more(
                first.level, first.support, *term, in_solution, in_samples, *sums
            )
            counts = share.mean(2).to(dtype)
            judged, believed = judged.addcmul(hidden, counts), believed + counts

        support, shift, curvature, pull = sums
        typical = curvature.mean((1, 2), keepdim=True)
        mean, step, grey_step, *summary = _solved(
            first.level, support, shift, curvature, pull, typical
        )
        planes = _cells(dtype, _detail(mean), *summary, _log_support(typical))
        hidden = self.enter(planes, then=(_rectified_sum, self.from_judge(judged / believed)))
        hidden = self.blocks(hidden + doubled(self.wide(pooled(hidden, 2))))
        length, spill, prior = (
            _planes(self.leave(hidden), mean.dtype).unflatten(1, (3, 3, 4)).unbind(1)
        )
        total = support.mean((1, 2), keepdim=True)
        return _moved(mean, step, grey_step, length, spill, prior, first.support, total)


@pointwise
def _cues(
    own_level: Tensor, level: Tensor, weight: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Say how another reading's solution and samples differ from the first one's solution."""
    change = level - own_level
    misfit = (weight * (change + residual)).sum(1, keepdim=True)
    relative = misfit / (weight.sum(1, keepdim=True) + 1e-9)
    return _compressed(change), _compressed(relative), _certainty(weight)


@pointwise
def _with_one_more(
    own_level: Tensor,
    own_support: Tensor,
    level: Tensor,
    weight: Tensor,
    residual: Tensor,
    support: Tensor,
    in_solution: Tensor,
    in_samples: Tensor,
    *sums: Tensor,
) -> tuple[Tensor, ...]:
    """Add a reading to the four sums. Also return how much it counts beside the first."""
    change, share, weight = level - own_level, in_solution * support, in_samples * weight
    parts = (share, share * change, weight, weight * (change + residual))
    counts = (share / (share + own_support)).mean(1, keepdim=True)
    return *(total + part for total, part in zip(sums, parts, strict=True)), counts


@pointwise
def _solved(
    level: Tensor, support: Tensor, shift: Tensor, curvature: Tensor, pull: Tensor, typical: Tensor
) -> tuple[Tensor, ...]:
    """Return the mean, the step and the grey step; and then what the network is told of them."""
    shift = shift / support
    damped, pull = curvature + (0.5 * typical + 1e-9), pull - curvature * shift
    step, grey_step = pull / damped, pull.sum(1, keepdim=True) / damped.sum(1, keepdim=True)
    summary = (_compressed(shift), _compressed(step), curvature / damped)
    return level + shift, step.clamp(-2, 2), grey_step.clamp(-2, 2), *summary


@pointwise
def _moved(
    mean: Tensor,
    step: Tensor,
    grey_step: Tensor,
    length: Tensor,
    spill: Tensor,
    prior: Tensor,
    own_support: Tensor,
    total: Tensor,
) -> Tensor:
    trust = (3 * (1 - own_support.mean(1, keepdim=True) / total)).clamp(0, 1)
    trust = trust * total / (total + _LEAST_SUPPORT)
    return mean.addcmul(trust, (length + 0.3) * step + spill * grey_step + 0.1 * prior)


@pointwise
def _rectified_sum(result: Tensor, other: Tensor) -> Tensor:
    return result.add_(other).relu_()


def _cells(dtype: torch.dtype, *parts: Tensor) -> Tensor:
    return join([part.flatten(1, 2).to(dtype) for part in parts])


def _planes(cells: Tensor, dtype: torch.dtype) -> Tensor:
    return planar(cells).to(dtype)


def _compressed(change: Tensor) -> Tensor:
    """Make small changes count beside large ones, about as a square root does."""
    return 3 * change * (change.abs() + 0.02).rsqrt()


def _detail(level: Tensor) -> Tensor:
    wide = F.pad(level.mean(2), (1, 1, 1, 1), mode="replicate")
    rows = wide[..., 2:, :] + wide[..., 1:-1, :] + wide[..., :-2, :]
    around = (rows[..., 2:] + rows[..., 1:-1] + rows[..., :-2]) / 9
    return _compressed_change(level, around[:, :, None])


@pointwise
def _compressed_change(level: Tensor, around: Tensor) -> Tensor:
    return _compressed(level - around)


@pointwise
def _certainty(weight: Tensor) -> Tensor:
    return (weight.sum(1, keepdim=True) + 1e-12).sqrt().sqrt()


@pointwise
def _log_support(support: Tensor) -> Tensor:
    return (support.mean(1, keepdim=True) + _LEAST_SUPPORT).log() * 0.25 + 1
