"""Giving a result back some of the sensor's own grain."""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import gaussian_blur, mirror_pad

_REACH = 6  # pixels
_AREA = 2.5  # σ in pixels, over which the grain's strength is even
_STAND_INS = ((2, 3), (3, -5), (-5, 2), (-1, -6))  # rows and columns
_STRONGEST = 0.4  # of the brightness, so that black seldom cuts the grain off


def check_denoise(denoise: float) -> None:
    if not 0 <= denoise <= 1:
        raise InputError(f"`denoise` is from 0 to 1, not {denoise}")


def with_grain(radiance: Tensor, samples: Measurements, denoise: float) -> Tensor:
    """Add 1 − `denoise` of the noise that a solver removed, to the brightness alone.

    Each sample's residual is that noise, but it is far stronger under the dark parts of the mask.
    So all residuals are brought to one strength, which is that of the light around them.
    """
    if denoise == 1:
        return radiance
    light = samples.predicted(radiance)
    valid = samples.unclipped.to(light.dtype)
    deviation = samples.deviation + 1e-12
    residual = ((samples.value - light) / deviation).clamp(-3, 3) * valid

    weight = samples.exposure**2 * valid
    sums = [weight * deviation, weight * residual**2, weight]
    sums = [gaussian_blur(part.sum(1, keepdim=True), _AREA) for part in sums]
    removed = (sums[1] / (sums[2] + 1e-20)).clamp_max(1)
    noise = sums[0] / (sums[2] + 1e-20) * (removed + 1e-12).sqrt()
    brightness = gaussian_blur(radiance.mean(1, keepdim=True), 1.0)
    contrast = noise / (brightness**2 + (noise / _STRONGEST) ** 2 + 1e-30).sqrt()

    grain = _filled(_evened(residual, valid, samples.exposure), valid)
    grain = grain.sum(1, keepdim=True) / grain.shape[1] ** 0.5
    return radiance * (1 + (1 - denoise) * contrast * grain).clamp_min(0)


def _evened(residual: Tensor, valid: Tensor, exposure: Tensor) -> Tensor:
    """Scale each residual by the RMS of those near it that have about its exposure."""
    stops = (exposure + 1e-9).log2()
    planes = [F.pad(plane, (_REACH,) * 4) for plane in (residual**2, valid, stops)]
    total, count = torch.zeros_like(residual), torch.zeros_like(residual)
    for shift in product(range(-4, 5, 2), repeat=2):
        square, counts, other = (_shifted(plane, *shift) for plane in planes)
        alike = counts * ((other - stops).abs() < 0.5)
        total, count = total + alike * square, count + alike
    return residual * ((count + 1e-6) / (total + 1e-6)).sqrt()


def _filled(grain: Tensor, valid: Tensor) -> Tensor:
    """Give each clipped or missing sample the grain of another nearby."""
    others, counts = (mirror_pad(plane, *(_REACH,) * 4) for plane in (grain, valid))
    for index, shift in enumerate(_STAND_INS):
        taken = (1 - valid) * _shifted(counts, *shift)
        grain = grain + (-1) ** index * taken * _shifted(others, *shift)
        valid = valid + taken
    return grain


def _shifted(padded: Tensor, rows: int, columns: int) -> Tensor:
    height, width = (side - 2 * _REACH for side in padded.shape[2:])
    return padded.narrow(2, _REACH + rows, height).narrow(3, _REACH + columns, width)
