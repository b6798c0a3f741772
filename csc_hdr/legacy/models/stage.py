"""One trained iteration of ADMM."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from csc_hdr.layers import LogDataStep, Shrinkage, SpectralSolve, StridedBank
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.data_step import LogSamples
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, channels_last
from csc_hdr.legacy.models.architecture import LegacyArchitecture
from csc_hdr.legacy.models.confidence import Confidence
from csc_hdr.legacy.models.thresholds import Thresholds

_LONGEST_STEP = 4


@dataclass
class LogProblem:
    """All that stays fixed from stage to stage."""

    samples: LogSamples
    bank: StridedBank
    inverse: Tensor
    offset: Tensor
    log_snr: Tensor | None  # for the stages that weigh their samples


@dataclass
class Iterate:
    detail: Tensor | None  # of the first guess, until there are maps to code it
    hidden: Tensor
    image_dual: Tensor
    maps: Tensor | None = None  # w
    map_target: Tensor | None = None  # ξ = w − dual

    def estimate(self, offset: Tensor, bank: StridedBank) -> Tensor:
        """Return the log radiance x = o + Dξ."""
        if self.map_target is None:
            assert self.detail is not None
            return offset + self.detail
        return bank.synthesise(self.map_target).to(offset.dtype).add_(offset)


class Stage(nn.Module):
    """One ADMM iteration, with its own penalties and thresholds."""

    def __init__(self, sizes: LegacyArchitecture) -> None:
        super().__init__()
        self.step_size = Conv(sizes.width, UNSHUFFLED_RGB, 1, gain=0.1)
        self.thresholds = Thresholds(sizes)
        self.trust = Confidence(sizes.width) if sizes.version > 1 else None
        self.image_dual_gain = nn.Parameter(torch.tensor(0.2))
        self.map_dual_gain = nn.Parameter(torch.full((sizes.filters, 1, 1), 0.1))
        self.data_step, self.solve, self.shrinkage = LogDataStep(), SpectralSolve(), Shrinkage()

    def forward(self, problem: LogProblem, last: Iterate) -> Iterate:
        bank, offset, state = problem.bank, problem.offset, last.hidden

        # The data step, and the image's dual.
        weights = self.trust(problem.log_snr, state) if self.trust else None
        descent = self.data_step(last.estimate(offset, bank), problem.samples, weights)
        length = self.step_size(state).to(offset.dtype).sigmoid_()
        push = descent.step * length + self.image_dual_gain * last.image_dual
        mismatch = push * _LONGEST_STEP
        if last.detail is not None:
            mismatch = mismatch.add_(last.detail)

        # The z-step.
        residual = self.solve(mismatch, problem.inverse)
        sums = bank.analyse(channels_last(residual, state.dtype))
        if last.maps is not None:
            sums = sums.add_(last.maps)

        # Shrinkage, and the maps' dual.
        hidden = self.thresholds(state, sums, descent)
        maps, dual = self.shrinkage.split(sums, *self.thresholds.dead_zone(hidden))
        gain = self.map_dual_gain.to(sums.dtype)
        return Iterate(None, hidden, push, maps, torch.addcmul(maps, dual, gain, value=-1))
