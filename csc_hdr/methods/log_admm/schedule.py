"""The few numbers that each iteration learns.

A schedule is a (iterations + 4, 28) tensor. Each of its first rows is one iteration's `Step`. The
last four adapt those to the camera: what a mosaic adds at the first and at the last iteration, and
what a unit of blur adds at each.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csc_hdr.core.errors import InputError

_CAMERA_ROWS = 4
_SCALARS = 10  # the other fields hold a number for brightness and one for colour
_MOST_BLUR = 1.5  # wider PSFs are treated alike


class Step(NamedTuple):
    """One iteration's numbers. `log_…` are exponentiated, and `by_…` are slopes of the log
    threshold."""

    momentum: Tensor
    map_dual_gain: Tensor
    sample_dual_gain: Tensor
    log_rho: Tensor  # of the data step, for a sample of typical precision
    rho_by_snr: Tensor
    log_damping: Tensor
    log_blur_rho: Tensor
    length_by_density: Tensor
    length_by_contrast: Tensor
    log_caution: Tensor  # how soon contrast ends the deblurring of a move
    log_length: Tensor
    log_threshold: Tensor
    by_magnitude: Tensor  # of the map, around each pixel
    by_brightness_map: Tensor  # the same filter's magnitude in brightness
    by_all_maps: Tensor
    by_noise: Tensor
    by_density: Tensor
    by_misfit: Tensor
    by_frequency: Tensor  # of the filter


COLUMNS = 2 * len(Step._fields) - _SCALARS
# Each field at the first iteration and at the last.
_INITIAL: dict[str, tuple[Any, Any]] = {
    "momentum": (0.5, 0.6),
    "map_dual_gain": (0, 0),
    "sample_dual_gain": (0, 0.1),
    "log_rho": (-1, -0.3),
    "rho_by_snr": (-0.2, -1.6),
    "log_damping": (-1.6, -2.2),
    "log_blur_rho": (0.8, -1.3),
    "length_by_density": (0, 0),
    "length_by_contrast": (0, 0),
    "log_caution": (0, 0),
    "log_length": ((0.1, -0.4), (0.4, 0.4)),
    "log_threshold": ((-2.7, -1.2), (-3.7, -3.5)),
    "by_magnitude": ((-0.6, 0), (-1.5, -1)),
    "by_brightness_map": ((-0.3, 0), (-1.2, -1)),
    "by_all_maps": ((1.2, 0.8), (0.8, 0.8)),
    "by_noise": ((1.2, 1), (0.9, 1.1)),
    "by_density": ((-0.5, -0.5), (0, -0.3)),
    "by_misfit": ((0.1, 0), (0, 0)),
    "by_frequency": ((2, 0.8), (2, 0.9)),
}


def check_schedule(schedule: Tensor) -> None:
    if schedule.ndim != 2 or schedule.shape[1] != COLUMNS or len(schedule) <= _CAMERA_ROWS:
        raise InputError(f"a schedule is (iterations + 4, {COLUMNS}), not {tuple(schedule.shape)}")


def trained_iterations(schedule: Tensor) -> int:
    return len(schedule) - _CAMERA_ROWS


def initial_schedule(iterations: int = 10) -> Tensor:
    """Make the schedule that training starts from: thresholds fall, and follow the maps more."""
    ends = [[n for end in _INITIAL.values() for n in np.ravel(end[index])] for index in (0, 1)]
    rows = _resampled(torch.tensor(ends, dtype=torch.float32), iterations)
    return torch.cat([rows, torch.zeros(_CAMERA_ROWS, COLUMNS)])


def steps_of(schedule: Tensor, count: int, mosaic: bool, psf: Tensor) -> list[Step]:
    """Expand a schedule to `count` steps for a camera. Each field broadcasts against (B, 3, H, W).

    More than were trained repeat the last one.
    """
    own, for_mosaic, for_blur = schedule.split([trained_iterations(schedule), 2, 2])
    trained = len(own)
    blur = (psf.square().sum((2, 3)).log().mean(1) / -3).clamp_max(_MOST_BLUR)[:, None]
    rows = own + mosaic * _resampled(for_mosaic, trained)
    rows = rows[:, None] + blur * _resampled(for_blur, trained)[:, None]
    scalars = rows[..., :_SCALARS, None, None, None]
    brightness, colour = rows[..., _SCALARS:].unflatten(2, (-1, 2)).unbind(3)
    pairs = torch.stack([brightness, colour, colour], 3)[..., None, None]
    steps = [Step(*a.unbind(1), *b.unbind(1)) for a, b in zip(scalars, pairs, strict=True)]
    return steps[:count] + steps[-1:] * (count - trained)


def _resampled(rows: Tensor, count: int) -> Tensor:
    """Resample rows linearly, from the first to the last. A single row is the middle one."""
    index = torch.arange(len(rows), device=rows.device)
    place = torch.arange(count, device=rows.device) * ((len(rows) - 1) / max(1, count - 1))
    place = place + (count == 1) * (len(rows) - 1) / 2
    return (1 - (place[:, None] - index).abs()).clamp_min(0).to(rows.dtype) @ rows
