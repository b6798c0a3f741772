"""All that stays fixed while the solver iterates on one capture."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from csc_hdr import kernels
from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.tensors import constant, mirror_pad, over_windows
from csc_hdr.kernels.fusion import is_fused, pointwise
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.layers.fill import log_rgb, quick_log_fill
from csc_hdr.layers.sample_step import intervals
from csc_hdr.layers.spectral import fft_friendly, kernel_spectra, power
from csc_hdr.methods.log_admm.dictionary import Dictionary, reach_of

_OPPONENT = ((1.0, 1, 1), (1, 0, -1), (1, -2, 1))  # brightness, and two differences of colours
_TYPICAL_ERROR = 0.012  # relative; a sample of this precision has a log SNR of zero
_LOG_SNR_LIMITS = (-4.0, 2.0)
_LEAST_MARGIN = 4
_LAMP_CONTRAST = 15.0  # beside a light so much brighter than its ground, a dip of 1 is allowed
_LEAST_DIP = 0.1  # in log radiance, beside the brightest lights
_MOST_RISE = 5.5  # eight stops, in log radiance


class LogProblem:
    """The samples of a capture in a channel for each filter, and the periodic grid around it.

    Attributes:
        low, high, weight: the interval that each sample allows, as `DataStep` takes it.
        to_opponent, to_rgb: colour matrices, for `mixed`.
        start: the first guess of x = log(radiance + LOG_FLOOR).
        log_density: of the usable samples around each pixel.
        log_noise: of their combined error.
    """

    def __init__(self, measurements: Measurements, filters: Tensor) -> None:
        cfa, samples = measurements.cfa, _with_expected_noise(measurements.lifted().by_filter())
        samples = samples if cfa else samples.as_rgb()
        self.saturation = samples.saturation
        self.shape, self.psf = samples.value.shape[2:], measurements.psf
        self.is_mosaic = cfa is not None
        self.shares = cfa.filter_shares(samples.value) if cfa and cfa.is_mixed else None
        self.is_grey = measurements.value.shape[1] == 1 and not self.is_mosaic
        self.is_blurred = self.psf.shape[-2:] != (1, 1)
        self.margin = max(_LEAST_MARGIN, reach_of(filters))
        height, width = (_grid_side(side + 2 * self.margin) for side in self.shape)
        self.size = (height, width)
        self.dictionary = Dictionary(filters, self.size)
        opponent = F.normalize(constant(_OPPONENT, samples.value.device, samples.value.dtype))
        self.to_opponent, self.to_rgb = (
            m[..., None, None].unbind() for m in (opponent.T, opponent)
        )

        flags = (samples.present, samples.dark, samples.saturated)
        self.low, self.high, self.knee_squared, self.unclipped = intervals(
            samples.value, samples.deviation, *flags
        )
        self.weight = self.low.new_ones(())  # a missing sample allows everything
        self.log_error = _log_error(samples.deviation)

        filled = quick_log_fill(samples)
        self.start = log_rgb(measurements, filled)
        usable, precision = map(self.to_primaries, _worth(filled, self.log_error, self.unclipped))
        self.log_density = (smoothed(usable, 5) + 0.05).log()
        self.mean_log_density = self.log_density.mean(1, keepdim=True)
        self.log_noise = -(smoothed(precision.mean(1, keepdim=True), 5) + 0.01).log()
        if self.is_blurred:
            spectrum = kernel_spectra(self.psf, self.size)
            self.psf_power = power(spectrum)
            # The PSF's phase alone: that moves the guess back from where the PSF shifted it.
            phase = spectrum.conj() * (1.02 / ((self.psf_power + 1e-12).sqrt() + 0.02))
            self.start = self.cropped(self.filtered(self.padded(self.start), phase))

    def to_filters(self, rgb: Tensor) -> Tensor:
        """Return what each filter passes of linear RGB."""
        return rgb if self.shares is None else torch.einsum("kc,bchw->bkhw", self.shares, rgb)

    def to_primaries(self, planes: Tensor) -> Tensor:
        """Apply the adjoint of `to_filters`."""
        return planes if self.shares is None else torch.einsum("kc,bkhw->bchw", self.shares, planes)

    def without_rings(self, estimate: Tensor) -> Tensor:
        """Bound the estimate around lamps. A lamp's glare hides how dark the pixels beside it are,
        so they can ring to black. The brighter the lamp, the less they may dip under the darkest
        first guess around them. Nothing bounds its clipped core from above, so that may rise only
        so far over its first guess."""
        estimate = estimate.minimum(self.start + _MOST_RISE)
        glare = max(self.psf.shape[-2:]) // 2
        ground, lamp = _least_near(self.start, glare + 3), -_least_near(-estimate, 2 * glare + 3)
        dip = _LEAST_DIP + (_LAMP_CONTRAST * (ground - lamp).clamp_max(0).exp()) ** 2
        return estimate.maximum(ground - dip)

    def light(self, estimate: Tensor) -> Tensor:
        """Convert log radiance back. It may be a little negative, where a loss needs a gradient."""
        return estimate.clamp(*LOG_LIMITS).exp() - LOG_FLOOR

    def picture(self, rgb: Tensor) -> Tensor:
        """Return linear RGB in the units and the channels of the measurements."""
        return (rgb.mean(1, keepdim=True) if self.is_grey else rgb) / self.saturation

    def padded(self, image: Tensor) -> Tensor:
        """Mirror an image out to the periodic grid."""
        if is_fused(image):
            return kernels.planes.mirrored(image, self.margin, self.size)
        bottom, right = (a - b - self.margin for a, b in zip(self.size, self.shape, strict=True))
        return mirror_pad(image, self.margin, bottom, self.margin, right)

    def cropped(self, image: Tensor) -> Tensor:
        return image.narrow(2, self.margin, self.shape[0]).narrow(3, self.margin, self.shape[1])

    def filtered(self, image: Tensor, gain: Tensor) -> Tensor:
        return irfft2(rfft2(image) * gain, self.size)


def mixed(image: Tensor, *columns: Tensor) -> Tensor:
    """Apply a colour matrix, given as three (3, 1, 1) columns."""
    first, second, third = image.split(1, 1)
    return (first * columns[0]).addcmul(second, columns[1]).addcmul(third, columns[2])


def log_snr(log_light: Tensor, log_error: Tensor) -> Tensor:
    return (log_light - log_error).clamp(*_LOG_SNR_LIMITS)


@pointwise
def _log_error(deviation: Tensor) -> Tensor:
    return (deviation / _TYPICAL_ERROR + 1e-7).log()


@pointwise
def _worth(log_light: Tensor, log_error: Tensor, unclipped: Tensor) -> tuple[Tensor, Tensor]:
    """Return how usable each sample is, from 0 to 1, and how precise."""
    own = log_snr(log_light, log_error)
    return unclipped * (own + 2).sigmoid(), unclipped * own.exp()


def _with_expected_noise(samples: Measurements) -> Measurements:
    """Raise the noise of samples that read low by chance. A sample's shot noise is worked out from
    its own reading, so one that reads low by chance passes for precise, and would leave a black
    dot. It gets the noise of the light around it."""
    planes = (samples.value, samples.deviation, samples.exposure, samples.present)
    sums = [smoothed(part, 5) for part in _weighted(*planes, samples.saturated)]
    return replace(samples, deviation=_at_least_expected(*planes, *sums))


@pointwise
def _weighted(
    value: Tensor, deviation: Tensor, exposure: Tensor, present: Tensor, saturated: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    weight = exposure * (present & ~saturated)
    return weight, weight * value, weight * exposure * deviation**2


@pointwise
def _at_least_expected(
    value: Tensor, deviation: Tensor, exposure: Tensor, present: Tensor, *sums: Tensor
) -> Tensor:
    light, variance = (part / (sums[0] + 1e-9) for part in sums[1:])
    variance = variance / exposure.clamp_min(1e-4) + 1e-14
    by_chance = 1 / (1 + ((light - value) ** 2 / (9 * variance)).clamp_max(1e4) ** 2)
    return deviation.maximum((0.5 * variance * by_chance * present + 1e-20).sqrt())


def _least_near(image: Tensor, reach: int) -> Tensor:
    return over_windows(mirror_pad(image, reach, reach, reach, reach), 2 * reach + 1, torch.minimum)


def _grid_side(least: int) -> int:
    """Choose the FFT's size. An export takes any size, so it cannot seek small prime factors."""
    return least if torch.compiler.is_exporting() else fft_friendly(least)


def smoothed(image: Tensor, side: int) -> Tensor:
    """Average over a window of 3 or 5 pixels, whose rim counts half. Beyond the border is zero."""
    if image.dtype == torch.float32 and is_fused(image):
        taps = image.new_tensor([0.5, *[1] * (side - 2), 0.5]) / (side - 1)
        return kernels.planes.correlate(image, taps.outer(taps), mirrors=False)
    for axis in (2, 3):
        length = image.shape[axis]
        wide = F.pad(image, (0, 0) * (3 - axis) + (side // 2,) * 2)
        pairs = wide.narrow(axis, 0, length + side - 2) + wide.narrow(axis, 1, length + side - 2)
        image = pairs.narrow(axis, 0, length)
        for shift in range(1, side - 1):
            image = image + pairs.narrow(axis, shift, length)
    return image / (2 * side - 2) ** 2
