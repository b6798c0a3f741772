"""The camera's part of an iteration: move the estimate towards what was measured."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import LOG_FLOOR, Measurements, measure
from csc_hdr.core.errors import InputError
from csc_hdr.kernels.fusion import pointwise
from csc_hdr.layers.unshuffled import convolve, polyphase_kernel, unshuffle

LOG_LIMITS = (-9.0, 21.0)


class Intervals(Protocol):
    """What `DataStep` needs of a problem."""

    low: Tensor
    high: Tensor
    weight: Any


class DataStep(nn.Module):
    """The proximal step of the data term, which moves each prediction towards its sample.

    It solves argmin_u weight/2 · distance(u, [low, high])² + ρ/2 (u − prediction)², pixel by pixel.
    A clipped sample allows a half-line, so it pushes one way only. Call it with (B, C, H, W)
    blurred radiance on the problem's grid, the `Problem`, and ρ.

    Returns:
        When called, u in the prediction's shape.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import DataStep, FilterBank, Problem
        >>> problem = Problem.of(CodedCamera()(torch.rand(1, 3, 16, 16)), FilterBank.random(4, 3))
        >>> DataStep()(problem.start, problem, 1.0).shape
        torch.Size([1, 3, 32, 32])
    """

    def forward(self, prediction: Tensor, problem: Intervals, rho: Tensor | float) -> Tensor:
        return _towards(prediction, problem.low, problem.high, problem.weight, rho)


@pointwise
def _towards(prediction: Tensor, low: Tensor, high: Tensor, weight: Any, rho: Any) -> Tensor:
    return prediction.lerp(_nearest(prediction, low, high), weight / (weight + rho))


class LogSamples(NamedTuple):
    """What `LogDataStep` needs of a capture, as pixel-unshuffled channels."""

    kernel: Tensor
    adjoint_kernel: Tensor
    low: Tensor
    high: Tensor
    slack: Tensor
    unclipped: Tensor


class Descent(NamedTuple):
    step: Tensor
    residual: Tensor
    support: Tensor  # the diagonal preconditioner: how well the samples determine each pixel


class LogDataStep(nn.Module):
    """A preconditioned gradient step on the misfit of log radiance, x = log(L + 0.001).

    L is in units in which the most exposed pixels saturate at 1, and the PSF still acts on it in
    linear light. Call it with x as pixel-unshuffled channels, (B, 12, H/2, W/2); with what
    `prepare` gives; and, if you like, with a weight for each sample.

    Returns:
        When called, the `step` to add to x, each sample's log `residual`, and the `support`,
        which is the preconditioner. All have the shape of x.

    Raises:
        InputError: from `prepare`, for odd sides or a batch with several PSFs.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import LogDataStep
        >>> samples = LogDataStep.prepare(CodedCamera()(torch.rand(1, 3, 16, 16)))
        >>> LogDataStep()(torch.zeros(1, 12, 8, 8), samples).step.shape
        torch.Size([1, 12, 8, 8])
    """

    @staticmethod
    def prepare(capture: Capture | Measurements) -> LogSamples:
        """Gather the samples of a capture that has even sides, and one PSF for its whole batch."""
        measured = measure(capture) if isinstance(capture, Capture) else capture
        samples = measured.in_primaries().as_rgb()
        if samples.psf.shape[0] > 1 or any(side % 2 for side in samples.value.shape[2:]):
            raise InputError("the log data step needs even sides, and one PSF for the batch")
        kernel, adjoint = polyphase_kernel(samples.psf), polyphase_kernel(samples.psf.flip(2, 3))
        low, high = (unshuffle(bound.add_(LOG_FLOOR)) for bound in samples.bounds())
        coverage = _coverage(kernel, *low.shape[2:])
        low, high = low * coverage, high * coverage
        slack = (unshuffle(samples.deviation) * 4).add_(1e-6)
        unclipped = unshuffle(samples.unclipped).to(low.dtype)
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
        radiance = estimate.clamp(*LOG_LIMITS).exp()
        predicted = convolve(radiance, samples.kernel) + 1e-9
        damped = predicted + samples.slack
        wanted = _nearest(predicted, samples.low, samples.high) + samples.slack
        residual = (wanted / damped).clamp_min(0.02).log()
        preconditioner, gradient = samples.unclipped / damped, residual / predicted
        if weights is not None:
            preconditioner, gradient = preconditioner * weights, gradient * weights
        support = convolve(preconditioner, samples.adjoint_kernel) * radiance + 0.5
        step = convolve(gradient, samples.adjoint_kernel) * radiance / support
        return Descent(step, residual, support)


def _nearest(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return values.maximum(low).minimum(high)  # `clamp` can lose the gradient of equal bounds


def _coverage(kernel: Tensor, height: int, width: int) -> Tensor:
    """Return the share of the light that the blur sees, which near a border is less than 1."""
    reach = kernel.shape[-1] // 2
    size = [min(side, 2 * reach + 1) for side in (height, width)]
    coverage = convolve(kernel.new_ones(1, kernel.shape[1], *size), kernel).clamp_min(1e-3)
    coverage = coverage.permute(0, 2, 3, 1)
    for axis, side, small in ((2, width, size[1]), (1, height, size[0])):
        position = torch.arange(side, device=kernel.device)
        nearest = position.clamp_max(reach).maximum(position - (side - small))
        coverage = coverage.index_select(axis, nearest)
    return coverage.permute(0, 3, 1, 2)
