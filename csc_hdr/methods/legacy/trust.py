"""How much each sample counts in a stage's data step.

A dim sample is coarse and noisy beside a well-exposed one. It should count where the scene is
busy and the estimate still rough, and not where it would only add its noise.
"""

import math

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.planes import PLANES, to_planes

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
        steered = 0 if state is None else self.from_state(state).to(clarity.dtype)
        return 2 * (steered + clarity * self.clarity_gain).sigmoid()
