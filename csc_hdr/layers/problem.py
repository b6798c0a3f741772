"""One instance of Eq. 11 on a periodic grid: all that stays fixed while ADMM iterates."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.layers.fill import START_NOISE_TOLERANCE, interpolate
from csc_hdr.layers.filter_bank import FilterBank, check_filters
from csc_hdr.layers.spectral import fft_friendly, gradient_energy, kernel_spectra, power
from csc_hdr.layers.state import ADMMState

_BRIGHTNESS_FLOOR, _BRIGHTNESS_BLUR, _DATA_WEIGHT = 0.009, 2.5, 7.5e-4


class Problem:
    """One instance of Eq. 11 of Serrano et al. (2016), on a periodic grid. Make it with `of`.

    Args:
        filters: (K, h, w); or None, if the unknown is the image itself.
        psf: (·, 1 or C, h, w), or None.
        low: (B, C, H, W), the lower end of the interval that each sample allows.
        high: its upper end.
        weight: of each sample's squared distance from its interval; zero for no sample.
        start: (B, C, H, W), the first guess.
        level: the local brightness, to which β is relative; by default 1.
        filters_at_once: how many filters' spectra to hold in one tensor; by default all.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import FilterBank, Problem
        >>> problem = Problem.of(CodedCamera()(torch.rand(1, 3, 16, 16)), FilterBank.random(4, 3))
        >>> problem.size  # with the mirrored margin
        (32, 32)
    """

    def __init__(
        self,
        filters: Tensor | None,
        psf: Tensor | None,
        *,
        low: Tensor,
        high: Tensor,
        weight: Tensor,
        start: Tensor,
        level: Tensor | None = None,
        filters_at_once: int | None = None,
    ) -> None:
        self.size = (start.shape[-2], start.shape[-1])
        self.low, self.high, self.weight, self.start = low, high, weight, start
        self.level = start.new_ones(1, 1, 1, 1) if level is None else level
        self.window = (..., slice(None), slice(None))
        self.unit: Tensor | float = 1.0

        impulse = start.new_ones(1, 1, 1)
        self.has_bank = filters is not None
        filters = impulse if filters is None else filters.to(start.dtype)
        chunks = filters.split(filters_at_once or len(filters))
        self.filters = [kernel_spectra(chunk, self.size) for chunk in chunks]
        self.filter_power = sum(power(chunk).sum(0) for chunk in self.filters)
        self.psf = kernel_spectra(impulse if psf is None else psf, self.size)
        self.gradient_energy = gradient_energy(self.size, start)

    @classmethod
    def of(
        cls, capture: Capture, bank: FilterBank | Tensor | None = None, *, margin: int = 8
    ) -> "Problem":
        """Pose the problem for a capture, as the `admm` method does.

        Args:
            capture: it is scaled so that its most exposed pixels saturate at 1.
            bank: the filters. With none, the unknown is the image itself.
            margin: the fewest pixels by which to mirror the capture out.

        Raises:
            InputError: if it is given no `Capture`, or filters that are not (K, h, w).
        """
        if not isinstance(capture, Capture):
            raise InputError(f"expected a Capture, not {type(capture).__name__}")
        capture = capture.to(torch.promote_types(capture.dtype, torch.float32))
        filters = bank.weight if isinstance(bank, FilterBank) else bank
        if filters is not None:
            check_filters(filters)
        samples, window = on_periodic_grid(measure(capture).in_primaries(), filters, margin)
        problem = cls.relative(samples, filters)
        problem.window, problem.unit = window, radiance_unit(capture, peak_exposure(capture))
        return problem

    @classmethod
    def relative(
        cls, samples: Measurements, filters: Tensor | None, filters_at_once: int | None = None
    ) -> "Problem":
        """Pose the problem relative to the local brightness, so that shadows converge as fast as
        highlights, and are fitted as closely."""
        guess, (low, high) = interpolate(samples, START_NOISE_TOLERANCE), samples.bounds()
        level = gaussian_blur((guess + _BRIGHTNESS_FLOOR).log(), _BRIGHTNESS_BLUR).exp()
        weight = _DATA_WEIGHT * samples.present / ((samples.deviation / level) ** 2 + 1e-6)
        return cls(
            filters,
            samples.psf,
            low=low,
            high=high,
            weight=weight,
            start=guess,
            level=level,
            filters_at_once=filters_at_once,
        )

    def analyse(self, spectrum: Tensor) -> Tensor:
        """Apply Dᵀ to an image's spectrum, for (B, C, K, H, W) maps."""
        products = [chunk.conj() * spectrum[:, :, None] for chunk in self.filters]
        return irfft2(torch.cat(products, 2), s=self.size)

    def synthesise(self, maps: Tensor) -> Tensor:
        """Apply D to maps, for an image's spectrum."""
        parts = zip(self.filters, maps.split(len(self.filters[0]), 2), strict=True)
        return sum((chunk * rfft2(part)).sum(2) for chunk, part in parts)  # type: ignore[return-value]

    def radiance(self, state: ADMMState) -> Tensor:
        """Return a state's (B, C, H, W) image Dw + o, at the capture's size, in scene units."""
        image = irfft2(state.offset + self.synthesise(state.maps), s=self.size)
        return image[self.window].clamp_min(0) * self.unit


def on_periodic_grid(
    samples: Measurements, filters: Tensor | None, margin: int
) -> tuple[Measurements, tuple]:
    """Mirror samples out so that no blurred filter wraps round. Also return the image's window."""
    height, width = samples.value.shape[-2:]
    top, left = (
        max(margin, (0 if filters is None else filters.shape[axis]) + samples.psf.shape[axis] // 2)
        for axis in (-2, -1)
    )
    bottom = fft_friendly(height + 2 * top) - height - top
    right = fft_friendly(width + 2 * left) - width - left
    window = (..., slice(top, top + height), slice(left, left + width))
    return samples.mirrored(top, bottom, left, right), window
