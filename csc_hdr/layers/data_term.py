"""The camera's physics as the trained stages see it: log radiance, in 2×2 polyphase planes."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.camera.optics import pad_psf
from csc_hdr.layers.proximal import nearest_allowed

PLANES = 12
LOG_LIMITS = (-9.0, 14.0)


def to_planes(image: Tensor) -> Tensor:
    """(B, 3, H, W) to channels-last (B, 12, H/2, W/2), where a stride-2 filter has stride 1."""
    return F.pixel_unshuffle(image, 2).contiguous(memory_format=torch.channels_last)


def from_planes(planes: Tensor) -> Tensor:
    return F.pixel_shuffle(planes, 2).contiguous()


def polyphase_kernel(psf: Tensor) -> Tensor:
    """A (1, 1 or 3, h, w) PSF as the `conv2d` weight that blurs the planes."""
    reach = (max(psf.shape[-2:]) // 2 + 1) // 2
    padded = pad_psf(psf, 4 * reach + 3).expand(-1, 3, -1, -1)
    phase = torch.arange(2, device=psf.device)
    cell = torch.arange(-reach, reach + 1, device=psf.device)
    tap = phase[:, None, None] - phase[:, None] - 2 * cell + 2 * reach + 1  # out, in, cell
    blocks = padded[:, :, tap[:, None, :, None, :, None], tap[None, :, None, :, None, :]]
    colours = torch.eye(3, dtype=psf.dtype, device=psf.device)
    weight = torch.einsum("ncabdeij,cf->ncabfdeij", blocks, colours)
    return weight.reshape(-1, PLANES, 2 * reach + 1, 2 * reach + 1)


class Descent(NamedTuple):
    step: Tensor
    residual: Tensor
    support: Tensor  # how strongly the samples hold each pixel


class LogDataTerm:
    """The misfit of x = log(L + floor) to a capture. The PSF still acts on linear radiance."""

    def __init__(self, measurements: Measurements) -> None:
        psf = measurements.psf
        self.kernel = polyphase_kernel(psf)
        self.adjoint_kernel = polyphase_kernel(psf.flip(-2, -1))
        low, high = measurements.bounds()
        # The blur pads with zeros, so near a border it sees only part of the light.
        coverage = _blur(to_planes(torch.ones_like(low)), self.kernel).clamp_min(1e-3)
        self.low = (to_planes(low) + LOG_FLOOR) * coverage
        self.high = (to_planes(high) + LOG_FLOOR) * coverage
        self.slack = to_planes(measurements.deviation) * 4 + 1e-6
        self.unclipped = to_planes(measurements.unclipped.to(low.dtype))

    def descent(self, estimate: Tensor) -> Descent:
        """Move each pixel by a weighted mean of log y − log P·eˣ over the samples that it lights.

        The weights are the Jacobian of log P·eˣ. Dividing by their sum keeps a bright pixel, which
        lights many samples, from overshooting, and lets a dark one beside it move at all.
        The slack makes the logarithm linear, and the step short, where a sample is mostly noise.
        """
        radiance = estimate.clamp(*LOG_LIMITS).exp_()
        predicted = _blur(radiance, self.kernel).add_(1e-9)
        eased = predicted + self.slack
        wanted = nearest_allowed(predicted, self.low, self.high).add_(self.slack)
        residual = (wanted / eased).clamp_min_(0.02).log_()
        support = _blur(self.unclipped / eased, self.adjoint_kernel).mul_(radiance).add_(0.5)
        step = _blur(residual / predicted, self.adjoint_kernel).mul_(radiance).div_(support)
        return Descent(step, residual, support)


def _blur(planes: Tensor, kernel: Tensor) -> Tensor:
    return F.conv2d(planes, kernel, padding=kernel.shape[-1] // 2)
