"""How much each sample counts in a stage's data step.

A dim sample is coarse and noisy beside a well-exposed one. It should count where the scene is
busy and the estimate still rough, and not where it would only add its noise.
"""

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.planes import PLANES, to_planes
from csc_hdr.methods.unrolled.convolutions import Conv

_TYPICAL_ERROR = 0.012


def clarity(measurements: Measurements, start: Tensor) -> Tensor:
    """Planes of the log of each sample's relative precision, about zero; zero where clipped."""
    error = (measurements.deviation / (start.exp() * _TYPICAL_ERROR)).clamp_min(1e-3)
    return to_planes(error.log().neg_().clamp(-3, 1.5) * measurements.unclipped)


class Trust(nn.Module):
    """Weights from 0 to 2, from the samples' clarity and the steering."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_state = Conv(width, PLANES, 1, gain=0.0)
        self.clarity_gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, clarity: Tensor, state: Tensor | None = None) -> Tensor:
        if state is None:
            return 2 * (clarity * self.clarity_gain).sigmoid_()
        steered = self.from_state(state).to(clarity.dtype)
        return 2 * torch.addcmul(steered, clarity, self.clarity_gain).sigmoid_()
