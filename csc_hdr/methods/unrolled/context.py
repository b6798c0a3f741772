"""One look at a capture, down to 1/16 scale, which reaches across wide clipped areas."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, UNBOUNDED, Measurements
from csc_hdr.layers.convolutions import Conv, Residual, doubled
from csc_hdr.layers.planes import PLANES, join, to_planes
from csc_hdr.layers.sample_step import Samples
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.offset import first_offset, offset_planes

_FEATURES = 4
_SHORTEST = 0.7  # the least shortness of a sample that counts as one of the shortest
_LOG_TYPICAL_ERROR = math.log(0.012)


class Overview(NamedTuple):
    samples: Samples
    steering: Tensor
    offset: Tensor  # on all twelve planes
    clarity: Tensor
    shortness: Tensor | None


class Context(nn.Module):
    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.enter, self.pyramid = Conv(_FEATURES * PLANES, sizes.filters, gain=1.4), Pyramid(sizes)
        self.timing = Conv(3 * PLANES, sizes.filters, gain=0.0) if sizes.timed else None

    def forward(self, measurements: Measurements, dtype: torch.dtype) -> Overview:
        samples, deviation = Samples.of(measurements, dtype), to_planes(measurements.deviation)
        offset = first_offset(measurements, samples.sites)
        energy = measurements.psf.square().sum((2, 3), keepdim=True)
        sharpness = energy.log().mean(1, keepdim=True) * 0.5 + 0.7
        features, clarity = _describe(samples, deviation, samples.sites.take(offset_planes(offset)))
        features = [feature.to(dtype) for feature in features]
        half, shortness = samples.sites.write(features, *self.enter.tensors(dtype)), None
        gap = None
        if self.timing is not None:
            shares = _shortness(measurements)
            own = first_offset(_only(measurements, shares > _SHORTEST), samples.sites)
            disagreement = samples.misfit(samples.sites.take(offset_planes(own)).exp() - LOG_FLOOR)[
                0
            ]
            shortness, gap = to_planes(shares).to(dtype), (own - offset).to(dtype)
            cues = [shortness * features[0], shortness * features[2], 2 * disagreement.to(dtype)]
            half += samples.sites.write(cues, *self.timing.tensors(dtype))
        level = join([offset * 0.3 + 0.5, sharpness.expand_as(offset[:, :1])]).to(dtype)
        steering, correction = self.pyramid(half.relu_(), level, gap)
        return Overview(
            samples, steering, offset_planes(offset + correction), clarity.to(dtype), shortness
        )


class Pyramid(nn.Module):
    """From planes at 1/2 scale and the level at 1/4, to the steering and a change of offset.

    For motion, it also takes the `gap` to the offset that the shortest exposure alone would give.
    """

    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        fine, coarse = sizes.filters, sizes.context_width
        self.level = Conv(4, coarse, 1)
        self.down = nn.ModuleList(Conv(n, coarse, 2, stride=2) for n in (fine, coarse, coarse))
        self.inward, self.far, self.outward = (Residual(coarse) for _ in range(3))
        self.near = nn.Sequential(*(Residual(coarse) for _ in range(sizes.context_blocks)))
        self.leave = Conv(coarse, fine, 1)
        self.offset = Conv(coarse, 3, 1, gain=0.0)
        if sizes.timed:
            self.from_gap = Conv(3, coarse, gain=0.0, scale=2.0)
            self.gap_share = Conv(coarse, 1, 1, gain=0.0, scale=2.0)

    def forward(self, half: Tensor, level: Tensor, gap: Tensor | None) -> tuple[Tensor, Tensor]:
        quarter = self.down[0](half) + self.level(level)
        if gap is not None:
            quarter = quarter + self.from_gap(gap)
        eighth = self.inward(self.down[1](quarter))
        eighth = self.outward(eighth + doubled(self.far(self.down[2](eighth))))
        quarter = self.near(quarter + doubled(eighth))
        change = self.offset(quarter)
        if gap is not None:
            change = change.addcmul(gap, self.gap_share(quarter).tanh())
        return doubled(self.leave(quarter)).add_(half), change


def _only(measurements: Measurements, kept: Tensor) -> Measurements:
    flags = {name: getattr(measurements, name) & kept for name in ("present", "saturated", "dark")}
    return replace(measurements, **flags)


def _shortness(measurements: Measurements) -> Tensor:
    """The shortest exposure nearby over each sample's own, so that vignetting does not count."""
    speed = measurements.present / measurements.exposure.clamp_min(1e-9)
    fastest = F.max_pool2d(F.max_pool2d(speed.amax(1, keepdim=True), 4), 3, 1, 1)
    return speed / F.interpolate(fastest.clamp_min(1e-9), scale_factor=4.0)


def _describe(samples: Samples, deviation: Tensor, offset: Tensor) -> tuple[list[Tensor], Tensor]:
    """Each sample beside the offset, in terms that do not depend on the scene's units.

    A bound that the offset keeps leaves no misfit, so a clipped area shows nothing of the mask.
    """
    light = offset.exp()
    misfit, unit = samples.misfit(light - LOG_FLOOR)
    firmness = samples.unclipped * light / (unit + LOG_FLOOR)
    clipping = (samples.low + samples.high) / UNBOUNDED
    clarity = (offset - (deviation + 1e-9).log() + _LOG_TYPICAL_ERROR).clamp(-4, 2)
    clarity = clarity * samples.unclipped
    return [2 * misfit, firmness, clipping, clarity / 2], clarity
