"""The data step of the trained stages, on the samples that a sensor has."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import LOG_FLOOR, UNBOUNDED, Measurements, measure
from csc_hdr.core.errors import InputError
from csc_hdr.kernels.fusion import pointwise
from csc_hdr.layers.data_step import LOG_LIMITS, Descent
from csc_hdr.layers.sampling import Sampling, sampling_of
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, polyphase_kernel, unshuffle

_LINEAR_UP_TO = 5.0  # deviations of a sample's noise
_LARGEST_MISFIT = 4.0


@dataclass
class Samples:
    """A capture's samples, on the pixel-unshuffled channels that its sensor records.

    Light is compared on each sample's own scale, asinh(light / knee). That is logarithmic where the
    sample is good, and linear where it is mostly noise, so that noise averages out without bias.
    """

    sampling: Sampling
    low: Tensor  # the interval that each sample allows, on its scale
    high: Tensor
    knee_squared: Tensor
    unclipped: Tensor  # in the precision of the steps
    blur: tuple[Tensor, Tensor] | None  # the kernels of P and Pᵀ, if there is a PSF
    border_gain: Tensor  # makes up for the light that the blur misses at a border

    @classmethod
    def of(cls, measurements: Measurements, dtype: torch.dtype = torch.float32) -> "Samples":
        """Gather the samples of a mosaic, or of RGB. The sides must be even."""
        value, deviation = unshuffle(measurements.value), unshuffle(measurements.deviation)
        flags = (measurements.present, measurements.dark, measurements.saturated)
        low, high, knee_squared, unclipped = intervals(value, deviation, *map(unshuffle, flags))
        sampling, blur = sampling_of(measurements.cfa, value), blur_kernels(measurements.psf)
        border_gain = value.new_ones(())
        if blur:
            even_light = value.new_ones(len(measurements.psf), *value.shape[2:], UNSHUFFLED_RGB)
            border_gain = 1 / sampling.read(even_light.permute(0, 3, 1, 2), blur[0]).clamp_min(1e-3)
        return cls(sampling, low, high, knee_squared, unclipped.to(dtype), blur, border_gain)

    @property
    def reached(self) -> Sampling:
        """The sampling of the channels whose light reaches the samples: all, if they mix."""
        return Sampling() if self.mixes else self.sampling

    @property
    def mixes(self) -> bool:
        """Whether a sample sees several values of the estimate, by a PSF or by its filter."""
        return self.blur is not None or self.sampling.is_mixed

    def predict(self, light: Tensor) -> Tensor:
        """Return what the samples would read of the light that reaches them."""
        if self.blur:
            return self.sampling.read(light, self.blur[0]) * self.border_gain
        return self.sampling.take(light) if self.mixes else light

    def carry_back(self, values: Tensor) -> Tensor:
        """Apply the adjoint of `predict` to a value for each sample, where they mix."""
        if self.blur:
            return self.sampling.write([values], self.blur[1].to(values.dtype))
        return self.sampling.spread(values)

    @property
    def scale(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `intervals` gave: `low`, `high`, `knee_squared` and `unclipped`."""
        return self.low, self.high, self.knee_squared, self.unclipped


