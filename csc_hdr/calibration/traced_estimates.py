"""The estimate of unknown levels as an operator, so that a compiled graph needs no break for it.

Importing this imports the compiler, so only a trace does.
"""

import json
from typing import Any

import torch
from torch import Tensor

from csc_hdr.calibration.unknowns import Estimator
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.interop import flatten, read_settings, unflatten
from csc_hdr.core.errors import InputError

_LEVELS = ("black", "shot_noise", "read_noise", "white")


def with_estimated_levels(capture: Capture, is_plain: bool) -> Capture:
    """Estimate the levels and the noise as the graph runs. All else is fixed when it is traced."""
    tensors, settings = flatten(capture.detach())
    levels = _levels(tensors, _as_text(settings), is_plain)
    return capture.with_(**dict(zip(_LEVELS, levels, strict=True)))


@torch.compiler.assume_constant_result
def _as_text(settings: tuple[Any, ...]) -> str:
    return json.dumps(settings)


@torch.library.custom_op("csc_hdr::estimated_levels", mutates_args=())
def _levels(tensors: list[Tensor], settings: str, is_plain: bool) -> list[Tensor]:
    traced = unflatten(Capture, tensors, read_settings(settings))
    found = Estimator()(traced, is_plain)
    if not (found.response == traced.response and torch.allclose(found.mask, traced.mask, 0.01)):
        raise InputError(
            "this capture has another mask or response than the compiled graph assumes; give "
            "`mask=` and `response=`, or call self_calibrate first"
        )
    rounding = (found.half_code**2 - traced.half_code**2) / 3
    found = found.with_(read_noise=(found.read_noise**2 + rounding).clamp_min(0).sqrt())
    return [getattr(found, name).expand_as(getattr(traced, name)).clone() for name in _LEVELS]


@_levels.register_fake
def _(tensors: list[Tensor], settings: str, is_plain: bool) -> list[Tensor]:
    return [torch.empty_like(level) for level in tensors[-len(_LEVELS) :]]
