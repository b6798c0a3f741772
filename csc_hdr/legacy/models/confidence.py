"""How much each sample counts in a stage's data step.

A dim sample is coarse and noisy beside a well-exposed one. It should count where the scene is
busy and the estimate still rough, and not where it would only add its noise.
"""

import math

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, unshuffle

_LOG_TYPICAL_ERROR = math.log(0.012)


def log_snr(measurements: Measurements, start: Tensor) -> Tensor:
    """Return each sample's log SNR, unshuffled and centred near zero. It is zero where clipped."""
    precision = (start - measurements.deviation.clamp_min(1e-30).log_()).add_(_LOG_TYPICAL_ERROR)
    return unshuffle(precision.clamp_min_(-3).clamp_max_(1.5).mul_(measurements.unclipped))


class Confidence(nn.Module):
    """A network for the samples' weights, from 0 to 2, by their log SNR and the hidden state."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_state = Conv(width, UNSHUFFLED_RGB, 1, gain=0.0)
        self.clarity_gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, log_snr: Tensor, state: Tensor | None = None) -> Tensor:
        logit = 0 if state is None else self.from_state(state).to(log_snr.dtype)
        return 2 * (logit + log_snr * self.clarity_gain).sigmoid()
