"""What coding buys in stops of usable range, and what it costs in resolution.

Every sensor is exposed so that its least sensitive pixels clip at a light of 1. It photographs a
grey random texture at levels half a stop apart, and the default preset reconstructs each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.figures import new_figure, render
from csc_hdr.reconstructors.base import Reconstructor
from studies.study import Rows, Study

_CONTRAST, _USABLE_ERROR = 0.35, 0.1  # RMS, of the natural log of the light
_COARSE = 1 / 8  # cycles a pixel, which every layout resolves
_FULL_WELL, _BLACK, _BORDER = 30_000, 1 / 16, 8
_PIXEL_NOISE = 2.5  # electrons, before the amplifier
_CONVERTER_NOISE = {"quiet": 1.5, "noisy": 15.0}  # electrons at the low gain, after it
_RESOLVED_AT = {"bright": -1.5, "middle": -7.0}  # stops


class _Design(NamedTuple):
    mask: Mask
    bayer: str = "RGGB"
    coding: str = "attenuation"  # or time, or gain


_ROW_PAIRS = Mask("interleaved", (1, 1 / 8), 2)
_DESIGNS = {
    "no coding": _Design(Mask("interleaved", (1,))),
    "mask: cells of 1, 1/8, 1/8, 1": _Design(Mask("fixed", (1, 1 / 8, 1 / 8, 1), 2)),
    "mask: random, 1 to 1/64": _Design(Mask()),
    "dual ISO: 1, 1/8": _Design(_ROW_PAIRS, coding="gain"),
    "time: row pairs of 1, 1/8": _Design(_ROW_PAIRS, coding="time"),
    "Quad Bayer, no coding": _Design(Mask("interleaved", (1,)), "quad-RGGB"),
    "Quad Bayer, time: 1, 1/4, 1/4, 1/16": _Design(
        Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "quad-RGGB", "time"
    ),
}


def run(study: Study) -> tuple[Rows, Tensor]:
    solve = make_reconstructor("unrolled", check=False)
    side, step = (32, 4.0) if study.quick else (128, 0.5)
    stops = torch.arange(-20, 2.1, step)
    coarse, fine = texture(side, _COARSE), texture(2 * side, 1.0)
    figure = new_figure(1100, 420)
    charts = dict(zip(_CONVERTER_NOISE, figure.subplots(1, 2), strict=True))
    rows = []
    for name, design in list(_DESIGNS.items())[:: 3 if study.quick else 1]:
        row: dict = {"coding": name}
        for converter, noise in _CONVERTER_NOISE.items():
            found = _recovered(solve, design, noise, coarse, stops)
            errors = (found - coarse)[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
            errors = errors.square().mean((1, 2)).sqrt()
            row[f"stops,_{converter}"] = usable_stops(stops.numpy(), errors.numpy())
            charts[converter].semilogy(stops, errors, label=name)
        levels = torch.tensor(list(_RESOLVED_AT.values()))
        found = _recovered(solve, design, _CONVERTER_NOISE["quiet"], fine, levels)
        for level, picture in zip(_RESOLVED_AT, found, strict=True):
            row[f"{level},_across"] = resolved(picture, fine)
            row[f"{level},_down"] = resolved(picture.T, fine.T)
        rows.append(row)
    for converter, axes in charts.items():
        axes.axhline(_USABLE_ERROR, color="grey", linestyle=":")
        axes.set(title=f"a {converter} converter", xlabel="stops from clipping", ylabel="RMS error")
    axes.legend(fontsize=8)
    return rows, render(figure)


def texture(side: int, finest: float) -> Tensor:
    """Draw log light whose amplitude falls as 1/f, down to `finest` cycles a pixel."""
    white = torch.randn(side, side, generator=torch.Generator().manual_seed(0))
    frequency = torch.hypot(torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side))
    gain = (frequency <= finest) * (frequency > 0) / frequency.clamp_min(1 / 32)
    field = torch.fft.irfft2(torch.fft.rfft2(white) * gain, s=(side, side))
    return field * (_CONTRAST / field.std())


def usable_stops(stops: np.ndarray, errors: np.ndarray) -> float:
    """Return the longest stretch of levels over which the error stays usable."""
    levels = np.linspace(stops[0], stops[-1], 2201)
    usable = np.interp(levels, stops, np.log(errors)) < np.log(_USABLE_ERROR)
    ends = np.flatnonzero(np.diff(np.r_[False, usable, False]))
    return float((ends[1::2] - ends[::2]).max(initial=0) * (levels[1] - levels[0]))


def resolved(found: Tensor, truth: Tensor) -> float:
    """Return the frequency across, over Nyquist's, up to which the error has under half the power
    of the texture. Aliases and invented detail count as error."""
    taper = torch.outer(*(torch.hann_window(side) for side in truth.shape))
    near_axis = torch.fft.fftfreq(len(truth)).abs() < 1 / 16
    error, power = (
        torch.fft.rfft2((part - part.mean()) * taper)[near_axis].abs().square().sum(0)
        for part in (found - truth, truth)
    )
    bands = min(32, len(power) - 1)
    error, power = (part[1:].view(bands, -1).sum(1) for part in (error, power))
    return float((error < power / 2).cumprod(0).sum() / bands)


def _recovered(
    solve: Reconstructor, design: _Design, converter_noise: float, log_light: Tensor, stops: Tensor
) -> Tensor:
    """Return the log of each level's grey reconstruction, over that level."""
    levels = torch.exp2(stops).view(-1, 1, 1)
    scenes = (levels * log_light.exp())[:, None].expand(-1, 3, -1, -1)
    grey = solve(_photograph(design, converter_noise, scenes)).mean(1)
    return (grey / levels).clamp_min(1e-3).log()


def _photograph(design: _Design, converter_noise: float, scenes: Tensor) -> Capture:
    """Photograph at 14 bits. A gain multiplies a pixel's noise with its signal; more light does
    not."""
    least = min(design.mask.levels)
    camera = CodedCamera(
        design.mask,
        psf=None,
        response="linear",
        bits=14,
        sensor_range=(0, least / (1 - _BLACK)),
        black_level=_BLACK,
        bayer=design.bayer,
        coded_by="time" if design.coding == "time" else "attenuation",
    )
    clean = camera(scenes)
    mask, electron = clean.mask, (1 - _BLACK) / _FULL_WELL
    gain = mask / least if design.coding == "gain" else torch.ones_like(mask)
    shot = electron * gain
    read = electron * ((gain * _PIXEL_NOISE) ** 2 + converter_noise**2).sqrt()
    generator = torch.Generator().manual_seed(0)
    electrons = torch.poisson(scenes[:, :1] * mask / least / gain * _FULL_WELL, generator)
    reading = _BLACK + shot * electrons + read * torch.randn(electrons.shape, generator=generator)
    codes = (reading.clamp(0, 1) * (2**14 - 1)).round() / (2**14 - 1)
    return replace(clean, image=codes, shot_noise=shot, read_noise=read)
