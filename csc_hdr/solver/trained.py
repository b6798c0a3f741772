"""The trained stages on any capture: grey or colour, of any size, with any PSFs."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.solver.data_term import polyphase_kernel
from csc_hdr.solver.measurements import Measurements
from csc_hdr.solver.solution import Solution
from csc_hdr.solver.spectral import fft_friendly
from csc_hdr.solver.unrolled import SIZE_MULTIPLE, Iterate, UnrolledADMM, fastest_precision
from csc_hdr.tensors import has_values

_MARGIN = 8  # mirrored, so that the solve does not wrap around


class TrainedSolver(nn.Module):
    halo = 32
    bytes_per_pixel = 1400

    def __init__(self, model: UnrolledADMM, precision: torch.dtype | None = None) -> None:
        super().__init__()
        self.model, self.precision = model, precision
        self._cached: tuple[tuple[object, ...], Tensor] | None = None

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        if len(measurements.psf) > 1:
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
            fft_friendly(side + 2 * _MARGIN, SIZE_MULTIPLE) for side in (height, width)
        )
        padded = measurements.mirrored(
            _MARGIN, rows - height - _MARGIN, _MARGIN, columns - width - _MARGIN
        )
        history: list[Tensor] = []

        def record(previous: Iterate, iterate: Iterate) -> None:
            assert iterate.image_dual is not None
            changes = (iterate.image_dual, iterate.estimate - previous.estimate)
            history.append(
                torch.stack([change.detach().square().mean().sqrt() for change in changes])
            )
            if callback:
                callback(len(history), history[-1])

        value = measurements.value
        precision = self.precision or (
            fastest_precision(value.device) if value.dtype == torch.float32 else value.dtype
        )
        inverse = self._inverse(measurements.psf, (rows // 2, columns // 2))
        found = self.model(
            padded.as_rgb(), precision, inverse, record if keep_maps or callback else None
        )

        radiance, offset = (
            image[..., _MARGIN : _MARGIN + height, _MARGIN : _MARGIN + width]
            for image in (found.radiance, found.offset)
        )
        if channels == 1:
            radiance, offset = radiance.mean(1, keepdim=True), offset.mean(1, keepdim=True)
        cells = (slice(_MARGIN // 2, (_MARGIN + side + 1) // 2) for side in (height, width))
        return Solution(
            radiance.maximum(_saturation_floor(measurements)),
            offset,
            found.maps[(..., *cells)].to(value.dtype) if keep_maps else value.new_empty(0),
            torch.stack(history) if history else found.residuals,
        )

    def _inverse(self, psf: Tensor, size: tuple[int, int]) -> Tensor:
        """Tiles and frames share their system, so the last one is kept."""
        if torch.is_grad_enabled() or psf.device.type != "cpu" or not has_values(psf):
            return self.model.invert(polyphase_kernel(psf), size)
        sources = (psf, self.model.bank.weight, self.model.log_damping)
        key = (
            size,
            psf.dtype,
            torch.is_inference_mode_enabled(),
            *(source.tolist() for source in sources),
        )
        if self._cached is None or self._cached[0] != key:
            self._cached = None  # its memory is free before the next one is built
            self._cached = key, self.model.invert(polyphase_kernel(psf), size)
        return self._cached[1]


def _saturation_floor(measurements: Measurements) -> Tensor:
    """Zero, except deep inside saturated areas, where it is the highest bound nearby.

    There the blur no longer matters: a bound on blurred light is a bound on the radiance.
    """
    unsaturated = (measurements.present & ~measurements.saturated).to(measurements.value.dtype)
    bound = measurements.value * measurements.saturated
    return _widen(bound, 2) * (1 - _widen(unsaturated, 4))


def _widen(image: Tensor, reach: int) -> Tensor:
    """The maximum of a non-negative image within `reach` pixels; pooling is slower on a CPU."""
    widened = F.pad(image, (reach,) * 4)
    for dim in (-2, -1):
        covered = 1
        while covered < 2 * reach + 1:
            shift = min(covered, 2 * reach + 1 - covered)
            length = widened.shape[dim] - shift
            widened = widened.narrow(dim, 0, length).maximum(widened.narrow(dim, shift, length))
            covered += shift
    return widened
