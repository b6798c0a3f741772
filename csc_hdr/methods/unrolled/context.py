"""One look at a capture, from which the stages start."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.kernels.fusion import join, rectified
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.sample_step import Samples
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, unshuffle, upsampled_cells
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.features import FEATURES, describe
from csc_hdr.methods.unrolled.motion import Motion, MotionFinder
from csc_hdr.methods.unrolled.offset import FirstOffset
from csc_hdr.methods.unrolled.pyramid import Pyramid


class Encoded(NamedTuple):
    samples: Samples
    hidden: Tensor
    offset: Tensor  # on all twelve planes
    log_snr: Tensor
    motion: Motion | None


class Context(nn.Module):
    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.enter = Conv(FEATURES * UNSHUFFLED_RGB, sizes.filters, gain=1.4)
        self.pyramid = Pyramid(sizes.filters, sizes.context_width, sizes.context_blocks)
        self.motion = MotionFinder(sizes.filters) if sizes.timed else None

    def forward(self, measurements: Measurements, dtype: torch.dtype) -> Encoded:
        samples, deviation = Samples.of(measurements, dtype), unshuffle(measurements.deviation)
        sampling, motion = samples.sampling, None
        if self.motion is None:
            offset = FirstOffset(measurements, sampling)()
        else:
            motion, agreement, hint, offset = self.motion(measurements, samples, deviation, dtype)
        features, log_snr = describe(samples, deviation, sampling.take_log(upsampled_cells(offset)))
        if motion is not None:
            features = [feature * agreement for feature in features]
        half = sampling.write(features, *self.enter.tensors(dtype), then=(rectified,))

        energy = measurements.psf.square().sum((2, 3), keepdim=True)
        sharpness = energy.log().mean(1, keepdim=True) * 0.5 + 0.7
        level = join([offset * 0.3 + 0.5, sharpness.expand_as(offset[:, :1])]).to(dtype)
        hidden, correction = self.pyramid(half if motion is None else half + hint, level)
        offset = upsampled_cells(offset + correction)
        return Encoded(samples, hidden, offset, log_snr, motion)
