"""Measuring a masked camera from flat-field and dark frames (§5.1)."""

import warnings
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import as_real_tensor, percentile

_HOT_SIGMAS = 8
_NOISE_SAMPLES = 2**20
_SAME_LEVEL = 0.1


def calibrate(
    flats: Iterable[Tensor],
    darks: Iterable[Tensor],
    response: Response | str = "linear",
    bits: int = 8,
    bayer: ColourArray | str | Tensor | None = None,
    white_level: float = 1.0,
) -> Calibration:
    """Measure a camera's mask, black level, noise and dead pixels from flat and dark frames.

    Args:
        flats: (C, H, W) codes, or floats in [0, 1], of an even field; they are read one at a time.
            Bright ones measure the mask's darkest pixels, and dim ones its clearest. Noise needs
            two in a row at one brightness.
        darks: likewise, with the lens capped.
        response: the camera's curve, or its name.
        bits: the converter's depth.
        bayer: the colour filter array, if there is one.
        white_level: where the sensor clips, with full scale as 1.

    Returns:
        The calibration, with its clearest pixel at 1. Its PSF and its coding are unknown.

    Raises:
        InputError: if frames are lacking or differ in shape, or the flats are dark or all clipped.

    Examples:
        >>> import torch
        >>> from csc_hdr.calibration import calibrate
        >>> flat, dark = torch.tensor([[[210, 60], [210, 60]]]), torch.full((1, 2, 2), 10)
        >>> calibrate([flat, flat], [dark, dark]).transmissivity[0, 0]
        tensor([1.0000, 0.2500])
    """
    sensor = CodedCamera("interleaved", response=response, bits=bits, bayer=bayer)
    flats = _unit_frames(flats, sensor)
    darks = _unit_frames(darks, sensor)
    response = sensor.response
    half_code = 0.5 / (2**bits - 1)
    dark_mean, read_noise = _dark_statistics(darks, response)
    sample = _thin(dark_mean)
    spread = 1.4826 * float((sample - sample.median()).abs().median())
    hot = dark_mean > sample.median() + _HOT_SIGMAS * max(spread, read_noise) + 4 * half_code
    black_level = float(dark_mean[~hot].mean())

    signal, light = torch.zeros_like(dark_mean), torch.zeros_like(dark_mean)
    shot_estimates: list[float] = []
    previous: tuple[Tensor, Tensor, float] | None = None
    for frame in flats:
        _check_shape(frame, dark_mean)
        linear = response.decode(frame) - black_level
        if float(percentile(_thin(linear), 99)) < max(10 * read_noise, half_code):
            raise InputError("a flat frame is no brighter than the dark ones")
        # A margin below white, or noise would let only the low readings of a bright pixel through.
        usable = (linear + black_level < 0.95 * white_level) & ~hot
        brightness = _brightness(linear, usable, signal, light) if light.any() else 1.0
        signal += linear * usable
        light += brightness * usable
        if previous and abs(brightness / previous[2] - 1) < _SAME_LEVEL:
            other = previous[0] * (brightness / previous[2])
            step = response.decode((frame + half_code).clamp_max(1)) - response.decode(frame)
            excess = (linear - other) ** 2 / 2 - read_noise**2 - (2 * step) ** 2 / 12
            both = usable & previous[1] & (linear + other > 10 * read_noise)
            if both.any():
                shot_estimates.append(
                    float(excess[both].sum() / ((linear + other)[both].sum() / 2))
                )
        previous = linear, usable, brightness
    if previous is None:
        raise InputError("calibration needs at least one flat-field frame")

    never_seen = light == 0
    if never_seen.float().mean() > 0.02:
        raise InputError(
            f"{never_seen.float().mean():.0%} of pixels are saturated in every flat; add dim ones"
        )
    gain = signal / light.clamp_min(1e-12)
    if not shot_estimates:
        message = "no two flats in a row share a brightness, so shot noise is taken as 0"
        warnings.warn(message, InputWarning, stacklevel=2)
    unlit = signal <= (3 * read_noise + 1e-3 * percentile(_thin(signal), 50).clamp_min(0))
    dead = hot | never_seen | unlit
    gain = gain.masked_fill(dead, 0)
    return Calibration(
        gain / gain.max(),
        dead=dead,
        bayer=sensor.cfa or "none",
        response=response,
        bits=bits,
        black_level=black_level,
        white_level=white_level,
        shot_noise=max(0.0, float(torch.tensor(shot_estimates or [0.0]).median())),
        read_noise=read_noise,
    )


def _unit_frames(frames: Iterable[Tensor], sensor: CodedCamera) -> Iterator[Tensor]:
    for frame in frames:
        frame = as_real_tensor(frame, "a frame")
        yield from sensor.interpret(frame[(None,) * max(0, 4 - frame.ndim)]).image.detach().cpu()


def _dark_statistics(darks: Iterable[Tensor], response: Response) -> tuple[Tensor, float]:
    """Return each pixel's mean, and the noise of one reading."""
    total, previous, variances, count = torch.empty(0), None, [], 0
    for count, frame in enumerate(darks, 1):
        linear = response.decode(frame)
        if previous is not None:
            _check_shape(frame, previous)
            variances.append(float(((linear - previous) ** 2).mean() / 2))
        total, previous = linear if count == 1 else total + linear, linear
    if previous is None:
        raise InputError("calibration needs at least one dark frame")
    if not variances:  # one frame: spread over space stands in for spread over time
        sample = _thin(previous)
        variances = [float(sample[sample <= percentile(sample, 99)].var(correction=0))]
    return total / count, (sum(variances) / len(variances)) ** 0.5


def _brightness(linear: Tensor, usable: Tensor, signal: Tensor, light: Tensor) -> float:
    """Return this flat's level relative to the first, from pixels that are already measured."""
    shared = usable & (light > 0)
    expected = float((signal[shared] / light[shared]).sum())
    seen = float(linear[shared].sum())
    if expected <= 0 or seen <= 0:
        raise InputError(
            "a flat shares no unclipped pixel with those before it; order them dim to bright"
        )
    return seen / expected


def _thin(values: Tensor) -> Tensor:
    return values.flatten()[:: values.numel() // _NOISE_SAMPLES * 6 + 1]


def _check_shape(frame: Tensor, first: Tensor) -> None:
    if frame.shape != first.shape:
        raise InputError(f"frames differ in shape: {tuple(frame.shape)} and {tuple(first.shape)}")
