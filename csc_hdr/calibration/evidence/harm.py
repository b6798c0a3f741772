"""What it would cost to reconstruct under one calibration, were another one true."""

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.held_out import quickly_solved
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.optics import blur, one_if_all_equal
from csc_hdr.core.tensors import percentile
from csc_hdr.metrics import pu21

_BLOCKS, _RIM = 40, 3


def harms(used: Blocks, rival: Blocks) -> bool:
    """Return whether the `used` calibration would add more error than the `rival` leaves.

    That is a loss of 3 dB at most. The rival's own error is found by photographing its result
    again, which has less fine detail than the scene, and so errs on the side of harm.
    """
    count = len(used.origins)
    chosen = np.linspace(0, count - 1, min(count, _BLOCKS)).round().astype(int)
    doubted, believed = (_with_one_psf(blocks[chosen].capture) for blocks in (used, rival))
    truth = quickly_solved(believed)
    own_error = _squared_error(quickly_solved(_photographed(truth, believed)), truth)
    return _squared_error(quickly_solved(doubted), truth) > own_error


def _with_one_psf(capture: Capture) -> Capture:
    return capture.with_(psf=one_if_all_equal(capture.psf))


def _photographed(radiance: Tensor, like: Capture) -> Capture:
    reading = like.response.decode(like.expected_image(blur(radiance, like.psf)))
    black, shot, read, white = map(
        like.at_samples, (like.black, like.shot_noise, like.read_noise, like.white)
    )
    deviation = (shot * (reading - black).clamp_min(0) + read**2).sqrt() * (reading < white)
    draw = torch.randn(reading.shape, generator=torch.Generator().manual_seed(0))
    image = like.response.encode((reading + deviation * draw).minimum(white).clamp_min(0))
    top = 2**like.bits - 1
    return like.with_(image=(image * top).round() / top)


def _squared_error(estimate: Tensor, truth: Tensor) -> float:
    """Compare in PU21, after one gain, since a scale of the whole does no harm."""
    rim = _RIM if min(truth.shape[2:]) > 4 * _RIM else 0
    inner = (..., slice(rim, truth.shape[2] - rim), slice(rim, truth.shape[3] - rim))
    estimate, truth = estimate[inner], truth[inner]
    lit = truth >= truth.median()
    gain = (truth[lit] / estimate.expand_as(truth)[lit].clamp_min(1e-30)).median()
    scale = pu21.WHITE / percentile(truth, 99.9).clamp_min(1e-30)
    return float(
        (pu21.encode(estimate * gain * scale) - pu21.encode(truth * scale)).square().mean()
    )
