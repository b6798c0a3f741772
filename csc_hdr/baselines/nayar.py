"""Nayar and Mitsunaga, "High dynamic range imaging: spatially varying pixel exposures", 2000."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.tensors import average_pool, mirror_pad
from csc_hdr.layers.fill import interpolate
from csc_hdr.methods.solver import Baseline
from csc_hdr.reconstructors.base import Reconstructor

# Cubic convolution from the four nearest points of a grid that is half a pixel off.
_CUBIC = (-1 / 16, 9 / 16, 9 / 16, -1 / 16)
_STEPS = 30
_MOST_NOISE = 0.05  # relative; a noisier sample is dropped
_RIDGE, _NOISE_RIDGE = 0.01, 25.0


class NayarMitsunaga(Reconstructor):
    """The baseline of Nayar and Mitsunaga (2000), which was made for a fixed 2×2 pattern.

    Saturated and noisy samples are dropped and the rest divided by their exposure. Values on an
    off-grid lattice are fitted so that their cubic interpolation meets those samples, and are then
    interpolated to every pixel. The fit is by conjugate gradients, in place of a pseudo-inverse
    per window, and stays near a plain interpolation where samples do not determine it.

    It takes the `options` of `CSCHDRReconstructor`, and is called as that is.

    Returns:
        When called, (B, C, H, W) radiance in the scene's units.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.baselines import NayarMitsunaga
        >>> NayarMitsunaga()(CodedCamera()(torch.rand(1, 3, 16, 16))).shape
        torch.Size([1, 3, 16, 16])
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(_CubicFit(), **options)


class _CubicFit(Baseline):
    def estimate(self, measurements: Measurements) -> Tensor:
        guess = interpolate(measurements, _MOST_NOISE / 4, curved=True)
        reliable = measurements.unclipped & (measurements.deviation < _MOST_NOISE * guess)
        # The normal equations of the least change to the guess that meets the samples.
        scale = average_pool(mirror_pad(guess, 2, 2, 2, 2), 2, stride=1) + 1e-6
        damping = _RIDGE * (guess + 1e-6) ** 2 + measurements.deviation**2 * _NOISE_RIDGE

        def spread(multipliers: Tensor) -> Tensor:
            return _cubic(scale**2 * _cubic(F.pad(multipliers, (3, 3, 3, 3))))

        residual = (measurements.value - guess) * reliable
        multipliers, direction = torch.zeros_like(guess), torch.zeros_like(guess)
        diagonal = _cubic(scale**2, power=2) + damping
        energy = torch.ones_like(guess[..., :1, :1])
        for _ in range(_STEPS):
            preconditioned = residual / diagonal
            previous, energy = energy, _dot(residual, preconditioned)
            direction = preconditioned + energy / previous * direction
            response = (spread(direction) + damping * direction) * reliable
            step = energy / _dot(direction, response)
            multipliers, residual = multipliers + step * direction, residual - step * response
        return (guess + spread(multipliers)).clamp_min(0)


def _cubic(image: Tensor, power: int = 1) -> Tensor:
    """Interpolate cubically, half a pixel off the grid. Each axis gets three pixels shorter."""
    for dim in (-2, -1):
        length = image.shape[dim] - 3
        image = torch.stack(
            [tap**power * image.narrow(dim, i, length) for i, tap in enumerate(_CUBIC)]
        ).sum(0)
    return image


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True) + 1e-30
