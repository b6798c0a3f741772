"""What a capture says about the blurred radiance PL, sample by sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.mosaic import at_sites, colour_sites, shift_pattern
from csc_hdr.core.tensors import mirror_pad, unexpanded

# Log radiance is log(x + LOG_FLOOR): below the floor, the sensor sees little but noise.
LOG_FLOOR = 1e-3
SAMPLE_PLANES = ("value", "deviation", "exposure", "present", "saturated", "dark")
UNBOUNDED = 1e30  # infinity would turn gradients into NaN
_LEAST_EXPOSURE = 1e-5


@dataclass
class Measurements:
    """Planes of shape (B, C, H, W), in units in which the most exposed pixels saturate at 1.

    Every solver starts from these, so none depends on the response or the scale. A mosaic has
    C = 1 and its `bayer` pattern, until `in_colour` spreads it.
    """

    value: Tensor  # y / Ω; for a clipped sample, the bound
    deviation: Tensor  # of `value`, from quantisation and noise
    exposure: Tensor  # Ω over its largest value; zero where there is no sample
    present: Tensor
    saturated: Tensor  # the truth is at least `value`
    dark: Tensor  # the truth is at most `value`
    psf: Tensor
    bayer: str | None = None
    coded_by: str = "attenuation"

    @property
    def unclipped(self) -> Tensor:
        return self.present & ~(self.saturated | self.dark)

    def bounds(self) -> tuple[Tensor, Tensor]:
        """Return the interval that each sample allows: a point, a half-line, or everything."""
        absent = ~self.present
        below, above = (
            (flag | absent).to(self.value.dtype) for flag in (self.dark, self.saturated)
        )
        return self.value.sub(below, alpha=UNBOUNDED), self.value.add(above, alpha=UNBOUNDED)

    def mirrored(self, top: int, bottom: int, left: int, right: int) -> "Measurements":
        """Extend the samples past the borders, as the camera's blur extends the scene."""
        assert self.bayer is None, "mirroring would break the mosaic's pattern"
        return self._map(lambda plane: mirror_pad(plane, top, bottom, left, right), self.psf)

    def padded(self, top: int, bottom: int, left: int, right: int) -> "Measurements":
        """Extend the borders with missing samples."""
        wider = self._map(lambda plane: F.pad(plane, (left, right, top, bottom)), self.psf)
        return replace(wider, bayer=self.bayer and shift_pattern(self.bayer, -top, -left))

    def in_colour(self) -> "Measurements":
        """Spread a mosaic over three channels, in which the other colours' samples are missing."""
        if self.bayer is None:
            return self
        sites = colour_sites(self.bayer, self.present)
        return replace(self._map(lambda plane: plane * sites, self.psf), bayer=None)

    def channel(self, index: int) -> "Measurements":
        psf = self.psf.expand(-1, self.value.shape[1], -1, -1)[:, index : index + 1]
        return self._map(lambda plane: plane[:, index : index + 1], psf)

    def image(self, index: int) -> "Measurements":
        psf = self.psf.expand(len(self.value), -1, -1, -1)[index : index + 1]
        return self._map(lambda plane: plane[index : index + 1], psf)

    def to(self, device: torch.device, non_blocking: bool = False) -> "Measurements":
        def move(tensor: Tensor) -> Tensor:
            # An upload need not be waited for: whatever reads it is queued behind it.
            uploads = tensor.is_cpu and torch.device(device).type == "cuda"
            return tensor.to(device, non_blocking=non_blocking or uploads)

        return self._map(move, move(self.psf))

    def pin_memory(self) -> "Measurements":
        return self._map(lambda plane: plane.contiguous().pin_memory(), self.psf.pin_memory())

    def at_least_float32(self) -> "Measurements":
        def widen(tensor: Tensor) -> Tensor:
            return tensor.float() if tensor.dtype in (torch.bfloat16, torch.float16) else tensor

        return self._map(widen, widen(self.psf))

    def as_rgb(self) -> "Measurements":
        """Expand a grey image to three equal channels."""
        return self._map(lambda plane: plane.expand(-1, 3, -1, -1), self.psf)

    def _map(self, function: Callable[[Tensor], Tensor], psf: Tensor) -> "Measurements":
        planes = {name: function(getattr(self, name)) for name in SAMPLE_PLANES}
        return Measurements(psf=psf, bayer=self.bayer, coded_by=self.coded_by, **planes)


def peak_exposure(capture: Capture) -> Tensor:
    """Return the mask's largest value, as if the sensor clipped at full scale, as (·, 1, 1, 1)."""
    mask, white = (
        unexpanded(plane).amax((1, 2, 3), keepdim=True) for plane in (capture.mask, capture.white)
    )
    return mask / white


def radiance_unit(capture: Capture, peak: Tensor) -> Tensor:
    """Return the scene radiance that `measure` calls 1, as (·, 1, 1, 1)."""
    return capture.sensor_range[:, 1, None, None, None] / peak


def is_saturated(capture: Capture) -> Tensor:
    """Flag the saturated samples of `image`, also where colours clip at different levels."""
    ceiling = capture.response.encode(capture.white.detach()) - capture.half_code
    return capture.image.detach() > at_sites(ceiling, capture.bayer, *capture.shape[2:])


def measure(capture: Capture, peak: Tensor | None = None) -> Measurements:
    """Undo the response and the mask. A tile passes the whole image's `peak_exposure`."""
    image, decode = capture.image, capture.response.decode
    white, black, shot_noise, read_noise = (
        at_sites(level, capture.bayer, *capture.shape[2:])
        for level in (capture.white, capture.black, capture.shot_noise, capture.read_noise)
    )
    lo, hi = capture.sensor_range.T[..., None, None, None]
    span = 1 - lo / hi
    signal = decode(image).clamp(max=white) - black
    codes = image.detach()
    step = capture.response.code_width(codes, capture.bits)
    noise = shot_noise * signal.detach().clamp_min(0) + read_noise**2

    exposure = unexpanded(capture.mask) / (peak_exposure(capture) if peak is None else peak)
    exposure = exposure * (exposure >= _LEAST_EXPOSURE)
    present = exposure > 0
    gain = present / exposure.clamp_min(_LEAST_EXPOSURE)
    return Measurements(
        value=(lo / hi + span * signal) * gain,
        deviation=(step**2 / 12 + noise + 1e-14).sqrt() * span * gain,
        exposure=exposure.expand(capture.shape),
        present=present.expand(capture.shape),
        saturated=is_saturated(capture) & present,
        dark=(codes < capture.half_code) & present,
        psf=capture.psf,
        bayer=capture.bayer,
        coded_by=capture.coded_by,
    )
