"""Placing the sensor's range on a scene."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.camera.calibration import LEVELS, Calibration
from csc_hdr.metrics import pu21

METERINGS = ("paper", "highlights")
_MOST_SAMPLES = 2**22
_HEADROOM = 1.01
_SURVEY_SAMPLES, _MASK_SAMPLES, _MASK_LEVELS = 2**19, 2**12, 16
# Light is binned, and exposures are tried, in stops from the scene's white.
_BINS_A_STOP, _DARKEST_STOP, _BRIGHTEST_STOP = 4, -20, 8
_GUESS_PAST_BOUND = 2.0  # a reconstruction puts clipped light at about this multiple of its bound


def meter(exposure: Tensor, dynamic_range: float) -> Tensor:
    """Choose for each image the (lo, hi) with hi / lo = `dynamic_range` that clips fewest values.

    That is the paper's rule (§5). Of equally good ranges it takes the lowest, which uses the most
    codes.
    """
    values = sample_evenly(exposure.flatten(1), _MOST_SAMPLES).sort(dim=1).values.contiguous()
    tops = values * _HEADROOM
    inside = torch.searchsorted(values, tops) - torch.searchsorted(
        values, tops / dynamic_range, right=True
    )
    hi = tops.gather(1, inside.argmax(dim=1, keepdim=True))
    hi = torch.where(hi > 0, hi, 1)
    return torch.cat([hi / dynamic_range, hi], dim=1)


class Survey(NamedTuple):
    """Samples of a scene's blurred light and of the mask, each (·, N)."""

    light: Tensor
    contrast: Tensor  # the squared relative step to the neighbours of each sample of light
    mask: Tensor

    @classmethod
    def of(cls, light: Tensor, mask: Tensor) -> "Survey":
        light = light.detach()
        here, below, beside = (
            sample_evenly(plane.flatten(1), _SURVEY_SAMPLES)
            for plane in (light, light.roll(1, 2), light.roll(1, 3))
        )
        steps = [(here - other) / (here + other).clamp_min(1e-30) for other in (below, beside)]
        contrast = 2 * (steps[0] ** 2 + steps[1] ** 2)
        return cls(here, contrast, sample_evenly(mask.detach().flatten(1), _MASK_SAMPLES))

    @classmethod
    def joined(cls, surveys: Sequence["Survey"]) -> "Survey":
        return cls(*(torch.cat(parts, 1) for parts in zip(*surveys, strict=True)))


def meter_highlights(survey: Survey, sensor: Calibration) -> Tensor:
    """Choose for each image the (lo, hi) with the least expected squared error in PU21.

    Of the sensor's own range, only the ratio counts.
    """
    white = survey.light.sort(dim=1).values[:, round(0.999 * (survey.light.shape[1] - 1)), None]
    white = torch.where(white > 0, white, survey.light.amax(1, keepdim=True))
    white = torch.where(white > 0, white, 1)
    bins = (_BRIGHTEST_STOP - _DARKEST_STOP) * _BINS_A_STOP + 1
    levels = 2 ** torch.linspace(_DARKEST_STOP, _BRIGHTEST_STOP, bins, device=white.device)
    stops = (survey.light / white).log2().clamp(_DARKEST_STOP, _BRIGHTEST_STOP)
    index = ((stops - _DARKEST_STOP) * _BINS_A_STOP).round().long()
    empty = torch.zeros_like(white).expand(-1, bins)
    count = empty.scatter_add(1, index, torch.ones_like(stops))
    contrast = empty.scatter_add(1, index, survey.contrast) / count.clamp_min(1)

    mask = survey.mask.sort(dim=1).values
    middles = 2 * torch.arange(_MASK_LEVELS, device=mask.device) + 1
    ranks = middles * mask.shape[1] // (2 * _MASK_LEVELS)
    peak = mask[:, -1:].clamp_min(1e-30)
    error = _expected_error(levels.to(white.dtype), contrast, mask[:, ranks] / peak, sensor)
    hi = white * peak * levels[(error * count[:, None]).sum(2).argmin(1, keepdim=True)]
    return torch.cat([hi * _floor_of(sensor), hi], dim=1)


def _floor_of(sensor: Calibration) -> float:
    return float(sensor.sensor_range[0] / sensor.sensor_range[1])


def _expected_error(levels: Tensor, contrast: Tensor, mask: Tensor, sensor: Calibration) -> Tensor:
    """Tabulate the squared error as (B, exposure, light), where both run through `levels`."""
    hi, mask = levels[:, None], mask[:, :, None, None]
    levels_of_the_sensor = (getattr(sensor, name) for name in LEVELS)
    black, shot, read, white = (
        x.mean() if isinstance(x, Tensor) else x for x in levels_of_the_sensor
    )
    floor, ceiling = _floor_of(sensor), white - black
    signal = mask * levels / hi
    usable = (signal > floor) & (signal < ceiling)
    code = sensor.response.encode((signal - floor + black).clamp(0, 1))
    rounding = sensor.response.code_width(code, sensor.bits) ** 2 / 12
    variance = rounding + shot * signal + read**2
    information = usable * signal**2 / variance.clamp_min(1e-20)  # on log light

    texture = contrast[:, None] + 1e-6
    # A sample counts as far as it resolves the texture.
    resolved = 1 - (1 / (1 + information * texture[:, None])).mean(1)
    noise = 1 / information.mean(1).clamp_min(1e-20)
    noise = 1 / (1 / noise + (noise * texture).rsqrt())  # heavy noise is averaged over an area
    spread = (texture * (1 - resolved) ** 2 + noise).clamp_max(1)

    def visible(light: Tensor) -> Tensor:
        return pu21.encode(light * pu21.WHITE)

    measured = spread * (visible(levels * math.exp(0.5)) - visible(levels * math.exp(-0.5))) ** 2
    bound = hi * ceiling / mask.masked_fill(mask == 0, 1).amin(1)
    guess = torch.where(levels >= bound, bound * _GUESS_PAST_BOUND, hi * floor / 2)
    lost = (visible(levels) - visible(guess)) ** 2 + measured * texture.clamp_max(1)
    return torch.where(usable.any(1), measured, lost)


def sample_evenly(values: Tensor, most: int) -> Tensor:
    """Take at most `most` columns of (B, N) values, at a step that cannot alias with a mask."""
    count = values.shape[1]
    if count <= most:
        return values
    step = round(count * 0.618034)
    while math.gcd(step, count) != 1:
        step += 1
    return values[:, torch.arange(most, device=values.device) * step % count]
