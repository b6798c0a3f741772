"""The Bayer colour filter array."""

import torch
from torch import Tensor

from csc_hdr.errors import InputError
from csc_hdr.tensors import repeat_to

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def check_bayer(pattern: str | None) -> None:
    if pattern is not None and pattern not in BAYER_PATTERNS:
        raise InputError(f"unknown mosaic {pattern!r}; choose from {', '.join(BAYER_PATTERNS)}")


def colour_sites(pattern: str, like: Tensor) -> Tensor:
    """(1, 3, H, W): one where a pixel of `like` sees that colour, zero elsewhere."""
    cell = like.new_tensor([[site == colour for site in pattern] for colour in "RGB"])
    return repeat_to(cell.view(1, 3, 2, 2), *like.shape[-2:])


def mosaic(image: Tensor, pattern: str) -> Tensor:
    """Keep each pixel's own colour: (B, 3, H, W) to (B, 1, H, W)."""
    if image.shape[1] != 3:
        raise InputError("a Bayer camera needs an RGB scene")
    return torch.sum(image * colour_sites(pattern, image), dim=1, keepdim=True)


def shift_pattern(pattern: str, rows: int, columns: int) -> str:
    """The pattern of a crop that starts at (rows, columns)."""
    return "".join(
        pattern[2 * ((r + rows) % 2) + (c + columns) % 2] for r in (0, 1) for c in (0, 1)
    )
