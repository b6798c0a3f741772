"""Which samples of the longer exposures saw what the shortest one did.

A sample whose `agreement` is 0 looks to the rest of the model just as a missing one does.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.kernels.fusion import join, rectified
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.sample_step import Samples
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, shuffle, unshuffle, upsampled_cells
from csc_hdr.methods.unrolled.features import describe
from csc_hdr.methods.unrolled.offset import FirstOffset
from csc_hdr.methods.unrolled.pyramid import Pyramid

_CUES, _WIDEST = 5, 32
_SHORTEST = 0.17  # the most duration of a sample that counts as one of the shortest
_PRESUMED = 3.0  # the log odds that nothing has moved


class Motion(NamedTuple):
    """What is known of motion, on the unshuffled channels that the sensor records."""

    duration: Tensor  # 0 for the shortest exposure, and 1 for one that is three stops longer
    movement: Tensor

    def agreement(self, more: Tensor | float = 0.0) -> Tensor:
        """Return each sample's weight, which is 1 for the shortest exposure and where nothing
        moves."""
        odds = _PRESUMED - (self.movement + more) * self.duration
        return odds.sigmoid() * (1 + math.exp(-_PRESUMED))


class MotionEstimate(NamedTuple):
    motion: Motion
    agreement: Tensor
    hint: Tensor  # for the hidden state
    offset: Tensor  # of the samples that agree


class MotionFinder(nn.Module):
    """Compares every sample with the shortest exposure around it. It starts by finding nothing."""

    def __init__(self, filters: int) -> None:
        super().__init__()
        width = min(filters, _WIDEST)
        self.enter = Conv(_CUES * UNSHUFFLED_RGB, width, gain=1.4)
        self.pyramid = Pyramid(width, width, blocks=0)
        self.mix = Conv(width, width, gain=1.4)
        self.movement = Conv(width, UNSHUFFLED_RGB, 1, gain=0.0, scale=8.0)
        self.hint = Conv(width, filters, 1, gain=0.0)

    def forward(
        self, measurements: Measurements, samples: Samples, deviation: Tensor, dtype: torch.dtype
    ) -> MotionEstimate:
        sampling, duration = samples.sampling, _duration(measurements)
        short = (duration < _SHORTEST).to(duration.dtype)
        first_offset = FirstOffset(measurements, sampling)
        own = first_offset(short)
        features, _ = describe(samples, deviation, sampling.take_log(upsampled_cells(own)))
        misfit, _, clipping, log_snr = features
        duration, short = unshuffle(duration).to(dtype), unshuffle(short).to(dtype)
        misfit = 2 * misfit.tanh()
        cues = [misfit * short, misfit * (1 - short), clipping, log_snr, duration]
        half = sampling.write(cues, *self.enter.tensors(dtype), then=(rectified,))
        gap = first_offset() - own
        # Against saturation and not the floor, since it says where the longer exposures clip.
        green = (own[:, 1:2].exp() - LOG_FLOOR).clamp_min(0) / measurements.saturation
        brightness = (green + LOG_FLOOR).log() * 0.3 + 0.5
        level = join([(2 * gap).tanh() * 2, brightness]).to(dtype)
        half, change = self.pyramid(half, level)
        half = self.mix(half, then=(rectified,))
        motion = Motion(duration, sampling.read(half, *self.movement.tensors(dtype)))
        agreement = motion.agreement()
        offset = first_offset(shuffle(agreement)) + change
        return MotionEstimate(motion, agreement, self.hint(half), offset)


def _duration(measurements: Measurements) -> Tensor:
    """Return each exposure's log ratio to the shortest nearby, so vignetting does not count."""
    speed = measurements.present / measurements.exposure.clamp_min(1e-9)
    fastest = F.max_pool2d(F.max_pool2d(speed.amax(1, keepdim=True), 4), 3, 1, 1)
    ratio = F.interpolate(fastest, scale_factor=4.0) * measurements.exposure
    return ratio.clamp_min(1).log() / math.log(8)
