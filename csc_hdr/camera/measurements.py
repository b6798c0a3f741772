"""What a capture says about the blurred radiance PL, sample by sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import ColourArray, at_sites
from csc_hdr.camera.optics import blur
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import mirror_pad, repeat_to, unexpanded
from csc_hdr.kernels.fusion import pointwise

# Log radiance is log(x + LOG_FLOOR). Solvers scale each capture so that its own floor lies there.
LOG_FLOOR = 1e-3
SAMPLE_PLANES = ("value", "deviation", "exposure", "present", "saturated", "dark")
UNBOUNDED = 1e30  # infinity would turn gradients into NaN
_LEAST_EXPOSURE = 1e-5
_FLOOR_UNDER_NOISE = 3.0  # neighbours are averaged, so light under the noise can still be seen
_LOWEST_FLOOR = 2.0**-24
_LEAST_CLIPPING_MARGIN = 0.5 / 65535  # near full scale, float32 rounds a deeper code


@dataclass
class Measurements:
    """Planes of shape (B, C, H, W), in units in which the most exposed pixels clip at `saturation`.

    Every solver starts from these, so none depends on the response or the scale. A mosaic has
    C = 1 and its `cfa`, until `by_filter` spreads it. A pixel that mixes the primaries measures
    their mean by its `shares`, and all that it passes counts as its exposure.
    """

    value: Tensor  # y / Ω; for a clipped sample, the bound
    deviation: Tensor  # of `value`, from quantisation and noise
    exposure: Tensor  # Ω over its largest value; zero where there is no sample
    present: Tensor
    saturated: Tensor  # the truth is at least `value`
    dark: Tensor  # the truth is at most `value`
    psf: Tensor
    floor: Tensor  # (·, 1, 1, 1): the sensor can tell no darker light from none
    cfa: ColourArray | None = None
    coded_by: str = "attenuation"
    saturation: Tensor | float = 1.0

    @classmethod
    def joined(cls, parts: Sequence["Measurements"]) -> "Measurements":
        """Make a batch of single images, with the PSF and the mosaic of the first."""
        tensors: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts])
            for name in (*SAMPLE_PLANES, "floor")
        }
        return replace(parts[0], **tensors)

    def lifted(self) -> "Measurements":
        """Scale the samples so that their floor is `LOG_FLOOR`. Divide a result by `saturation`."""
        gain = LOG_FLOOR / self.floor
        return replace(
            self,
            value=self.value * gain,
            deviation=self.deviation * gain,
            floor=torch.full_like(gain, LOG_FLOOR),
            saturation=self.saturation * gain,
        )

    @property
    def unclipped(self) -> Tensor:
        return self.present & ~(self.saturated | self.dark)

    def predicted(self, radiance: Tensor) -> Tensor:
        """Return the values that radiance in these units would give, with no noise or clipping."""
        light = blur(radiance, self.psf)
        if not self.cfa:
            return light
        return (light * repeat_to(self.cfa.shares(light), *light.shape[2:])).sum(1, keepdim=True)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the interval that each sample allows: a point, a half-line, or everything."""
        absent = ~self.present
        below, above = (
            (flag | absent).to(self.value.dtype) for flag in (self.dark, self.saturated)
        )
        return self.value.sub(below, alpha=UNBOUNDED), self.value.add(above, alpha=UNBOUNDED)

    def mirrored(self, top: int, bottom: int, left: int, right: int) -> "Measurements":
        """Extend the samples past the borders, as the camera's blur extends the scene."""
        assert self.cfa is None, "mirroring would break the mosaic's pattern"
        return self._map(lambda plane: mirror_pad(plane, top, bottom, left, right), self.psf)

    def padded(self, top: int, bottom: int, left: int, right: int) -> "Measurements":
        """Extend the borders with missing samples."""
        wider = self._map(lambda plane: F.pad(plane, (left, right, top, bottom)), self.psf)
        return replace(wider, cfa=self.cfa and self.cfa.shifted(-top, -left))

    def by_filter(self) -> "Measurements":
        """Spread a mosaic over a channel for each filter, in which the others' samples are missing.

        `in_colour` converts a picture of these channels back.
        """
        if self.cfa is None:
            return self
        sites, psf = self.cfa.sites(self.present), self.psf
        if self.cfa.is_mixed and psf.shape[1] == 3:
            psf = torch.einsum("kc,bchw->bkhw", self.cfa.filter_shares(psf), psf)
        return replace(self._map(lambda plane: plane * sites, psf), cfa=None)

    def in_primaries(self) -> "Measurements":
        """Spread a mosaic over red, green and blue, for a method that cannot mix them."""
        if self.cfa and self.cfa.is_mixed:
            raise InputError(f"this needs an array of red, green and blue alone, not {self.cfa}")
        return self.by_filter()

    def in_colour(self, planes: Tensor) -> Tensor:
        """Convert a picture in the channels of `by_filter` to RGB, or leave it grey."""
        return self.cfa.unmixed(planes) if self.cfa else planes

    def channel(self, index: int) -> "Measurements":
        psf = self.psf.expand(-1, self.value.shape[1], -1, -1)[:, index : index + 1]
        return self._map(lambda plane: plane[:, index : index + 1], psf)

    def image(self, index: int) -> "Measurements":
        return self._map_all(
            lambda tensor: tensor[index : index + 1] if len(tensor) > 1 else tensor
        )

    def to(self, device: torch.device, non_blocking: bool = False) -> "Measurements":
        def move(tensor: Tensor) -> Tensor:
            # An upload need not be waited for: whatever reads it is queued behind it.
            uploads = tensor.is_cpu and torch.device(device).type == "cuda"
            return tensor.to(device, non_blocking=non_blocking or uploads)

        return self._map_all(move)

    def pin_memory(self) -> "Measurements":
        return self._map_all(lambda tensor: tensor.contiguous().pin_memory())

    def at_least_float32(self) -> "Measurements":
        def widen(tensor: Tensor) -> Tensor:
            return tensor.float() if tensor.dtype in (torch.bfloat16, torch.float16) else tensor

        return self._map_all(widen)

    def as_rgb(self) -> "Measurements":
        """Expand a grey image to three equal channels."""
        return self._map(lambda plane: plane.expand(-1, 3, -1, -1), self.psf)

    def _map(self, function: Callable[[Tensor], Tensor], psf: Tensor) -> "Measurements":
        planes: dict[str, Any] = {name: function(getattr(self, name)) for name in SAMPLE_PLANES}
        return replace(self, psf=psf, **planes)

    def _map_all(self, function: Callable[[Tensor], Tensor]) -> "Measurements":
        return replace(self._map(function, function(self.psf)), floor=function(self.floor))


