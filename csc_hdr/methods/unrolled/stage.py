"""One trained iteration of ADMM."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from csc_hdr.layers import LogDataStep, Shrinkage, SpectralSolve, StridedBank
from csc_hdr.layers.data_step import LogSamples
from csc_hdr.layers.planes import PLANES, channels_last
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.convolutions import Conv
from csc_hdr.methods.unrolled.thresholds import Thresholds
from csc_hdr.methods.unrolled.trust import Trust
from csc_hdr.tensors import STRIP_ELEMENTS, is_plain_inference, spare

_LONGEST_STEP = 4


@dataclass
class LogProblem:
    """All that stays fixed from stage to stage."""

    samples: LogSamples
    bank: StridedBank
    inverse: Tensor
    offset: Tensor
    clarity: Tensor | None  # for the stages that weigh their samples


@dataclass
class Iterate:
    detail: Tensor | None  # of the first guess, until there are maps to code it
    steering: Tensor
    image_dual: Tensor
    maps: Tensor | None = None  # w
    map_target: Tensor | None = None  # ξ = w − dual

    def estimate(self, offset: Tensor, bank: StridedBank) -> Tensor:
        """x = o + Dξ."""
        if self.map_target is None:
            assert self.detail is not None
            return offset + self.detail
        return bank.synthesise(self.map_target).to(offset.dtype).add_(offset)


class Stage(nn.Module):
    """One ADMM iteration, with its own penalties and thresholds."""

    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.step_size = Conv(sizes.width, PLANES, 1, gain=0.1)
        self.thresholds = Thresholds(sizes)
        self.trust = Trust(sizes.width) if sizes.version > 1 else None
        self.image_dual_gain = nn.Parameter(torch.tensor(0.2))
        self.map_dual_gain = nn.Parameter(torch.full((sizes.filters, 1, 1), 0.1))
        self.data_step, self.solve, self.shrinkage = LogDataStep(), SpectralSolve(), Shrinkage()

    def forward(self, problem: LogProblem, last: Iterate) -> Iterate:
        bank, offset, state = problem.bank, problem.offset, last.steering

        # The data step, and the image's dual.
        weights = self.trust(problem.clarity, state) if self.trust else None
        descent = self.data_step(last.estimate(offset, bank), problem.samples, weights)
        length = self.step_size(state).to(offset.dtype).sigmoid_()
        push = torch.mul(descent.step, length, out=spare(length))
        push = torch.addcmul(push, self.image_dual_gain, last.image_dual, out=spare(push))
        mismatch = push * _LONGEST_STEP
        if last.detail is not None:
            mismatch = mismatch.add_(last.detail)

        # The z-step.
        residual = self.solve(mismatch, problem.inverse)
        sums = bank.analyse(channels_last(residual, state.dtype))
        if last.maps is not None:
            sums = sums.add_(last.maps)

        # Shrinkage, and the maps' dual.
        steering = self.thresholds(state, sums, descent)
        return Iterate(None, steering, push, *self._shrink(sums, steering))

    def _shrink(self, sums: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
        """w and w − dual. In plain inference on a CPU, w takes the place of `sums`."""
        gain = self.map_dual_gain.to(sums.dtype)
        if not is_plain_inference() or sums.device.type != "cpu":
            maps, dual = self.shrinkage.split(sums, *self.thresholds.dead_zone(steering))
            return maps, torch.addcmul(maps, dual, gain, value=-1)
        # A CPU is bound by its memory here, so it takes strips that stay in the cache.
        target, rows = torch.empty_like(sums), max(1, STRIP_ELEMENTS // sums[:, :, 0].numel())
        for maps, state, result in zip(
            *(t.split(rows, 2) for t in (sums, steering, target)), strict=True
        ):
            below, above = self.thresholds.dead_zone(state)
            dual = torch.clamp(maps, below, above, out=below)
            torch.addcmul(maps.sub_(dual), dual, gain, value=-1, out=result)
        return sums, target
