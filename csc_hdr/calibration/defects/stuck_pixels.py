"""Samples that no light through a lens could have made.

A stuck sample stands out from its colour's neighbours, and the pixels that touch it show nothing of
it. A star or a glint spills into them.
"""

from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import at_sites, colour_period
from csc_hdr.camera.measurements import UNBOUNDED, is_saturated
from csc_hdr.camera.optics import as_psf, pad_psf
from csc_hdr.core.tensors import unexpanded
from csc_hdr.core.threads import in_pairs
from csc_hdr.kernels.fusion import pointwise

_STRIP_SAMPLES = 2**20
_MOST_CANDIDATES = 2**15  # in a strip
_LEAST_SPREAD = 0.45  # σ: no real lens is sharper
# How far a sample must stand out if it is at an end of the scale, as most stuck ones are, or not.
_RATIO_AT_AN_END, _RATIO_ELSEWHERE = 1.12, 2.0
# In deviations of the neighbours. Doubtful cases count only on a sensor that has certain ones.
_LIKELY, _CERTAIN = 5.0, 25.0
_LEAST_CERTAIN, _LEAST_DENSITY, _MOST_DENSITY = 4, 5e-6, 6e-4


@dataclass(frozen=True)
class _Strip:
    """(C, H, W) planes of light. A clipped sample holds its bound."""

    light: Tensor
    deviation: Tensor
    saturated: Tensor
    dark: Tensor
    absent: Tensor


