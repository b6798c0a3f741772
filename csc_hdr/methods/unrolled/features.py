"""What the networks see of a capture."""

import math

from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, UNBOUNDED
from csc_hdr.kernels.fusion import pointwise
from csc_hdr.layers.sample_step import Samples, misfit

FEATURES = 4
_LOG_TYPICAL_ERROR = math.log(0.012)


def describe(samples: Samples, deviation: Tensor, offset: Tensor) -> tuple[list[Tensor], Tensor]:
    """Compute each sample's features beside the offset, free of the scene's units, and its log SNR.

    A bound that the offset keeps leaves no misfit, so a clipped area shows nothing of the mask.
    """
    *features, log_snr = _described(offset, deviation, *samples.scale)
    return features, log_snr


@pointwise
def _described(
    offset: Tensor,
    deviation: Tensor,
    low: Tensor,
    high: Tensor,
    knee_squared: Tensor,
    unclipped: Tensor,
) -> tuple[Tensor, ...]:
    light = offset.exp()
    residual, unit = misfit(light - LOG_FLOOR, low, high, knee_squared)
    sensitivity = unclipped * light / (unit + LOG_FLOOR)
    clipping = (low + high) / UNBOUNDED
    log_snr = (offset - (deviation + 1e-9).log() + _LOG_TYPICAL_ERROR).clamp(-4, 2) * unclipped
    features = (2 * residual, sensitivity, clipping, log_snr / 2, log_snr)
    return tuple(feature.to(unclipped.dtype) for feature in features)