@pointwise
def intervals(
    value: Tensor, deviation: Tensor, present: Tensor, dark: Tensor, saturated: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the ends of what each sample allows, on its scale; the square of the light up to which
    that scale is linear; and 1 where the sample is not clipped."""
    knee_squared = (_LINEAR_UP_TO * deviation) ** 2 + LOG_FLOOR**2
    level, absent = on_scale(value, knee_squared)[0], ~present
    below, above = ((flag | absent).to(value.dtype) for flag in (dark, saturated))
    low, high = level.sub(below, alpha=UNBOUNDED), level.add(above, alpha=UNBOUNDED)
    return low, high, knee_squared, 1 - below.maximum(above)


def on_scale(light: Tensor, knee_squared: Tensor) -> tuple[Tensor, Tensor]:
    """Return asinh(light / knee) but for a constant, and the light that makes one unit of it."""
    root = knee_squared.addcmul(light, light).sqrt_()
    return (light + root).clamp_min_(1e-9).log_(), root


def misfit(light: Tensor, low: Tensor, high: Tensor, knee_squared: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far each sample is from a prediction, and the light that makes one unit of it."""
    level, unit = on_scale(light, knee_squared)
    gap = level.maximum(low).minimum(high).sub_(level)
    return gap.clamp_(-_LARGEST_MISFIT, _LARGEST_MISFIT), unit


def blur_kernels(psf: Tensor) -> tuple[Tensor, Tensor] | None:
    if psf.shape[-2:] == (1, 1):
        return None
    kernels = (polyphase_kernel(kernel) for kernel in (psf, psf.flip(2, 3)))
    blur, adjoint = (k if len(psf) == 1 else k.unflatten(0, (len(psf), -1)) for k in kernels)
    return blur, adjoint


class SampleStep(nn.Module):
    """The data step of the trained stages, which works only on the samples that a sensor has.

    It is called as `LogDataStep` is, in the same units, and does no work on a mosaic's missing
    colours. It compares light as asinh(light / knee), so that noise in shadows leaves no bias. A
    mosaic has four channels of samples, (B, 4, H/2, W/2), in the order of `pixel_unshuffle`.

    Returns:
        When called, the `step` and the `support` in the estimate's shape, and the `residual` of
        each sample.

    Raises:
        InputError: from `prepare`, for odd sides.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import SampleStep
        >>> samples = SampleStep.prepare(CodedCamera(bayer="RGGB")(torch.rand(1, 3, 16, 16)))
        >>> step, residual, _ = SampleStep()(torch.zeros(1, 12, 8, 8), samples)
        >>> step.shape[1], residual.shape[1]
        (12, 4)
    """

    @staticmethod
    def prepare(capture: Capture) -> Samples:
        """Gather the samples of a capture, for any number of calls."""
        if any(side % 2 for side in capture.shape[2:]):
            raise InputError("the sample step needs even sides")
        measured = measure(capture)
        return Samples.of(measured if capture.cfa else measured.as_rgb(), capture.dtype)

    def forward(self, estimate: Tensor, samples: Samples, weights: Tensor | None = None) -> Descent:
        """Return the step for twelve channels of log radiance."""
        reached = samples.reached
        weights = torch.ones_like(samples.unclipped) if weights is None else weights
        step, residual, support = self.sampled(reached.take(estimate), samples, weights)
        return Descent(reached.spread(step), residual, reached.spread(support - 0.5) + 0.5)

    def sampled(self, estimate: Tensor, samples: Samples, confidence: Tensor) -> Descent:
        """Return the step for only those channels whose light reaches a sample."""
        light = light_of(estimate)
        predicted = samples.predict(light)
        residual, gradient, curvature = _compared(predicted, confidence, *samples.scale)
        light = light.to(confidence.dtype)
        if samples.mixes:
            gradient = gradient / (predicted.to(confidence.dtype) + 1e-9)
            gradient = samples.carry_back(gradient) * light
            curvature = samples.carry_back(curvature)
        step, support = _preconditioned(gradient, curvature, light)
        return Descent(step, residual, support)


@pointwise
def light_of(estimate: Tensor) -> Tensor:
    """Convert log radiance to light with its floor."""
    return estimate.clamp(*LOG_LIMITS).exp_()


@pointwise
def _compared(
    predicted: Tensor,
    confidence: Tensor,
    low: Tensor,
    high: Tensor,
    knee_squared: Tensor,
    unclipped: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each sample's residual, and its part of the gradient and of the curvature."""
    residual, unit = misfit(predicted - LOG_FLOOR, low, high, knee_squared)
    # Only the comparison needs full precision.
    residual, unit = residual.to(confidence.dtype), unit.to(confidence.dtype)
    return residual, residual * confidence, unclipped * confidence / (unit + LOG_FLOOR)


@pointwise
def _preconditioned(gradient: Tensor, curvature: Tensor, light: Tensor) -> tuple[Tensor, Tensor]:
    support = (curvature * light).add_(0.5)
    return gradient / support, support
