"""What becomes of areas in which nothing was measured."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import LOG_FLOOR, Measurements, is_saturated_sample
from csc_hdr.tensors import gaussian_blur, halve, is_plain_inference, is_surely_zero, mirror_pad

_CELL = 4
_RUN_SPACING = 32.0  # more than log radiance spans
_STRIP_CELLS = 64
_UNBOUNDED = 1e30
_SMOOTHING = 0.7  # σ, in cells
_DARK_COLOUR, _DARK_REACH = 0.5, 4.0


def smooth_guesses(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Where all colours lie past an end of the sensor's range, any texture is invented.

    So each such pixel becomes a mean of those like it nearby. In the dark it also grows paler.
    """
    exposure = measurements.exposure
    gain = _cell_maximum(measurements.present / exposure.clamp_min(1e-9)).amax(1, keepdim=True)
    ceiling = F.max_pool2d(gain, 3, 1, 1).clamp_min(1)
    past = radiance.amin(1, keepdim=True) / F.interpolate(ceiling, scale_factor=float(_CELL)) - 1
    radiance = _averaged(radiance, past.clamp(0, 1), colour=1.0)

    floor = (measurements.dark * measurements.value * exposure).amax((1, 2, 3), keepdim=True)
    unlit = ~_cell_maximum(measurements.present & ~measurements.dark).any(1, keepdim=True)
    deep = -F.max_pool2d(-unlit.to(floor.dtype), 3, 1, 1) * (floor > 0)
    if not is_surely_zero(deep):  # there the blur no longer matters, so the bound holds
        best = F.max_pool2d(_cell_maximum(exposure).amax(1, keepdim=True), 3, 1, 1)
        bound = torch.where(deep * best > 0, floor / best.clamp_min(1e-9), _UNBOUNDED)
        radiance = radiance.minimum(F.interpolate(bound, scale_factor=float(_CELL)))
    # Where no sample is lit, a speck somewhat over the floor is invented too.
    limit = _enlarged(floor * (1 + (_DARK_REACH - 1) * unlit), 0, *radiance.shape[2:])
    past = 2 * (limit - radiance.amax(1, keepdim=True)) / limit.clamp_min(1e-9)
    return _averaged(radiance, past.clamp(0, 1), _DARK_COLOUR)


def _averaged(radiance: Tensor, weight: Tensor, colour: float) -> Tensor:
    if is_surely_zero(weight):
        return radiance
    level = (radiance + LOG_FLOOR).log()
    total, count = (
        gaussian_blur(halve(halve(plane)), _SMOOTHING) for plane in (level * weight, weight)
    )
    mean = torch.lerp(total.mean(1, keepdim=True), total, colour) / (count + 1e-12)
    mean = F.interpolate(mean, scale_factor=float(_CELL), mode="bilinear")
    return (torch.lerp(level, mean, weight).exp() - LOG_FLOOR).clamp_min_(0)


def settle_saturated(radiance: Tensor, measurements: Measurements) -> Tensor:
    """Deep inside saturated areas, raise the guess to the highest bound nearby.

    There the blur no longer matters: a bound on blurred light is a bound on the radiance.
    Where no colour was measured, any texture is invented, so the guess is smoothed too.
    """

    def nearby_maximum(image: Tensor) -> Tensor:
        return F.max_pool2d(_cell_maximum(image).to(radiance.dtype), 3, 1, 1)

    unsaturated = nearby_maximum(measurements.present & ~measurements.saturated)
    bound = nearby_maximum(measurements.value) * (1 - unsaturated)
    if is_surely_zero(bound):
        return radiance
    blind = (bound > 0).all(1, keepdim=True).to(radiance.dtype)
    cells = (halve(halve(radiance)) + LOG_FLOOR).log()
    smooth = (gaussian_blur(cells * blind, 1.5) / (gaussian_blur(blind, 1.5) + 1e-9)).exp()
    weight, weighted, floor = (
        F.interpolate(plane, scale_factor=4.0, mode="bilinear")
        for plane in (blind, blind * smooth, bound)
    )
    return torch.addcmul(weighted, 1 - weight, radiance).maximum(floor)


def fill_hollow_highlights(radiance: Tensor, capture: Capture) -> Tensor:
    """Raise the inside of each saturated area to its rim, as water would fill it.

    A lamp's edge shows how bright it is, but the model sees only so far, and falls back to the
    sensor's bound beyond. So this takes the whole image, not a tile.
    """
    unsaturated = ~is_saturated_sample(capture)
    blind = ~_cell_maximum((unsaturated & (capture.mask > 0)).any(1, keepdim=True))
    inside = 1 - F.max_pool2d((~blind).to(radiance.dtype), 3, 1, 1)
    if is_surely_zero(inside):
        return radiance
    level = (F.max_pool2d(radiance, _CELL, ceil_mode=True).amax(1, keepdim=True) + 1e-30).log()
    level = level - level.detach().amax((2, 3), keepdim=True)
    level = level.clamp_min(1 - _RUN_SPACING)
    filled = level
    for _ in range(2):  # the second pass carries a slanted rim's level to the middle
        filled = filled + _depth(filled, blind) * inside
    weight = gaussian_blur(inside, 1.0)
    smooth = gaussian_blur(filled * inside, 1.0) / (weight + 1e-9)
    gain = ((smooth - level).clamp_min(0) * inside).exp()
    if not is_plain_inference():
        return radiance * _enlarged(gain, 0, radiance.shape[2], radiance.shape[3])
    for index, strip in enumerate(radiance.split(_STRIP_CELLS * _CELL, 2)):
        strip.mul_(_enlarged(gain, index * _STRIP_CELLS, strip.shape[2], strip.shape[3]))
    return radiance


def _depth(level: Tensor, blind: Tensor) -> Tensor:
    """Along each axis the lower of two rims holds the water, and it must not fall along either."""
    sides = [_highest_behind(level, blind, a, back) for back in (False, True) for a in (2, 3)]
    rims = torch.stack(sides[:2]).minimum(torch.stack(sides[2:]))
    return torch.where(rims <= 0, rims - level, 0).amax(0)


def _highest_behind(level: Tensor, blind: Tensor, axis: int, backwards: bool) -> Tensor:
    """The highest level back to the last cell that is not blind; 1 if the border comes first."""
    if backwards:
        return _highest_behind(level.flip(axis), blind.flip(axis), axis, False).flip(axis)
    runs = (~blind).cumsum(axis) * _RUN_SPACING  # each run lies above all before it
    return torch.where(runs > 0, ((level + runs).cummax(axis).values - runs).clamp_max(0), 1)


def _enlarged(cells: Tensor, first: int, height: int, width: int) -> Tensor:
    """`height` rows of pixels, from the row of cells `first` on."""
    before = min(first, 1)
    rows = cells[:, :, first - before : first + height // _CELL + 2]
    pixels = F.interpolate(rows, scale_factor=float(_CELL), mode="bilinear")
    return pixels[..., before * _CELL : before * _CELL + height, :width]


def _cell_maximum(image: Tensor) -> Tensor:
    """Of 4×4 pixels, by halving twice: pooling at full size is slower on a CPU."""
    image = mirror_pad(image, 0, -image.shape[2] % _CELL, 0, -image.shape[3] % _CELL)
    for _ in range(2):
        image = image[..., 0::2, :].maximum(image[..., 1::2, :])
        image = image[..., 0::2].maximum(image[..., 1::2])
    return image
