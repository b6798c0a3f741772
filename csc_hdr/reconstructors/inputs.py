"""From what a reconstructor is given to a capture."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.calibration import calibration_of
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask, check_transmissivity
from csc_hdr.camera.optics import normalise_psf
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import (
    as_real_tensor,
    check_image,
    is_transformed,
)


def capture_of(
    coded: Capture | Tensor,
    camera: CodedCamera,
    mask: Mask | Tensor | None,
    sensor: dict[str, Any],
    check: bool,
) -> Capture:
    """Give a plain tensor the camera's calibration, but for the parts that are stated."""
    if isinstance(coded, Capture):
        if mask is not None or sensor:
            raise InputError("a Capture has its own calibration; `mask=` is for a plain tensor")
        check_image(coded.image, "a coded image", check)
        return coded
    if not isinstance(coded, (Tensor, np.ndarray)):
        raise InputError(f"expected a Capture or a tensor, not {type(coded).__name__}")
    if mask is None and not sensor:
        return camera.interpret(coded, check=check)
    if mask is not None and not isinstance(mask, Mask):
        mask = _with_batch_axis(as_real_tensor(mask, "a mask"), coded.shape, check)
    calibration = camera.description(mask)
    calibration = calibration | calibration_of(sensor) if sensor else calibration
    return Capture.of_codes(coded, calibration, check=check)


def from_half_precision(capture: Capture) -> Capture:
    """Undo, as far as can be, a cast such as Lightning's `bf16-true`."""
    if capture.bits > (8 if capture.dtype == torch.bfloat16 else 11) and not is_transformed():
        message = f"{capture.dtype} cannot hold {capture.bits}-bit codes; keep captures in float32"
        warnings.warn(message, InputWarning, stacklevel=3)
    capture, top = capture.to(torch.float32), 2**capture.bits - 1
    rounding = ((capture.image * top).round() / top - capture.image).detach()
    return capture.holding(image=capture.image + rounding, psf=normalise_psf(capture.psf))


def _with_batch_axis(mask: Tensor, shape: Sequence[int], check: bool) -> Tensor:
    """Give its channel axis to a (B, H, W) stack of masks, as a `DataLoader` makes one."""
    if check:
        check_transmissivity(mask)
    if mask.ndim != 3 or len(mask) == 1 or len(mask) != shape[0]:
        return mask
    if len(mask) == shape[1]:
        raise InputError(
            "three masks may be for the three images or the three colours; give `mask=` four axes"
        )
    return mask[:, None]
