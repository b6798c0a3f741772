"""The trained stages on any capture: grey or colour, of any size, with any PSFs."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.planes import from_planes
from csc_hdr.layers.spectral import fft_friendly, kernel_spectra
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.unrolled.clipped_areas import (
    settle_saturated,
    smooth_bright_guesses,
    smooth_dark_guesses,
)
from csc_hdr.methods.unrolled.model import SIZE_MULTIPLE, UnrolledADMM, fastest_precision
from csc_hdr.methods.unrolled.noisy_shadows import restore_means
from csc_hdr.tensors import has_values

_MARGIN = 8  # mirrored, so that the solve does not wrap around
_SMALL_GRID = 48
_LARGEST_PRIME = 17  # the FFTs are a small part of the work, so padding for them pays little


class TrainedSolver(nn.Module):
    """`model` takes every capture, unless there is a `mosaic_model` to take mosaics."""

    halo = 32

    def __init__(
        self,
        model: UnrolledADMM,
        mosaic_model: UnrolledADMM | None = None,
        precision: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.model, self.mosaic_model, self.precision = model, mosaic_model, precision
        self._cached: tuple[tuple[object, ...], Tensor] | None = None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """A whole `state_dict` also says whether there is a model for mosaics."""
        if f"{prefix}model.bank.weight" in state:
            if f"{prefix}mosaic_model.bank.weight" not in state:
                self.mosaic_model = None
            elif self.mosaic_model is None:
                self.mosaic_model = copy.deepcopy(self.model)
        super()._load_from_state_dict(state, prefix, *args)

    def model_for(self, mosaic: bool) -> UnrolledADMM:
        return self.mosaic_model if mosaic and self.mosaic_model is not None else self.model

    def bytes_per_pixel(self, device: torch.device) -> int:
        return 1400

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        shared = measurements.psf[:1]
        if has_values(shared) and shared.device.type == "cpu" and not shared.requires_grad:
            alike = bool((measurements.psf == shared).all())  # as in a batch from a `DataLoader`
            measurements = replace(measurements, psf=shared) if alike else measurements
        if measurements.psf.shape[0] > 1:
            each = [
                self(measurements.image(index), keep_maps, callback)
                for index in range(len(measurements.psf))
            ]
            planes = (
                torch.cat([getattr(one, name) for one in each])
                for name in ("radiance", "offset", "maps")
            )
            return Solution(*planes, torch.stack([one.residuals for one in each]).amax(0))  # type: ignore[call-arg]

        _, channels, height, width = measurements.value.shape
        rows, columns = (
            fft_friendly(side + 2 * _MARGIN, SIZE_MULTIPLE, _LARGEST_PRIME)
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
            changes = (step, estimates[1] - estimates[0])
            history.append(
                torch.stack([change.detach().square().mean().sqrt() for change in changes])
            )
            if callback is not None:
                callback(len(history), history[-1])

        value = measurements.value
        precision = self.precision or (
            fastest_precision(value.device) if value.dtype == torch.float32 else value.dtype
        )
        model = self.model_for(measurements.is_mosaic)
        inverse = self._inverse(model, measurements.psf, (rows // 2, columns // 2))
        found = model(
            padded.as_rgb(),
            precision,
            inverse,
            record if keep_maps or callback is not None else None,
        )

        radiance = found.radiance.clamp_min(0)
        if self.mosaic_model is not None and radiance.requires_grad and _is_distributed():
            # DistributedDataParallel waits for a gradient of every parameter.
            radiance = radiance + 0 * sum(weight.sum() for weight in self.parameters())
        if channels == 1:
            radiance = radiance.mean(1, keepdim=True)
        if model.architecture.version > 1:
            for mend in (smooth_bright_guesses, smooth_dark_guesses, restore_means):
                radiance = mend(radiance, padded)
        window = (..., slice(_MARGIN, _MARGIN + height), slice(_MARGIN, _MARGIN + width))
        offset = maps = value.new_empty(0)
        if keep_maps:
            offset = from_planes(found.log_offset).exp()[window]
            offset = offset.mean(1, keepdim=True) if channels == 1 else offset
            cells = (slice(_MARGIN // 2, (_MARGIN + side + 1) // 2) for side in (height, width))
            maps = found.maps[(..., *cells)].to(value.dtype)
        residuals = torch.stack(history) if history else value.new_empty(0, 2)
        return Solution(settle_saturated(radiance, padded)[window], offset, maps, residuals)

    def _inverse(self, model: UnrolledADMM, psf: Tensor, size: tuple[int, int]) -> Tensor:
        """Tiles and frames share their system, so the last one is kept."""
        if torch.is_grad_enabled() or psf.device.type != "cpu" or not has_values(psf):
            return model.invert(psf, size)
        sources = (psf, model.bank.weight, model.log_damping)
        key = (
            size,
            psf.dtype,
            torch.is_inference_mode_enabled(),
            *(source.tolist() for source in sources),
        )
        if self._cached is None or self._cached[0] != key:
            self._cached = None  # its memory is free before the next one is built
            self._cached = key, _quick_inverse(model, psf, size)
        return self._cached[1]


def _quick_inverse(model: UnrolledADMM, psf: Tensor, size: tuple[int, int]) -> Tensor:
    """As a filter, the inverse dies out within a few dozen taps. So a small grid gives all of it,
    in a tenth of the time; if it has not died out there, the whole grid is inverted."""
    if min(size) >= 2 * _SMALL_GRID:
        grid = (_SMALL_GRID, _SMALL_GRID)
        taps = torch.fft.irfft2(model.invert(psf, grid).permute(2, 3, 0, 1), s=grid)
        taps = torch.fft.fftshift(taps, (2, 3))
        rim = torch.cat([taps[..., 0, :], taps[..., 0]], 2)
        if rim.abs().max() < 2 * torch.finfo(taps.dtype).eps * taps.abs().max():
            return kernel_spectra(taps, size).permute(2, 3, 0, 1).contiguous()
    return model.invert(psf, size)


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