def find_stuck(capture: Capture, real_lens: bool = False) -> Tensor:
    """Return the channel, row and column of each stuck sample of one capture, as (N, 3)."""
    _, channels, height, width = capture.shape
    reach = max(2, colour_period(capture.cfa) + 1)
    rows = max(32, _STRIP_SAMPLES // (channels * width) // 4 * 4)

    def search(top: int) -> tuple[Tensor, Tensor, Tensor]:
        first = max(0, top - 8)
        part = capture.crop(slice(first, top + rows + 8), slice(0, width)).detach().cpu()
        strip = _read(part, reach)
        place, sign = _candidates(strip, reach, colour_period(part.cfa))
        own = (place[:, 1] - reach + first >= top) & (place[:, 1] - reach + first < top + rows)
        place, sign = place[own][:_MOST_CANDIDATES], sign[own][:_MOST_CANDIDATES]
        strength = _strength(strip, place, sign, part, reach)
        return place + torch.tensor([0, first - reach, -reach]), sign, strength

    found = in_pairs(search, range(0, height, rows))
    place, sign, strength = (torch.cat(parts) for parts in zip(*found, strict=True))
    many = (strength > _CERTAIN).sum() >= max(
        _LEAST_CERTAIN, _LEAST_DENSITY * capture.image.numel()
    )
    # Among many stars, a few will look as if no lens had spread them.
    spread = ((strength == 0) & (sign > 0)).sum()
    if not many and spread > _MOST_DENSITY * capture.image.numel():
        strength = strength * (sign < 0)
    place, sign = place[strength > _LIKELY], sign[strength > _LIKELY]
    stuck = strength[strength > _LIKELY] > (_LIKELY if many else _CERTAIN)
    if not _spill(capture.psf.cpu(), reach)[1] and _are_stars(capture, place[sign > 0], real_lens):
        stuck &= sign < 0
    return place[stuck]


def _are_stars(capture: Capture, place: Tensor, real_lens: bool) -> bool:
    """Return whether isolated bright samples are points of light, and not stuck. Without blur, a
    point of light is one pixel too. But many points are faint, and all are fainter under the mask's
    dark parts. A real lens spreads them, so there they must also be too many for a sensor's faults.
    """
    if len(place) < _LEAST_CERTAIN or (
        real_lens and len(place) < _MOST_DENSITY * capture.image.numel()
    ):
        return False
    at = (0, *place.to(capture.device).T)
    black, white, mask = (
        capture.at_samples(v)[at] for v in (capture.black, capture.white, capture.mask)
    )
    signal = (capture.response.decode(capture.image[at]) - black) / (white - black)
    clear = mask > mask.max() / DISTINCT_EXPOSURES
    covered, open_ = signal[~clear], signal[clear]
    if min(len(covered), len(open_)) >= _LEAST_CERTAIN:
        error = (covered.var() / len(covered) + open_.var() / len(open_)).sqrt()
        dense = len(place) > 2 * _MOST_DENSITY * capture.image.numel()
        if open_.mean() - covered.mean() > (0.5 if dense else 2.5) * error + 0.05:
            return True
    return bool((open_ < 0.2).float().mean() > 0.35)


def _read(capture: Capture, reach: int) -> _Strip:
    image, response = capture.image[0], capture.response
    lo, hi = capture.sensor_range[0].tolist()
    white, black, shot, read = (
        at_sites(level, capture.cfa, *capture.shape[2:])[0]
        for level in (capture.white, capture.black, capture.shot_noise, capture.read_noise)
    )
    width = image.new_tensor(2 * capture.half_code)
    width = width if response.kind == "linear" else response.code_width(image, capture.bits)
    saturated, mask = is_saturated(capture), unexpanded(capture.mask)[0]
    levels = (white, black - lo / (hi - lo), shot, read**2 + width**2 / 12)
    light, deviation = _light(response.decode(image), 1 / mask.clamp_min(1e-9), *levels)
    planes = (light, deviation, saturated[0], image < capture.half_code)
    absent = (mask == 0).expand(image.shape)
    return _Strip(
        *(F.pad(plane, (reach,) * 4) for plane in planes),  # type: ignore[misc]
        absent=F.pad(absent, (reach,) * 4, value=True),
    )


@pointwise
def _light(
    reading: Tensor, gain: Tensor, white: Tensor, black: Tensor, shot: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    signal = reading.clamp_max(white) - black
    return signal * gain, (signal.clamp_min(0) * shot + variance).sqrt() * gain


@pointwise
def _bounds(
    light: Tensor, deviation: Tensor, saturated: Tensor, dark: Tensor, absent: Tensor
) -> tuple[Tensor, Tensor]:
    lower = light - 2.5 * deviation - UNBOUNDED * (dark | absent)
    return lower, light + 2.5 * deviation + UNBOUNDED * (saturated | absent)


@pointwise
def _greatest(*planes: Tensor) -> Tensor:
    return reduce(lambda a, b: a.maximum(b), planes)


@pointwise
def _least(*planes: Tensor) -> Tensor:
    return reduce(lambda a, b: a.minimum(b), planes)


@pointwise
def _outside(
    lower: Tensor, upper: Tensor, at_least: Tensor, at_most: Tensor
) -> tuple[Tensor, Tensor]:
    bright = lower > _RATIO_AT_AN_END * at_least.maximum(at_most)
    return bright, upper * _RATIO_AT_AN_END < at_least.minimum(at_most)


def _candidates(strip: _Strip, reach: int, period: int) -> tuple[Tensor, Tensor]:
    """Find samples that are surely brighter (+1) or darker (−1) than a neighbour, and maybe than
    all."""
    lower, upper = _bounds(*vars(strip).values())

    def around(plane: Tensor) -> list[Tensor]:
        shifts = (slice(-2 * period), slice(period, -period), slice(2 * period, None))
        nine = [plane[:, down, across] for down in shifts for across in shifts]
        return nine[:4] + nine[5:]

    at_least, at_most = _greatest(*around(lower)), _least(*around(upper))
    inner = (..., slice(period, -period), slice(period, -period))
    lower, upper = lower[inner], upper[inner]
    bright, dim = _outside(lower, upper, at_least, at_most)
    place = (bright | dim).nonzero()
    at = place.unbind(1)
    bright, lower, upper = bright[at], lower[at], upper[at]
    ratio = torch.where(
        bright, lower / at_least[at].clamp_min(1e-30), at_most[at] / upper.clamp_min(1e-30)
    )
    keep = strip.saturated[inner][at] | strip.dark[inner][at] | (ratio > _RATIO_ELSEWHERE)
    return place[keep] + torch.tensor([0, period, period]), bright[keep] * 2.0 - 1


def _strength(strip: _Strip, place: Tensor, sign: Tensor, capture: Capture, reach: int) -> Tensor:
    """Measure how far each candidate stands out; zero if neighbours show that a lens spread it."""
    side = torch.arange(-reach, reach + 1)
    down, across = (axis.flatten() for axis in torch.meshgrid(side, side, indexing="ij"))
    rows, columns = place[:, 1:2] + down, place[:, 2:3] + across
    light, deviation, saturated, dark, absent = (
        plane[place[:, :1], rows, columns] for plane in vars(strip).values()
    )
    cell = torch.tensor(capture.cfa.cell if capture.cfa else [[0]])
    colour = cell[(rows - reach) % len(cell), (columns - reach) % len(cell)]
    middle, distance = len(down) // 2, down**2 + across**2
    at_an_end = (saturated | dark)[:, middle]
    own, own_deviation = light[:, middle], deviation[:, middle]
    deviation = torch.where(dark, deviation + light.abs() / 2, deviation)
    light = torch.where(dark, light - light.abs() / 2, light)
    measured = ~(saturated | absent) & (distance > 0)

    def summary(among: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of some neighbours, of which nearer ones count more."""
        precision = among / (deviation**2 + 1e-30)
        rough = (precision * light).sum(1, keepdim=True) / (precision.sum(1, keepdim=True) + 1e-30)
        weight = among / (deviation**2 + (0.1 * rough) ** 2 + 1e-30) / distance.clamp_min(1) ** 2
        weight = weight / (weight.sum(1, keepdim=True) + 1e-37)
        mean = (weight * light).sum(1, keepdim=True)
        scatter = (weight * (light - mean) ** 2).sum(1, keepdim=True)
        scatter = scatter / (1 - (weight**2).sum(1, keepdim=True)).clamp_min(0.05)
        uncertainty = (weight**2 * deviation**2).sum(1, keepdim=True) + (0.02 * mean) ** 2
        return mean, torch.where(among.sum(1, keepdim=True) >= 3, scatter + uncertainty, torch.inf)

    # A saturated neighbour says little, unless its bound is above the others.
    alike = colour == colour[:, middle, None]
    mean, _ = summary(measured & alike)
    outshines = saturated & ~absent & (distance > 0) & (light > mean) & alike
    mean, variance = summary((measured & alike) | outshines)
    noise = (deviation * (measured & alike)).sum(1) / (measured & alike).sum(1).clamp_min(1)
    on_even_ground = variance[:, 0].sqrt() < 0.1 * mean[:, 0] + 1.5 * noise
    near = measured & (distance <= 2 * colour_period(capture.cfa) ** 2) & alike
    sides = torch.stack([down < 0, down > 0, across < 0, across > 0], 1)
    surrounded = ((near.float() @ sides.float()) > 0).all(1)
    excess = (own - mean[:, 0]) * sign
    # Light cannot fall by more than all of it, so a dark sample is judged by its ratio.
    fall = mean[:, 0] * (mean[:, 0] / (own.clamp_min(0) + 3 * own_deviation)).clamp_min(1).log()
    stands_out = (
        torch.where(sign > 0, excess, excess.maximum(fall))
        / (variance[:, 0] + own_deviation**2).sqrt()
    )

    # The brightness of a point source, as the eight pixels around it have it.
    ground, texture = torch.zeros_like(light), torch.zeros_like(light)
    for index in range(int(cell.max()) + 1):
        mean, variance = summary(measured & (colour == index) & (distance > 2))
        ground, texture = (
            torch.where(colour == index, *pair) for pair in ((mean, ground), (variance, texture))
        )
    spill, lens_is_known = _spill(capture.psf, reach)
    touching = (distance > 0) & (distance <= 2) & ~absent
    lit = (1.3 * ground + 3 * texture.sqrt()).minimum(3 * ground.abs() + 3 * deviation)
    flooded = (touching & saturated & (light > lit)).any(1)
    weight = (touching & measured) * spill / (deviation**2 + texture)
    information = (weight * spill).sum(1) + 1e-30
    source, error = (weight * (light - ground)).sum(1) / information * sign, information**-0.5
    alone = source < 0.4 * excess + (0 if lens_is_known else error)
    surely_alone = surrounded & (excess - source > torch.where(at_an_end, 5, 8) * error)
    alone &= (surrounded | at_an_end) & ~(flooded & (sign > 0))
    if lens_is_known:
        alone &= (excess - source) > 2 * error
    else:  # among fine detail, one bright pixel may be real
        surely_alone &= on_even_ground
    stands_out = torch.where(surely_alone, stands_out, stands_out.clamp_max(_CERTAIN))
    stands_out = stands_out * torch.where(at_an_end, 1, 0.5)
    return (stands_out * alone).nan_to_num(0)


def _spill(psf: Tensor, reach: int) -> tuple[Tensor, bool]:
    """Return what a point source gives its neighbours, and whether the capture's PSF says so."""
    least, own = (
        pad_psf(kernel, 2 * reach + 1).mean((0, 1)).flatten()
        for kernel in (as_psf(_LEAST_SPREAD), psf)
    )
    middle = len(own) // 2
    known = bool(own[middle] <= least[middle] * 1.01)
    kernel = own if known else least
    return kernel / kernel.max(), known
