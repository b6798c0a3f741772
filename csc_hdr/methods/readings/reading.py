"""One reading of a scene, solved alone, with what its samples say beyond that solution."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import measure, noise_floor, peak_exposure, radiance_unit
from csc_hdr.core.tensors import halve, repeat_to, unexpanded
from csc_hdr.kernels.fusion import pointwise
from csc_hdr.methods.tiling import blend, plan_tiles

_MODEL_ERROR = 0.04  # relative; alignment makes no sample more precise than this
_OUTLIER = 5.0  # deviations
_TILE_PIXELS = 2**19


@dataclass(frozen=True)
class Reading:
    """A capture and its solution. Light is in the capture's own units.

    Attributes:
        root: (B, 3, H, W), the fourth root of radiance + floor. It hardly rings when interpolated.
        evidence: (B, 3 + C, H, W). First each sample's weight in each colour, from 0 to 1, and
            then what it read beyond the solution, over the solution + floor.
        support: (B, 3, H/4, W/4), the mean weight of each colour's samples around each place.
        thumbnail: (B, 3, H/2, W/2) radiance, with no gradient.
        floor: (·, 1, 1, 1), the darkest light that the sensor resolves.
        ceiling: (·, 1, 1, 1), the light at which its least exposed pixels clip.
    """

    capture: Capture
    root: Tensor
    evidence: Tensor
    support: Tensor
    thumbnail: Tensor
    floor: Tensor
    ceiling: Tensor

    @classmethod
    def of(cls, capture: Capture, radiance: Tensor) -> "Reading":
        peak = peak_exposure(capture)
        unit = radiance_unit(capture, peak)
        floor = (noise_floor(capture) * unit).detach()
        height, width = capture.shape[2:]
        tiles = plan_tiles(height, width, _TILE_PIXELS, 8 + max(capture.psf.shape[2:]))
        windows = [(rows.slice, columns.slice) for rows, columns in tiles]
        parts = (_evidence(capture.crop(*at), radiance[(..., *at)] / unit, peak) for at in windows)
        evidence, radiance = blend(tiles, parts), radiance.expand(-1, 3, -1, -1)

        mask = unexpanded(capture.mask.detach())
        least = mask.masked_fill(mask <= 0, torch.inf).amin((1, 2, 3), keepdim=True)
        span = (capture.white - capture.black).detach().amin((1, 2, 3), keepdim=True)
        return cls(
            capture,
            _root(radiance, floor),
            evidence,
            _support(evidence.detach()[:, :3]),
            halve(radiance.detach()),
            floor,
            span * capture.sensor_range.detach()[:, 1, None, None, None] / least,
        )

    def radiance(self) -> Tensor:
        """Return the solution, in the channels of the capture's scene."""
        return light_of_root(self.root, self.floor)[:, : self.capture.scene_shape[1]]


@pointwise
def _root(radiance: Tensor, floor: Tensor) -> Tensor:
    return (radiance + floor).sqrt().sqrt()


@pointwise
def light_of_root(root: Tensor, floor: Tensor) -> Tensor:
    return (root.clamp_min(0).square().square() - floor).clamp_min(0)


def _evidence(capture: Capture, radiance: Tensor, peak: Tensor) -> Tensor:
    samples = measure(capture, peak)
    planes = (samples.value, samples.deviation, samples.exposure, samples.unclipped)
    levels = (capture.at_samples(capture.shot_noise), samples.floor)
    weight, residual = _weighed(samples.predicted(radiance), *planes, *levels)
    if capture.cfa:
        weight = weight * repeat_to(capture.cfa.shares(weight), *weight.shape[2:])
    return torch.cat([weight.expand(-1, 3, -1, -1), residual], 1)


@pointwise
def _weighed(
    light: Tensor,
    value: Tensor,
    deviation: Tensor,
    exposure: Tensor,
    unclipped: Tensor,
    shot_noise: Tensor,
    floor: Tensor,
) -> tuple[Tensor, Tensor]:
    # A sample that reads low by chance must not pass for precise.
    shot = shot_noise / exposure.clamp_min(1e-9)
    variance = deviation**2 + (shot * (light - value.clamp_min(0))).detach()
    scale = light + floor
    variance = variance.clamp_min(0) / scale**2 + _MODEL_ERROR**2
    residual = (value - light) / scale * unclipped
    # What the solver did not believe is a stuck pixel, or a longer exposure that moved.
    doubt = (residual**2 / (variance * _OUTLIER**2)).clamp_max(1e4)
    return unclipped * _MODEL_ERROR**2 / (variance * (1 + doubt**2)), residual


def _support(weight: Tensor) -> Tensor:
    return F.avg_pool2d(F.pad(halve(halve(weight)), (1, 1, 1, 1), mode="replicate"), 3, 1)
