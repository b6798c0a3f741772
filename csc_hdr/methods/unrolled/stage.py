"""One trained iteration of ADMM."""

from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from csc_hdr.kernels.fusion import added, pointwise
from csc_hdr.layers import Shrinkage
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.data_step import Descent
from csc_hdr.layers.sample_step import Samples, SampleStep
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB
from csc_hdr.methods.unrolled.motion import Motion


@dataclass
class StageProblem:
    """All that stays fixed from stage to stage."""

    samples: Samples
    log_snr: Tensor  # the log of each sample's relative precision, about zero
    motion: Motion | None  # if the exposures' times differ
    offset: Tensor  # o, on the planes that reach the samples
    synthesis: Tensor  # the kernel of D
    z_filter: Tensor  # the kernel of Dᵀ(ρ + PᵀP·DDᵀ)⁻¹

    def estimate(self, maps: Tensor) -> Tensor:
        """Return the log radiance x = o + D·maps."""
        return self.offset + self.samples.reached.read(maps, self.synthesis)


@dataclass
class StageState:
    hidden: Tensor  # what the small networks keep from stage to stage
    maps: Tensor  # w
    target: Tensor  # w − dual
    step: Tensor | None = None  # the data step that led here


class Stage(nn.Module):
    def __init__(self, filters: int, timed: bool) -> None:
        super().__init__()
        self.data_step, self.shrinkage = GatedDataStep(filters, timed), Shrinkage()
        self.z_gain = nn.Parameter(torch.tensor(1.0))
        self.z_correction = Conv(UNSHUFFLED_RGB, filters, gain=0.2, scale=2.0)
        self.from_residual = Conv(UNSHUFFLED_RGB, filters, 1, gain=0.7, scale=4.0)
        self.from_support = Conv(UNSHUFFLED_RGB, filters, 1, gain=0.5)
        if timed:
            self.from_longer = Conv(UNSHUFFLED_RGB, filters, 1, gain=0.0, scale=2.0)
        self.steer = Conv(filters, filters)  # updates the hidden state
        self.threshold = Conv(filters, filters, 1, gain=0.3)
        self.dual_gain = nn.Parameter(torch.zeros(filters, 1, 1))

    def forward(self, problem: StageProblem, last: StageState) -> StageState:
        samples, dtype = problem.samples, last.maps.dtype

        # The data step: where the samples would move the estimate.
        estimate = problem.estimate(last.target)
        (step, residual, support), agreement = self.data_step(problem, estimate, last.hidden)

        # The z-step: z + dual = w + Dᵀ(ρ + PᵀP·DDᵀ)⁻¹ step.
        correction, bias = self.z_correction.tensors(dtype)
        z_filter = 2 * self.z_gain * problem.z_filter + correction
        sums = samples.reached.write([step], z_filter.to(dtype), bias, then=(added, last.maps))

        # The hidden state, from the maps and the misfit.
        cues, readers = [residual], [self.from_residual]
        if problem.motion is not None:
            # The longer exposures' misfit is a cue, whatever their confidence.
            longer = (3 * residual * problem.motion.duration).tanh()
            cues, readers = [residual * agreement, longer], [*readers, self.from_longer]
        parts = [samples.sampling.spread(cue) if samples.mixes else cue for cue in cues]
        kernels, biases = zip(
            *(c.tensors(dtype) for c in (*readers, self.from_support)), strict=True
        )
        hidden, active = samples.reached.write(
            [*parts, _lack_of(support)],
            torch.cat(kernels, 1),
            torch.stack(biases).sum(0),
            then=(_with_cues, last.hidden, sums),
        )
        hidden = self.steer(active, then=(added, hidden))
        del active  # the next step holds the most at once

        # Shrinkage by the thresholds that it gives, and the dual, which is what that takes away.
        shrink = (self.shrinkage.positive, sums, self.dual_gain.to(dtype))
        maps, target = self.threshold(hidden, then=shrink)
        return StageState(hidden, maps, target, step)

    def near_identity_copy(self) -> "Stage":
        """Copy the stage so that it takes a short step, and shrinks nothing."""
        copy = deepcopy(self)
        for name, weight in copy.named_parameters():
            if not name.startswith("data_step"):
                weight.data *= 0.25 if name.startswith(("z_", "from_")) else 0
        return copy


@pointwise
def _lack_of(support: Tensor) -> Tensor:
    return support.reciprocal() - 1


@pointwise
def _with_cues(cues: Tensor, hidden: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    hidden = cues.add_(hidden)
    return hidden, (hidden + sums).relu_()


class GatedDataStep(nn.Module):
    """The data step, with a learned confidence in each sample and a learned length for each pixel.

    A dim sample is coarse and noisy beside a well-exposed one. It should count where the scene is
    busy and the estimate still rough, and not where it would only add its noise. A long exposure
    should count only where nothing has moved.
    """

    def __init__(self, filters: int, timed: bool) -> None:
        super().__init__()
        # Stored weights fix these names: `trust` gives the confidence, and `clarity_gain` is the
        # weight of the log SNR in it.
        self.trust, self.length = (Conv(filters, UNSHUFFLED_RGB, 1, gain=0.1) for _ in range(2))
        self.clarity_gain = nn.Parameter(torch.tensor(1.0))
        if timed:
            self.movement = Conv(filters, UNSHUFFLED_RGB, 1, gain=0.0, scale=4.0)
        self.descend = SampleStep()

    def forward(
        self, problem: StageProblem, estimate: Tensor, hidden: Tensor
    ) -> tuple[Descent, Tensor | float]:
        """Return the descent step, and each sample's agreement with the shortest exposure."""
        samples, motion, dtype = problem.samples, problem.motion, hidden.dtype
        confidence = samples.sampling.read(hidden, *self.trust.tensors(dtype))
        confidence = _confidence(confidence, problem.log_snr, self.clarity_gain.to(dtype))
        agreement: Tensor | float = 1.0
        if motion is not None:
            movement = samples.sampling.read(hidden, *self.movement.tensors(dtype))
            agreement = motion.agreement(movement)
            confidence = confidence * agreement
        length = samples.reached.read(hidden, *self.length.tensors(dtype))
        step, residual, support = self.descend.sampled(estimate, samples, confidence)
        return Descent(_gated(step, length), residual, support), agreement


@pointwise
def _confidence(log_odds: Tensor, log_snr: Tensor, gain: Tensor) -> Tensor:
    return 2 * log_odds.addcmul(log_snr, gain).sigmoid_()


@pointwise
def _gated(step: Tensor, log_odds: Tensor) -> Tensor:
    return (step * log_odds.sigmoid_()).mul_(2)
