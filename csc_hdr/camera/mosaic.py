"""Colour filter arrays: Bayer, and Quad Bayer, in which each colour covers 2×2 pixels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import constant, repeat_to

BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
QUAD_PATTERNS = tuple(f"quad-{order}" for order in BAYER_PATTERNS)


@dataclass(frozen=True)
class _Layout:
    order: str
    group: int = 1  # the side of a group of one colour
    top: int = 0  # rows and columns of the first group that lie outside the image
    left: int = 0


# A quad mosaic that was cropped inside a group says where: `quad-RGGB+1,0` lacks one row.
_LAYOUTS = {order: _Layout(order) for order in BAYER_PATTERNS} | {
    f"quad-{order}" + (f"+{top},{left}" if top or left else ""): _Layout(order, 2, top, left)
    for order in BAYER_PATTERNS
    for top in (0, 1)
    for left in (0, 1)
}
_NAMES = {layout: name for name, layout in _LAYOUTS.items()}


def check_bayer(pattern: str | None) -> None:
    if pattern is not None and not (isinstance(pattern, str) and pattern in _LAYOUTS):
        known = ", ".join(BAYER_PATTERNS + QUAD_PATTERNS)
        raise InputError(f"unknown mosaic {pattern!r}; choose from {known}")


def colour_period(pattern: str | None) -> int:
    """Return the distance in pixels, down or across, at which the mosaic's colours repeat."""
    return 2 * _LAYOUTS[pattern].group if pattern else 1


def colour_cell(pattern: str) -> list[list[int]]:
    """Return one period of the mosaic, with red, green and blue as 0, 1 and 2."""
    layout, side = _LAYOUTS[pattern], range(colour_period(pattern))
    rows = [(row + layout.top) // layout.group % 2 for row in side]
    columns = [(column + layout.left) // layout.group % 2 for column in side]
    return [["RGB".index(layout.order[2 * row + column]) for column in columns] for row in rows]


def name_of_cell(cell: list[list[int]]) -> str | None:
    """Return the mosaic that repeats this square of 2 or 4, if there is one."""
    times = 4 // len(cell)
    tiled = [row * times for row in cell] * times
    return next(
        (n for n in _LAYOUTS if [(r * 2)[:4] for r in colour_cell(n) * 2][:4] == tiled), None
    )


def colour_sites(pattern: str, like: Tensor) -> Tensor:
    """Return one where a pixel of `like` sees that colour, zero elsewhere, as (1, 3, H, W)."""
    cell = constant(tuple(map(tuple, colour_cell(pattern))), like.device)
    cells = (cell == torch.arange(3, device=like.device).view(1, 3, 1, 1)).to(like.dtype)
    return repeat_to(cells, *like.shape[-2:])


def mosaic(image: Tensor, pattern: str) -> Tensor:
    """Keep each pixel's own colour: (B, 3, H, W) to (B, 1, H, W)."""
    if image.shape[1] != 3:
        raise InputError("a Bayer camera needs an RGB scene")
    return torch.sum(image * colour_sites(pattern, image), dim=1, keepdim=True)


def at_sites(level: Tensor, pattern: str | None, height: int, width: int) -> Tensor:
    """Convert a level that broadcasts against the scene to one that does against its mosaic."""
    if pattern is None or level.shape[1] == 1:
        return level
    period = colour_period(pattern)
    sides = [side if side > 1 else period for side in level.shape[2:]]
    return repeat_to(mosaic(level.expand(-1, 3, *sides), pattern), height, width)


def distance_to_red(pattern: str) -> tuple[int, int]:
    """Return the rows and columns to put before an image, for it to start with a red group."""
    layout = _LAYOUTS[pattern]
    down, across = divmod(layout.order.index("R"), 2)
    return layout.top + down * layout.group, layout.left + across * layout.group


def shift_pattern(pattern: str, rows: int, columns: int) -> str:
    """Return the pattern of a crop that starts at (rows, columns)."""
    if rows % 4 == columns % 4 == 0:
        return pattern
    layout = _LAYOUTS[pattern]
    down, top = divmod(layout.top + rows, layout.group)
    across, left = divmod(layout.left + columns, layout.group)
    order = "".join(
        layout.order[2 * ((row + down) % 2) + (column + across) % 2]
        for row in (0, 1)
        for column in (0, 1)
    )
    return _NAMES[_Layout(order, layout.group, top, left)]
