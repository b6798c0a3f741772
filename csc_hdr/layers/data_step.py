"""The camera's part of an iteration: pull the estimate towards what was measured."""

from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import LOG_FLOOR, Measurements, measure
from csc_hdr.errors import InputError
from csc_hdr.layers.planes import polyphase_kernel, to_planes
from csc_hdr.tensors import STRIP_ELEMENTS, is_plain_inference, spare

if TYPE_CHECKING:
    from csc_hdr.layers.problem import Problem

LOG_LIMITS = (-9.0, 14.0)


class DataStep(nn.Module):
    """argmin_u  weight/2 · distance(u, [low, high])² + ρ/2 (u − prediction)², pixel by pixel.

    The prediction is (B, C, H, W) blurred radiance on the problem's grid. A clipped sample allows a
    half-line, so it pushes one way only.
    """

    def forward(self, prediction: Tensor, problem: "Problem", rho: Tensor | float) -> Tensor:
        allowed = _nearest(prediction, problem.low, problem.high)
        return torch.lerp(prediction, allowed, problem.weight / (problem.weight + rho))


class LogSamples(NamedTuple):
    """What `LogDataStep` needs of a capture, as planes."""

    kernel: Tensor
    adjoint_kernel: Tensor
    low: Tensor
    high: Tensor
    slack: Tensor
    unclipped: Tensor


class Descent(NamedTuple):
    step: Tensor
    residual: Tensor
    support: Tensor  # how strongly the samples hold each pixel


class LogDataStep(nn.Module):
    """A descent step on the misfit of x = log(L + 0.001), as (B, 12, H/2, W/2) planes.

    L is in units in which the most exposed pixels saturate at 1. The PSF still acts on linear
    radiance. The call gives the `step`, the log `residual` of each sample, and the `support`.
    """

    @staticmethod
    def prepare(capture: Capture | Measurements) -> LogSamples:
        """The samples of a capture with even sides and one PSF for its whole batch."""
        samples = (measure(capture) if isinstance(capture, Capture) else capture).as_rgb()
        if samples.psf.shape[0] > 1 or any(side % 2 for side in samples.value.shape[2:]):
            raise InputError("the log data step needs even sides, and one PSF for the batch")
        kernel, adjoint = polyphase_kernel(samples.psf), polyphase_kernel(samples.psf.flip(2, 3))
        low, high = (to_planes(bound.add_(LOG_FLOOR)) for bound in samples.bounds())
        coverage = _coverage(kernel, *low.shape[2:])
        low, high = (torch.mul(bound, coverage, out=spare(bound)) for bound in (low, high))
        slack = (to_planes(samples.deviation) * 4).add_(1e-6)
        unclipped = to_planes(samples.unclipped).to(low.dtype)
        return LogSamples(kernel, adjoint, low, high, slack, unclipped)

    def forward(
        self, estimate: Tensor, samples: LogSamples, weights: Tensor | None = None
    ) -> Descent:
        """Move each pixel by a weighted mean of log y − log P·eˣ over the samples that it lights.

        The mean's weights are the Jacobian of log P·eˣ, times any `weights` for the samples.
        Dividing by their sum keeps a bright pixel, which lights many samples, from overshooting,
        and lets a dark one beside it move at all.
        The slack makes the logarithm linear, and the step short, where a sample is mostly noise.
        """
        in_strips = is_plain_inference() and estimate.device.type == "cpu"
        if not in_strips or estimate.numel() < 2 * STRIP_ELEMENTS:
            return _descend(estimate, samples, weights)
        # A CPU is bound by its memory here, so it takes strips that stay in the cache.
        halo = samples.kernel.shape[-1] - 1
        rows = max(8 * halo, 1, STRIP_ELEMENTS // estimate[:, :, 0].numel())
        trust = None if weights is None else weights.expand_as(estimate)
        whole = Descent(*(torch.empty_like(estimate) for _ in Descent._fields))
        for top in range(0, estimate.shape[2], rows):
            above = min(top, halo)
            wide = (..., slice(top - above, top + rows + halo), slice(None))
            own = LogSamples(*samples[:2], *(planes[wide] for planes in samples[2:]))
            parts = _descend(estimate[wide], own, None if trust is None else trust[wide])
            for result, part in zip(whole, parts, strict=True):
                result[:, :, top : top + rows] = part[:, :, above : above + rows]
        return whole


def _descend(estimate: Tensor, samples: LogSamples, weights: Tensor | None) -> Descent:
    radiance = estimate.clamp(*LOG_LIMITS).exp_()
    predicted = _blur(radiance, samples.kernel).add_(1e-9)
    eased = predicted + samples.slack
    wanted = _nearest(predicted, samples.low, samples.high).add_(samples.slack)
    residual = torch.div(wanted, eased, out=spare(wanted)).clamp_min_(0.02).log_()
    hold = torch.div(samples.unclipped, eased, out=spare(eased))
    pull = torch.div(residual, predicted, out=spare(predicted))
    if weights is not None:
        hold, pull = (torch.mul(part, weights, out=spare(part)) for part in (hold, pull))
    support = _blur(hold, samples.adjoint_kernel).mul_(radiance).add_(0.5)
    step = _blur(pull, samples.adjoint_kernel).mul_(radiance).div_(support)
    return Descent(step, residual, support)


def _nearest(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    if torch.is_grad_enabled():  # in PyTorch 2.9, `clamp` loses the gradient of equal bounds
        return values.maximum(low).minimum(high)
    return torch.clamp(values, low, high)


def _blur(planes: Tensor, kernel: Tensor) -> Tensor:
    return F.conv2d(planes, kernel, padding=kernel.shape[-1] // 2)


def _coverage(kernel: Tensor, height: int, width: int) -> Tensor:
    """The blur pads with zeros, so near a border it sees only part of the light."""
    reach = kernel.shape[-1] // 2
    size = [min(side, 2 * reach + 1) for side in (height, width)]
    coverage = _blur(kernel.new_ones(1, kernel.shape[1], *size), kernel).clamp_min(1e-3)
    coverage = coverage.permute(0, 2, 3, 1)
    for axis, side, small in ((2, width, size[1]), (1, height, size[0])):
        position = torch.arange(side, device=kernel.device)
        nearest = position.clamp_max(reach).maximum(position - (side - small))
        coverage = coverage.index_select(axis, nearest)
    return coverage.permute(0, 3, 1, 2)