def peak_exposure(capture: Capture) -> Tensor:
    """Return the mask's largest value, as if the sensor clipped at full scale, as (·, 1, 1, 1)."""
    mask, white = (
        unexpanded(plane).amax((1, 2, 3), keepdim=True) for plane in (capture.mask, capture.white)
    )
    return mask * (max(map(sum, capture.cfa.filters)) if capture.cfa else 1) / white


def radiance_unit(capture: Capture, peak: Tensor) -> Tensor:
    """Return the scene radiance that `measure` calls 1, as (·, 1, 1, 1)."""
    return capture.sensor_range[:, 1, None, None, None] / peak


def noise_floor(capture: Capture) -> Tensor:
    """Return the darkest light that a sensor resolves, over its full scale, as (·, 1, 1, 1).

    Its noise, its lowest codes and the lower end of its range each set a limit. The floor is never
    above `LOG_FLOOR`, since the solvers do worse with a higher one even under heavy noise.
    """
    black, shot, read = (
        unexpanded(level).amax((1, 2, 3), keepdim=True)
        for level in (capture.black, capture.shot_noise, capture.read_noise)
    )
    first_code = capture.response.encode(black.detach().clamp_min(0)) + 2 * capture.half_code
    step = capture.response.code_width(first_code, capture.bits)
    # An electron is `shot` of full scale, so no light under that has an SNR of 1.
    noise = (shot**2 + read**2) / _FLOOR_UNDER_NOISE**2
    lo, hi = capture.sensor_range.T[..., None, None, None]
    floor = (step**2 + noise + _LOWEST_FLOOR**2).sqrt().maximum(lo / hi)
    return floor.clamp_max(LOG_FLOOR)


def is_saturated(capture: Capture) -> Tensor:
    """Flag the saturated samples of `image`, also where colours clip at different levels."""
    margin = max(capture.half_code, _LEAST_CLIPPING_MARGIN)
    ceiling = capture.response.encode(capture.white.detach()) - margin
    return capture.image.detach() > at_sites(ceiling, capture.cfa, *capture.shape[2:])


def measure(capture: Capture, peak: Tensor | None = None) -> Measurements:
    """Undo the response and the mask. A tile passes the whole image's `peak_exposure`."""
    image, decode = capture.image, capture.response.decode
    white, black, shot_noise, read_noise = (
        at_sites(level, capture.cfa, *capture.shape[2:])
        for level in (capture.white, capture.black, capture.shot_noise, capture.read_noise)
    )
    lo, hi = capture.sensor_range.T[..., None, None, None]
    codes = image.detach()
    step = capture.response.code_width(codes, capture.bits)

    exposure = unexpanded(capture.mask) / (peak_exposure(capture) if peak is None else peak)
    if capture.cfa and capture.cfa.is_mixed:
        passed = capture.cfa.passed(image).sum(1, keepdim=True)
        exposure = exposure * repeat_to(passed, *capture.shape[2:])
    exposure = exposure * (exposure >= _LEAST_EXPOSURE)
    present = exposure > 0
    gain = present / exposure.clamp_min(_LEAST_EXPOSURE)
    present = present.expand(capture.shape).contiguous()  # flags are slow to broadcast
    levels = (white, black, shot_noise, read_noise, lo / hi)
    value, deviation = _light_and_deviation(decode(image), step, gain, *levels)
    return Measurements(
        value=value,
        deviation=deviation,
        exposure=exposure.expand(capture.shape),
        present=present,
        saturated=is_saturated(capture) & present,
        dark=(codes < capture.half_code) & present,
        psf=capture.psf,
        floor=noise_floor(capture),
        cfa=capture.cfa,
        coded_by=capture.coded_by,
    )


@pointwise
def _light_and_deviation(
    reading: Tensor,
    step: Tensor,
    gain: Tensor,
    white: Tensor,
    black: Tensor,
    shot_noise: Tensor,
    read_noise: Tensor,
    lowest: Tensor,
) -> tuple[Tensor, Tensor]:
    signal, span = reading.clamp_max(white) - black, 1 - lowest
    noise = shot_noise * signal.detach().clamp_min(0) + read_noise**2
    return (lowest + span * signal) * gain, (step**2 / 12 + noise + 1e-18).sqrt() * span * gain
