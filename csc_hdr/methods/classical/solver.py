"""Eq. 11 for a capture: the `paper` and `admm` settings of the classical solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.errors import InputError
from csc_hdr.layers.filter_bank import FilterBank, check_filters
from csc_hdr.layers.spectral import fft_friendly
from csc_hdr.methods.classical.admm import ADMMIteration, run_admm, sparse_maps, synthesise
from csc_hdr.methods.classical.problem import Problem
from csc_hdr.methods.fill import START_NOISE_TOLERANCE, interpolate
from csc_hdr.methods.solution import Solution
from csc_hdr.tensors import gaussian_blur


@dataclass(frozen=True)
class Settings:
    """Weights are for radiance scaled so that the most exposed pixels saturate at 1."""

    iterations: int
    beta: float
    smoothness: float
    image_penalty: float
    map_penalty: float
    margin: int  # mirrored pixels; `admm` fits shadows closely enough to show a narrower one
    as_published: bool

    def __post_init__(self) -> None:
        if self.iterations < 1:
            raise InputError(f"the solver needs at least one iteration, not {self.iterations}")
        if not (0 <= self.beta < math.inf and 0 <= self.smoothness < math.inf):
            raise InputError("beta and smoothness must be finite and not negative")


SETTINGS = {
    # λ is what the authors' code applies; the paper prints 0.5e-5. See docs/method.md.
    "paper": Settings(100, 1.5e-5, 3e-5, 6e-5, 3e-4, margin=20, as_published=True),
    "admm": Settings(20, 0.06, 1.0, 1.0, 27.0, margin=26, as_published=False),
}
# The authors' Gaussian, as (σ, radius): it blurs the first offset and normalises contrast.
CONTRAST_WINDOW = (4.77, 6)
_TRUSTED = (0.01, 0.95)  # the part of the sensor's range that `paper` fits
_BRIGHTNESS_FLOOR, _BRIGHTNESS_BLUR, _DATA_WEIGHT = 0.009, 2.5, 7.5e-4  # of `admm`


class ClassicalSolver(nn.Module):
    """ADMM with a fixed bank of grey filters. Colour channels are solved one after another."""

    halo = 48

    def __init__(
        self, filters: FilterBank | Tensor, settings: Settings, tolerance: float = 0.0
    ) -> None:
        super().__init__()
        self.bank: FilterBank | Tensor
        if isinstance(filters, (FilterBank, nn.Parameter)):
            self.bank = filters
        else:
            self.register_buffer("bank", torch.as_tensor(filters))
        check_filters(self.filters)
        self.settings, self.tolerance = settings, tolerance
        self.iteration = ADMMIteration()

    @property
    def filters(self) -> Tensor:
        return self.bank.weight if isinstance(self.bank, FilterBank) else self.bank

    @property
    def bytes_per_pixel(self) -> int:
        return 8 * len(self.filters) + 400  # one channel's maps and the filters' spectra

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        planes = [
            self._solve_channel(measurements.channel(index), keep_maps, callback)
            for index in range(measurements.value.shape[1])
        ]
        radiance, offset, maps, histories = zip(*planes, strict=True)
        # A channel that met the tolerance early keeps its last residuals.
        length = max(map(len, histories))
        residuals = [torch.cat([h, h[-1:].expand(length - len(h), 2)]) for h in histories]
        return Solution(
            radiance=torch.cat(radiance, 1),
            offset=torch.cat(offset, 1),
            maps=torch.cat(maps, 1),
            residuals=torch.stack(residuals).amax(0),
        )

    def _solve_channel(
        self,
        measurements: Measurements,
        keep_maps: bool,
        callback: Callable[[int, Tensor], None] | None,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        problem = self.pose(measurements)
        state, history = run_admm(
            problem, self.iteration, self.settings.iterations, self.tolerance, callback
        )
        top, left = self._margins(measurements)
        height, width = measurements.value.shape[-2:]
        window = (..., slice(top, top + height), slice(left, left + width))
        radiance = synthesise(problem, state)[window].clamp_min(0)
        offset = torch.fft.irfft2(state.offset, s=problem.size)[window]
        maps = sparse_maps(problem, state)[window] if keep_maps else radiance.new_empty(0, 1)
        return radiance, offset, maps, history

    def _margins(self, measurements: Measurements) -> tuple[int, int]:
        """Wide enough that no blurred filter touches both sides of the image."""
        rows, columns = (
            max(self.settings.margin, self.filters.shape[axis] + measurements.psf.shape[axis] // 2)
            for axis in (-2, -1)
        )
        return rows, columns

    def pose(self, measurements: Measurements) -> Problem:
        """Eq. 11 on a periodic grid, with the capture mirrored out to keep its sides apart."""
        settings = self.settings
        top, left = self._margins(measurements)
        height, width = measurements.value.shape[-2:]
        bottom = fft_friendly(height + 2 * top) - height - top
        right = fft_friendly(width + 2 * left) - width - left
        extended = measurements.mirrored(top, bottom, left, right)

        guess = interpolate(extended, START_NOISE_TOLERANCE)
        beta: Tensor | float = settings.beta
        if settings.as_published:
            start = gaussian_blur(guess, *CONTRAST_WINDOW)
            low = high = extended.value
            level = extended.value * extended.exposure
            weight = extended.exposure**2 * ((level >= _TRUSTED[0]) & (level <= _TRUSTED[1]))
        else:
            # Both terms are taken relative to the local brightness, so that shadows converge
            # as fast as highlights, and are fitted as closely.
            start, (low, high) = guess, extended.bounds()
            level = gaussian_blur((guess + _BRIGHTNESS_FLOOR).log(), _BRIGHTNESS_BLUR).exp()
            beta = settings.beta * level
            weight = _DATA_WEIGHT * extended.present / ((extended.deviation / level) ** 2 + 1e-6)
        return Problem(
            self.filters.to(start.dtype),
            measurements.psf,
            low=low,
            high=high,
            weight=weight,
            start=start,
            beta=beta,
            smoothness=settings.smoothness,
            image_penalty=settings.image_penalty,
            map_penalty=settings.map_penalty,
        )
