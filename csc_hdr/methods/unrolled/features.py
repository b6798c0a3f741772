"""What the networks see of a capture."""

import math

from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, UNBOUNDED
from csc_hdr.layers.sample_step import Samples

FEATURES = 4
_LOG_TYPICAL_ERROR = math.log(0.012)


def describe(samples: Samples, deviation: Tensor, offset: Tensor) -> tuple[list[Tensor], Tensor]:
    """Compute each sample's features beside the offset, free of the scene's units, and its log SNR.

    A bound that the offset keeps leaves no misfit, so a clipped area shows nothing of the mask.
    """
    light = offset.exp()
    misfit, unit = samples.misfit(light - LOG_FLOOR)
    sensitivity = samples.unclipped * light / (unit + LOG_FLOOR)
    clipping = (samples.low + samples.high) / UNBOUNDED
    log_snr = (offset - (deviation + 1e-9).log() + _LOG_TYPICAL_ERROR).clamp(-4, 2)
    log_snr = log_snr * samples.unclipped
    return [2 * misfit, sensitivity, clipping, log_snr / 2], log_snr
