"""The parts of a calibration as users name them: by a word, by a file, or by their value."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from csc_hdr.camera.calibration import NO_MASK, Calibration, calibration_of
from csc_hdr.camera.masks import DEFAULT_LEVELS, Mask, check_block
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, setting
from csc_hdr.io.arrays import read_colour_array, read_mask, read_psf
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.responses import read_response

_ARGUMENTS = (*inspect.signature(Calibration).parameters, "dynamic_range")
# Each name's family, and the side of its cells.
_MASK_NAMES = {kind: (kind, 1) for kind in DEFAULT_LEVELS} | {
    "2x2": ("fixed", 1),
    "quad-bayer": ("fixed", 2),
    "rows": ("interleaved", 1),
    "dual-iso": ("interleaved", 2),
}


def stated_calibration(arguments: Mapping[str, Any]) -> Calibration:
    """Make a calibration from arguments of `CodedCamera`, which may be words or files too.

    A `mask` of "auto" is unknown.
    """
    parts = dict(arguments)
    block, seed = parts.pop("mask_block", None), parts.pop("mask_seed", None)
    if unknown := sorted(parts.keys() - {*_ARGUMENTS}):
        raise InputError(f"a sensor has no {unknown[0]!r}")
    if dynamic_range := parts.pop("dynamic_range", None):
        parts["sensor_range"] = parts.get("sensor_range") or (1 / dynamic_range, 1.0)
    texts = {
        name: os.fspath(one) for name, one in parts.items() if isinstance(one, (str, os.PathLike))
    }
    if is_auto(parts.get("mask")):
        if block or seed is not None:
            raise InputError('`mask="auto"` takes neither `mask_block` nor `mask_seed`')
        parts["mask"] = None
    elif "mask" in texts or block or seed is not None:
        parts["mask"] = parse_mask(texts.get("mask", "four-exposure"), block, seed)
    if "psf" in texts:
        parts["psf"] = parse_psf(texts["psf"])
    if "response" in texts:
        parts["response"] = parse_response(texts["response"], parts.get("bits"))
    if Path(texts.get("bayer", "")).suffix:
        parts["bayer"] = read_colour_array(texts["bayer"])
    return calibration_of(parts)


def is_auto(mask: object) -> bool:
    return isinstance(mask, str) and mask.lower() == "auto"


def parse_mask(text: str, block: int | None = None, seed: int | None = None) -> Mask | Tensor:
    name, _, listed = text.partition(":")
    if text.lower() == "none":
        return NO_MASK
    if name.lower() not in _MASK_NAMES:
        if not Path(text).suffix and not Path(text).exists():
            raise InputError(
                f"unknown mask {text!r}; give a file or one of {', '.join(_MASK_NAMES)}"
            )
        mask = read_mask(text)
        if not block:
            return mask
        check_block(block)
        check_pixel_count(block * mask.shape[-1], block * mask.shape[-2])
        return mask.repeat_interleave(block, -2).repeat_interleave(block, -1)
    try:
        levels = tuple(_level(level) for level in listed.split(",") if listed)
    except (ValueError, ArithmeticError):
        raise InputError(f"mask levels must be numbers such as 1,1/8,0.5, not {listed!r}") from None
    kind, cell = _MASK_NAMES[name.lower()]
    return Mask(kind, levels, block or cell, seed or 0)


def _level(text: str) -> float:
    above, slash, below = text.partition("/")
    return float(above) / (float(below) if slash else 1)


def mask_text(mask: Mask) -> str:
    """Return what `parse_mask` reads back as this mask's kind and levels."""
    names = {recipe: name for name, recipe in _MASK_NAMES.items()}
    name = names.get((mask.kind, mask.block), names[mask.kind, 1])
    return f"{name}:{','.join(f'{level:.5g}' for level in mask.levels)}"


def mask_settings(mask: Mask) -> str:
    """Word the settings that state a mask."""
    words = [setting("mask", mask_text(mask))]
    if (mask.kind, mask.block) not in _MASK_NAMES.values():
        words.append(setting("mask_block", mask.block))
    if mask.seed:
        words.append(setting("mask_seed", mask.seed))
    return " ".join(words)


def parse_psf(text: str) -> Tensor | float | None:
    name, _, sigma = text.lower().partition(":")
    if name != "gaussian":
        return None if text.lower() == "none" else read_psf(text)
    try:
        return float(sigma)
    except ValueError:
        raise InputError(f"a Gaussian PSF is written gaussian:SIGMA, not {text!r}") from None


def parse_response(text: str, bits: int | None = None) -> Response:
    if Path(text).is_file():
        return read_response(text, bits=bits)
    if text.lower().startswith("inverse:"):
        return read_response(text.partition(":")[2], inverse=True, bits=bits)
    file, _, curve = text.rpartition(":")
    if Path(file).is_file():
        return read_response(file, curve)
    is_name = text.lower().startswith("gamma") or not Path(text).suffix
    return Response.parse(text) if is_name else read_response(text)
