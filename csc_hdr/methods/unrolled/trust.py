"""How much each sample counts in a stage's data step.

A dim sample is coarse and noisy beside a well-exposed one. It should count where the scene is
busy and the estimate still rough, and not where it would only add its noise.
"""

import math

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.planes import PLANES, to_planes
from csc_hdr.methods.unrolled.convolutions import Conv
from csc_hdr.tensors import spare

_LOG_TYPICAL_ERROR = math.log(0.012)


def clarity(measurements: Measurements, start: Tensor) -> Tensor:
    """Planes of the log of each sample's relative precision, about zero; zero where clipped."""
    precision = (start - measurements.deviation.clamp_min(1e-30).log_()).add_(_LOG_TYPICAL_ERROR)
    return to_planes(precision.clamp_min_(-3).clamp_max_(1.5).mul_(measurements.unclipped))


class Trust(nn.Module):
    """Weights from 0 to 2, from the samples' clarity and the steering."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_state = Conv(width, PLANES, 1, gain=0.0)
        self.clarity_gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, clarity: Tensor, state: Tensor | None = None) -> Tensor:
        if state is None:
            score = clarity * self.clarity_gain
        else:
            steered = self.from_state(state).to(clarity.dtype)
            score = torch.addcmul(steered, clarity, self.clarity_gain, out=spare(steered))
        return torch.mul(score.sigmoid_(), 2, out=spare(score))
