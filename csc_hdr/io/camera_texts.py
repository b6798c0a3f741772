"""Masks, PSFs and responses as the command line names them: a word, or a file."""

from fractions import Fraction
from pathlib import Path

from torch import Tensor

from csc_hdr.camera.masks import DEFAULT_LEVELS, Mask
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.io.arrays import read_mask, read_psf
from csc_hdr.io.responses import read_response

# Each name's family, and the side of its cells.
_MASK_NAMES = {kind: (kind, 1) for kind in DEFAULT_LEVELS} | {
    "2x2": ("fixed", 1),
    "quad-bayer": ("fixed", 2),
    "rows": ("interleaved", 1),
    "dual-iso": ("interleaved", 2),
}


def parse_mask(text: str, block: int | None = None, seed: int | None = None) -> Mask | Tensor:
    name, _, listed = text.partition(":")
    if text.lower() == "auto":
        raise InputError(
            "--mask auto needs a capture to look at; it is for reconstruct and preview"
        )
    if text.lower() == "none":
        return Mask("interleaved", (1,))
    if name.lower() not in _MASK_NAMES:
        if not Path(text).suffix and not Path(text).exists():
            raise InputError(
                f"unknown mask {text!r}; give a file or one of {', '.join(_MASK_NAMES)}"
            )
        mask = read_mask(text)
        return mask.repeat_interleave(block, -2).repeat_interleave(block, -1) if block else mask
    try:
        levels = tuple(float(Fraction(level)) for level in listed.split(",") if listed)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"mask levels must be numbers such as 1,1/8,0.5, not {listed!r}") from None
    kind, cell = _MASK_NAMES[name.lower()]
    return Mask(kind, levels, block or cell, seed or 0)


def mask_flags(mask: Mask) -> str:
    """Return what `parse_mask` reads back as this mask."""
    names = {recipe: name for name, recipe in _MASK_NAMES.items()}
    name = names.get((mask.kind, mask.block))
    levels = ",".join(f"{level:.5g}" for level in mask.levels)
    block = "" if name else f" --mask-block {mask.block}"
    seed = f" --mask-seed {mask.seed}" if mask.seed else ""
    return f"--mask {name or names[mask.kind, 1]}:{levels}{block}{seed}"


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
