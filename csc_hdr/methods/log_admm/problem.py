"""All that stays fixed while the solver iterates on one capture."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.fft import irfft2, rfft2

from csc_hdr.camera.measurements import LOG_FLOOR, UNBOUNDED, Measurements
from csc_hdr.core.tensors import constant, mirror_pad
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.layers.fill import log_rgb, quick_log_fill
from csc_hdr.layers.sample_step import knee_of, on_scale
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
        start: the first guess of x = log(radiance + LOG_FLOOR).
        log_density: of the usable samples around each pixel.
        log_noise: of their combined error.
    """

    weight = 1.0  # a missing sample allows everything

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
        self.opponent = F.normalize(constant(_OPPONENT, samples.value.device, samples.value.dtype))

        self.knee_squared = knee_of(samples.deviation)
        level, absent = on_scale(samples.value, self.knee_squared)[0], ~samples.present
        self.low = level.masked_fill(samples.dark | absent, -UNBOUNDED)
        self.high = level.masked_fill(samples.saturated | absent, UNBOUNDED)
        self.unclipped = samples.unclipped.to(level.dtype)
        self._log_error = (samples.deviation / _TYPICAL_ERROR + 1e-7).log()

        filled = quick_log_fill(samples)
        self.start, log_snr = log_rgb(measurements, filled), self.log_snr(filled)
        usable = self.to_primaries(self.unclipped * (log_snr + 2).sigmoid())
        self.log_density = (smoothed(usable, 5) + 0.05).log()
        precision = self.to_primaries(self.unclipped * log_snr.exp()).mean(1, keepdim=True)
        self.log_noise = -(smoothed(precision, 5) + 0.01).log()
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

    def log_snr(self, log_light: Tensor) -> Tensor:
        return (log_light - self._log_error).clamp(*_LOG_SNR_LIMITS)

    def on_scale(self, light: Tensor) -> tuple[Tensor, Tensor]:
        """Return light on each sample's own scale, and that scale's derivative by log light."""
        level, unit = on_scale(light - LOG_FLOOR, self.knee_squared)
        return level, light / (unit + LOG_FLOOR)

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
        bottom, right = (a - b - self.margin for a, b in zip(self.size, self.shape, strict=True))
        return mirror_pad(image, self.margin, bottom, self.margin, right)

    def cropped(self, image: Tensor) -> Tensor:
        return image.narrow(2, self.margin, self.shape[0]).narrow(3, self.margin, self.shape[1])

    def filtered(self, image: Tensor, gain: Tensor) -> Tensor:
        return irfft2(rfft2(image) * gain, self.size)

    def to_opponent(self, rgb: Tensor) -> Tensor:
        return (self.opponent @ rgb.flatten(2)).view(rgb.shape)

    def to_rgb(self, opponent: Tensor) -> Tensor:
        return (self.opponent.T @ opponent.flatten(2)).view(opponent.shape)


def _with_expected_noise(samples: Measurements) -> Measurements:
    """Raise the noise of samples that read low by chance. A sample's shot noise is worked out from
    its own reading, so one that reads low by chance passes for precise, and would leave a black
    dot. It gets the noise of the light around it."""
    weight = samples.exposure * (samples.present & ~samples.saturated)
    total = smoothed(weight, 5) + 1e-9
    light = smoothed(weight * samples.value, 5) / total
    variance = smoothed(weight * samples.exposure * samples.deviation**2, 5) / total
    variance = variance / samples.exposure.clamp_min(1e-4) + 1e-14
    by_chance = 1 / (1 + ((light - samples.value) ** 2 / (9 * variance)).clamp_max(1e4) ** 2)
    least = (0.5 * variance * by_chance * samples.present + 1e-20).sqrt()
    return replace(samples, deviation=samples.deviation.maximum(least))


def _least_near(image: Tensor, reach: int) -> Tensor:
    image = mirror_pad(image, reach, reach, reach, reach)
    for axis in (2, 3):
        covered = 1
        while shift := min(covered, 2 * reach + 1 - covered):
            length, covered = image.shape[axis] - shift, covered + shift
            image = image.narrow(axis, 0, length).minimum(image.narrow(axis, shift, length))
    return image


def _grid_side(least: int) -> int:
    """Choose the FFT's size. An export takes any size, so it cannot seek small prime factors."""
    return least if torch.compiler.is_exporting() else fft_friendly(least)


def smoothed(image: Tensor, side: int) -> Tensor:
    """Average over a window of 3 or 5 pixels, whose rim counts half. Beyond the border is zero."""
    for axis in (2, 3):
        length = image.shape[axis]
        wide = F.pad(image, (0, 0) * (3 - axis) + (side // 2,) * 2)
        pairs = wide.narrow(axis, 0, length + side - 2) + wide.narrow(axis, 1, length + side - 2)
        image = pairs.narrow(axis, 0, length)
        for shift in range(1, side - 1):
            image = image + pairs.narrow(axis, shift, length)
    return image / (2 * side - 2) ** 2
