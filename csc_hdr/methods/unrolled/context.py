"""One look at a capture, from which the stages start."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.planes import PLANES, join, to_planes
from csc_hdr.layers.sample_step import Samples
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.features import FEATURES, describe
from csc_hdr.methods.unrolled.motion import Motion, MotionFinder
from csc_hdr.methods.unrolled.offset import FirstOffset, offset_planes
from csc_hdr.methods.unrolled.pyramid import Pyramid


class Overview(NamedTuple):
    samples: Samples
    steering: Tensor
    offset: Tensor  # on all twelve planes
    clarity: Tensor
    motion: Motion | None


class Context(nn.Module):
    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.enter = Conv(FEATURES * PLANES, sizes.filters, gain=1.4)
        self.pyramid = Pyramid(sizes.filters, sizes.context_width, sizes.context_blocks)
        self.motion = MotionFinder(sizes.filters) if sizes.timed else None

    def forward(self, measurements: Measurements, dtype: torch.dtype) -> Overview:
        samples, deviation = Samples.of(measurements, dtype), to_planes(measurements.deviation)
        sites, motion = samples.sites, None
        if self.motion is None:
            offset = FirstOffset(measurements, sites)()
        else:
            motion, agreement, hint, offset = self.motion(measurements, samples, deviation, dtype)
        features, clarity = describe(samples, deviation, sites.take(offset_planes(offset)))
        features = [feature.to(dtype) for feature in features]
        if motion is not None:
            features = [feature * agreement for feature in features]
        half = sites.write(features, *self.enter.tensors(dtype)).relu_()

        energy = measurements.psf.square().sum((2, 3), keepdim=True)
        sharpness = energy.log().mean(1, keepdim=True) * 0.5 + 0.7
        level = join([offset * 0.3 + 0.5, sharpness.expand_as(offset[:, :1])]).to(dtype)
        steering, correction = self.pyramid(half if motion is None else half + hint, level)
        offset = offset_planes(offset + correction)
        return Overview(samples, steering, offset, clarity.to(dtype), motion)
