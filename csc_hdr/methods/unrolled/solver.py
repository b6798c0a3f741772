"""The trained stages on any capture: grey or colour, of any size, with any PSFs."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.layers.spectral import fft_friendly
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.unrolled.model import SIZE_MULTIPLE, Iterate, UnrolledADMM, fastest_precision
from csc_hdr.tensors import gaussian_blur, halve, has_values

_MARGIN = 8  # mirrored, so that the solve does not wrap around
_LARGEST_PRIME = 17  # the FFTs are a small part of the work, so padding for them pays little


class TrainedSolver(nn.Module):
    halo = 32

    def __init__(self, model: UnrolledADMM, precision: torch.dtype | None = None) -> None:
        super().__init__()
        self.model, self.precision = model, precision
        self._cached: tuple[tuple[object, ...], Tensor] | None = None

    def bytes_per_pixel(self, device: torch.device) -> int:
        return 1400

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
            fft_friendly(side + 2 * _MARGIN, SIZE_MULTIPLE, _LARGEST_PRIME)
            for side in (height, width)
        )
        padded = measurements.mirrored(
            _MARGIN, rows - height - _MARGIN, _MARGIN, columns - width - _MARGIN
        )
        history: list[Tensor] = []

        estimates: list[Tensor] = []

        def record(iterate: Iterate) -> None:
            estimates[:] = *estimates[-1:], iterate.estimate
            if len(estimates) == 1:
                return
            changes = (iterate.image_dual, estimates[1] - estimates[0])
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

        radiance, offset = found.radiance.clamp_min(0), found.offset
        if channels == 1:
            radiance, offset = radiance.mean(1, keepdim=True), offset.mean(1, keepdim=True)
        window = (..., slice(_MARGIN, _MARGIN + height), slice(_MARGIN, _MARGIN + width))
        cells = (slice(_MARGIN // 2, (_MARGIN + side + 1) // 2) for side in (height, width))
        return Solution(
            _settle_saturated(radiance, padded)[window],
            offset[window],
            found.maps[(..., *cells)].to(value.dtype) if keep_maps else value.new_empty(0),
            torch.stack(history) if history else found.residuals,
        )

    def _inverse(self, psf: Tensor, size: tuple[int, int]) -> Tensor:
        """Tiles and frames share their system, so the last one is kept."""
        if torch.is_grad_enabled() or psf.device.type != "cpu" or not has_values(psf):
            return self.model.invert(psf, size)
        sources = (psf, self.model.bank.weight, self.model.log_damping)
        key = (
            size,
            psf.dtype,
            torch.is_inference_mode_enabled(),
            *(source.tolist() for source in sources),
        )
        if self._cached is None or self._cached[0] != key:
            self._cached = None  # its memory is free before the next one is built
            self._cached = key, self.model.invert(psf, size)
        return self._cached[1]


def _settle_saturated(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Deep inside saturated areas, raise the guess to the highest bound nearby.

    There the blur no longer matters: a bound on blurred light is a bound on the radiance.
    Where no colour was measured, any texture is invented, so the guess is smoothed too.
    """

    def nearby_maximum(image: Tensor) -> Tensor:
        for _ in range(2):  # to cells of 4×4; pooling at full size is slower on a CPU
            image = image[..., 0::2, :].maximum(image[..., 1::2, :])
            image = image[..., 0::2].maximum(image[..., 1::2])
        return F.max_pool2d(image.to(radiance.dtype), 3, 1, 1)

    unsaturated = nearby_maximum(measurements.present & ~measurements.saturated)
    bound = nearby_maximum(measurements.value) * (1 - unsaturated)
    blind = (bound > 0).all(1, keepdim=True).to(radiance.dtype)
    cells = (halve(halve(radiance)) + LOG_FLOOR).log()
    smooth = (gaussian_blur(cells * blind, 1.5) / (gaussian_blur(blind, 1.5) + 1e-9)).exp()
    weight, weighted, floor = (
        F.interpolate(plane, scale_factor=4.0, mode="bilinear")
        for plane in (blind, blind * smooth, bound)
    )
    return torch.addcmul(weighted, 1 - weight, radiance).maximum(floor)
