"""The released networks on any capture, with the corrections that followed them."""

from collections.abc import Callable

import torch
from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.tensors import has_values
from csc_hdr.layers.spectral import fft_friendly, kernel_spectra
from csc_hdr.layers.unshuffled import shuffle
from csc_hdr.legacy.models.clipped_areas import (
    settle_saturated,
    smooth_bright_guesses,
    smooth_dark_guesses,
)
from csc_hdr.legacy.models.hollow_highlights import fill_hollow_highlights
from csc_hdr.legacy.models.network import LegacyNetwork
from csc_hdr.legacy.models.noisy_shadows import restore_means
from csc_hdr.methods.solution import Solution, residuals_of
from csc_hdr.methods.solver import Plan

_SIZE_MULTIPLE = 16
_MARGIN = 8  # mirrored, so that the solve does not wrap around
_SMALL_GRID = 48
_LARGEST_PRIME = 17  # the FFTs are a small part of the work, so padding for them pays little


class LegacyModel(LegacyNetwork):
    bytes_per_pixel = 1400
    _cached: tuple[tuple[object, ...], Tensor] | None = None

    def system(self, psf: Tensor) -> dict[tuple[int, int], Tensor]:
        """Return an empty cache for the inverse, which depends on a tile's size."""
        return {}

    def forward(
        self,
        measurements: Measurements,
        precision: torch.dtype,
        system: dict[tuple[int, int], Tensor] | None = None,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        if measurements.psf.shape[0] > 1:
            each = [
                self(measurements.image(index), precision, None, keep_maps, callback)
                for index in range(len(measurements.psf))
            ]
            planes = (
                torch.cat([getattr(one, name) for one in each])
                for name in ("radiance", "offset", "maps")
            )
            return Solution(*planes, torch.stack([one.residuals for one in each]).amax(0))  # type: ignore[call-arg]

        measurements = measurements.in_primaries()
        _, channels, height, width = measurements.value.shape
        rows, columns = (
            fft_friendly(side + 2 * _MARGIN, _SIZE_MULTIPLE, _LARGEST_PRIME)
            for side in (height, width)
        )
        padded = measurements.mirrored(
            _MARGIN, rows - height - _MARGIN, _MARGIN, columns - width - _MARGIN
        )
        history: list[Tensor] = []
        estimates: list[Tensor] = []

        def record(step: Tensor, estimate: Tensor) -> None:
            estimates[:] = *estimates[-1:], estimate
            if len(estimates) == 1:
                return
            history.append(residuals_of(step, *estimates))
            if callback is not None:
                callback(len(history), history[-1])

        value = measurements.value
        inverses, size = {} if system is None else system, (rows // 2, columns // 2)
        if size not in inverses:
            inverses[size] = self._inverse(measurements.psf, size)
        found = self.decompose(
            padded.as_rgb(),
            precision,
            inverses[size],
            record if keep_maps or callback is not None else None,
        )

        radiance = found.radiance.clamp_min(0)
        if channels == 1:
            radiance = radiance.mean(1, keepdim=True)
        if self.architecture.version > 1:
            for correct in (smooth_bright_guesses, smooth_dark_guesses, restore_means):
                radiance = correct(radiance, padded)
        window = (..., slice(_MARGIN, _MARGIN + height), slice(_MARGIN, _MARGIN + width))
        offset = maps = value.new_empty(0)
        if keep_maps:
            offset = shuffle(found.log_offset).exp()[window]
            offset = offset.mean(1, keepdim=True) if channels == 1 else offset
            down, across = (slice(_MARGIN // 2, (_MARGIN + n + 1) // 2) for n in (height, width))
            maps = found.maps[..., down, across].to(value.dtype)
        residuals = torch.stack(history) if history else value.new_empty(0, 2)
        return Solution(settle_saturated(radiance, padded)[window], offset, maps, residuals)

    def amend(self, plan: Plan) -> Plan:
        corrected = self.architecture.version > 1
        return plan._replace(finish=fill_hollow_highlights) if corrected else plan

    def _inverse(self, psf: Tensor, size: tuple[int, int]) -> Tensor:
        """Invert the z-step's system. Frames share it, so the last one is kept if that is safe."""
        if torch.is_grad_enabled() or psf.device.type != "cpu" or not has_values(psf):
            return self.invert(psf, size)
        sources = (psf, self.bank.weight, self.log_damping)
        key = (
            size,
            psf.dtype,
            torch.is_inference_mode_enabled(),
            *(source.tolist() for source in sources),
        )
        if self._cached is None or self._cached[0] != key:
            self._cached = None  # its memory is free before the next one is built
            self._cached = key, _quick_inverse(self, psf, size)
        return self._cached[1]


def _quick_inverse(model: LegacyNetwork, psf: Tensor, size: tuple[int, int]) -> Tensor:
    """Invert the z-step's system on a small grid, where that is exact. As a filter, the inverse
    dies out within a few dozen taps. So a small grid gives all of it, in a tenth of the time; if it
    has not died out there, the whole grid is inverted."""
    if min(size) >= 2 * _SMALL_GRID:
        grid = (_SMALL_GRID, _SMALL_GRID)
        taps = torch.fft.irfft2(model.invert(psf, grid).permute(2, 3, 0, 1), s=grid)
        taps = torch.fft.fftshift(taps, (2, 3))
        rim = torch.cat([taps[..., 0, :], taps[..., 0]], 2)
        if rim.abs().max() < 2 * torch.finfo(taps.dtype).eps * taps.abs().max():
            return kernel_spectra(taps, size).permute(2, 3, 0, 1).contiguous()
    return model.invert(psf, size)
