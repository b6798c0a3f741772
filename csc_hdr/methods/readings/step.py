"""One trained step over the data terms of all readings."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.layers.convolutions import Conv, Residual, doubled
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, channels_last
from csc_hdr.methods.readings.terms import Term

_CUES, _OWN_CUES, _SUMMARY = 21, 17, 49
_LEAST_SUPPORT = 1e-5  # under this, nothing was measured, and the network changes nothing


class StepSizes(NamedTuple):
    judge: int  # channels of the network that looks at each reading
    width: int  # and of the one that looks at their sum
    blocks: int


STEP_SIZES = {"default": StepSizes(24, 40, 2), "fast": StepSizes(16, 32, 1)}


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
        support, shift = first.support, torch.zeros_like(first.level)
        curvature, pull = first.weight, first.weight * first.residual
        judged, believed = torch.zeros_like(context), torch.ones_like(context[:, :1])
        for term in others:
            change = term.level - first.level
            misfit = term.weight * (change + term.residual)
            relative = misfit.sum(1, keepdim=True) / (term.weight.sum(1, keepdim=True) + 1e-9)
            cues = [_compressed(change), _compressed(relative), _certainty(term.weight)]
            cues.append(_log_support(term.support) - own_support)
            hidden = self.other(_cells(dtype, *cues)).add_(context).relu_()
            hidden = self.near(hidden).add_(doubled(self.far(F.avg_pool2d(hidden, 2)))).relu_()
            odds = self.beliefs(hidden).to(change.dtype).contiguous().clamp(-20, 8).exp()
            in_solution, in_samples = odds.unflatten(1, (2, 1, 4)).unbind(1)
            share = in_solution * term.support
            support, shift = support + share, shift.addcmul(share, change)
            curvature = curvature.addcmul(in_samples, term.weight)
            pull = pull.addcmul(in_samples, misfit)
            counts = (share / (share + first.support)).mean((1, 2))[:, None].to(dtype)
            judged, believed = judged.addcmul(hidden, counts), believed + counts

        shift = shift / support
        mean, typical = first.level + shift, curvature.mean((1, 2), keepdim=True)
        damped = curvature + (0.5 * typical + 1e-9)
        pull = pull - curvature * shift
        step, grey_step = pull / damped, pull.sum(1, keepdim=True) / damped.sum(1, keepdim=True)
        summary = [_detail(mean), _compressed(shift), _compressed(step), curvature / damped]
        hidden = self.enter(_cells(dtype, *summary, _log_support(typical)))
        hidden = hidden.add_(self.from_judge(judged / believed)).relu_()
        hidden = self.blocks(hidden + doubled(self.wide(F.avg_pool2d(hidden, 2))))
        outputs = self.leave(hidden).to(mean.dtype).contiguous().unflatten(1, (3, 3, 4))
        length, spill, prior = outputs.unbind(1)
        change = (length + 0.3) * step.clamp(-2, 2) + spill * grey_step.clamp(-2, 2) + 0.1 * prior

        total = support.mean((1, 2), keepdim=True)
        trust = (3 * (1 - first.support.mean(1, keepdim=True) / total)).clamp(0, 1)
        trust = trust * total / (total + _LEAST_SUPPORT)
        return mean.addcmul(trust, change)


def _cells(dtype: torch.dtype, *parts: Tensor) -> Tensor:
    return channels_last(torch.cat([part.flatten(1, 2) for part in parts], 1), dtype)


def _compressed(change: Tensor) -> Tensor:
    """Make small changes count beside large ones, about as a square root does."""
    return 3 * change * (change.abs() + 0.02).rsqrt()


def _detail(level: Tensor) -> Tensor:
    wide = F.pad(level.mean(2), (1, 1, 1, 1), mode="replicate")
    rows = wide[..., 2:, :] + wide[..., 1:-1, :] + wide[..., :-2, :]
    around = (rows[..., 2:] + rows[..., 1:-1] + rows[..., :-2]) / 9
    return _compressed(level - around[:, :, None])


def _certainty(weight: Tensor) -> Tensor:
    return (weight.sum(1, keepdim=True) + 1e-12).sqrt().sqrt()


def _log_support(support: Tensor) -> Tensor:
    return (support.mean(1, keepdim=True) + _LEAST_SUPPORT).log() * 0.25 + 1
