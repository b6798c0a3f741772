"""Periodic colour filter arrays. An array is data, and a name only constructs one."""

import math
import re
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.masks import LARGEST_TILE, tile_of
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import as_real_tensor, constant, repeat_to

Filter = tuple[float, ...]  # what a pixel passes of red, green and blue
Cell = tuple[tuple[int, ...], ...]

BAYER_ORDERS = ("RGGB", "BGGR", "GRBG", "GBRG")
PRIMARIES: tuple[Filter, ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_FILTERS: dict[str, Filter] = {
    **dict(zip("RGB", PRIMARIES, strict=True)),
    "W": (1.0, 1.0, 1.0),
    "C": (1.0, 1.0, 1.0),
    "Y": (1.0, 1.0, 0.0),
    "Cy": (0.0, 1.0, 1.0),
    "M": (1.0, 0.0, 1.0),
}
_GROUPS = {"": 1, "quad-": 2, "nona-": 3, "4x4-": 4}  # the side of a group of one colour
_X_TRANS = ("GGRGGB", "GGBGGR", "BRGRBG", "GGBGGR", "GGRGGB", "RBGBRG")
_LETTER = "(cy|[rgbwcym])"
_NAME = re.compile(rf"(?:x-?trans|(quad-|nona-|4x4-)?{_LETTER * 4})(?:\+(\d\d?),(\d\d?))?")
_SHORT_NAMES = {"quad": "quad-rggb", "nona": "nona-rggb", "4x4": "4x4-rggb"}
_MOST_FILTERS = 8


class ColourArray:
    """A square cell of filters that repeats from the first pixel on.

    `cell` holds each pixel's index into `filters`. Where those are the primaries, they are red,
    green and blue in that order.
    """

    def __init__(self, filters: tuple[Filter, ...], cell: Cell) -> None:
        self.filters, self.cell = filters, cell

    @classmethod
    def parse(cls, value: Any) -> "ColourArray | None":
        """Make an array from its name or its (3, h, w) tile. None and `none` are no array."""
        if value is None or isinstance(value, ColourArray):
            return value
        if isinstance(value, str):
            return None if value.lower() == "none" else named(value)
        tile = as_real_tensor(value, "a colour array").detach().cpu().double()
        if tile.ndim != 3 or len(tile) != 3 or tile.numel() == 0:
            raise InputError(f"a colour array's tile is (3, h, w), not {tuple(tile.shape)}")
        return cls.of_rows(tile.permute(1, 2, 0).tolist())

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[Sequence[float]]]) -> "ColourArray":
        """Make an array from rows of pixels, each with what it passes of red, green and blue."""
        tile = torch.tensor(rows, dtype=torch.float64, device="cpu").permute(2, 0, 1)
        if not (tile.isfinite().all() and tile.min() >= 0 and tile.sum(0).min() > 0):
            raise InputError("each pixel of a colour array passes some light, and none is negative")
        tile = tile_of(tile.round(decimals=6))
        if (side := math.lcm(*tile.shape[1:])) > LARGEST_TILE:
            raise InputError(f"a colour array must repeat within {LARGEST_TILE} pixels both ways")
        pixels = repeat_to(tile, side, side).permute(1, 2, 0).tolist()
        filters = tuple(sorted({tuple(pixel) for row in pixels for pixel in row}, reverse=True))
        if len(filters) > _MOST_FILTERS or np.linalg.matrix_rank(filters, 1e-3) < 3:
            raise InputError(
                f"a colour array has 3 to {_MOST_FILTERS} filters, which tell red, green and blue "
                "apart"
            )
        return cls(filters, tuple(tuple(filters.index(tuple(p)) for p in row) for row in pixels))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ColourArray):
            return NotImplemented
        return self.cell == other.cell and self.filters == other.filters

    def __hash__(self) -> int:
        return hash((self.filters, self.cell))

    def __repr__(self) -> str:
        return self.name or f"<a tile of {self.period}×{self.period}>"

    @property
    def name(self) -> str | None:
        """The name that `parse` takes, if there is one."""
        return _names().get(self)

    @property
    def argument(self) -> str | list[list[list[float]]]:
        """What `parse` takes back, in a form that JSON holds: the name, or else the tile."""
        return self.name or np.array(self.filters)[np.array(self.cell)].transpose(2, 0, 1).tolist()

    @property
    def period(self) -> int:
        return len(self.cell)

    @property
    def is_mixed(self) -> bool:
        """Whether some pixel passes anything but one whole primary."""
        return self.filters != PRIMARIES

    @property
    def distance_to_red(self) -> tuple[int, int] | None:
        """The rows and columns to put before a Bayer or Quad Bayer image, so that it starts with a
        red group. None for any other array."""
        return None if self.is_mixed else _DISTANCES_TO_RED.get(self.cell)

    @property
    def is_bayer(self) -> bool:
        return self.period == 2 and self.distance_to_red is not None

    @property
    def is_quad_bayer(self) -> bool:
        return self.period == 4 and self.distance_to_red is not None

    def shifted(self, rows: int, columns: int) -> "ColourArray":
        """Return the array of a crop that starts at (rows, columns)."""
        if rows % self.period == 0 and columns % self.period == 0:
            return self
        return ColourArray(self.filters, _shifted(self.cell, rows, columns))

    def in_groups(self, side: int) -> "ColourArray":
        """Return the array in which each pixel has become a group of side × side."""
        places = [place // side for place in range(side * self.period)]
        return ColourArray(
            self.filters, tuple(tuple(self.cell[y][x] for x in places) for y in places)
        )

    def sites(self, like: Tensor) -> Tensor:
        """Return one where a pixel of `like` has that filter, as (1, filters, H, W)."""
        indices = torch.arange(len(self.filters), device=like.device).view(1, -1, 1, 1)
        cells = (constant(self.cell, like.device) == indices).to(like.dtype)
        return repeat_to(cells, *like.shape[-2:])

    def passed(self, like: Tensor) -> Tensor:
        """Return what each pixel of one cell passes of each primary, as (1, 3, period, period)."""
        pixels = tuple(tuple(self.filters[index] for index in row) for row in self.cell)
        return constant(pixels, like.device, like.dtype).permute(2, 0, 1)[None]

    def shares(self, like: Tensor) -> Tensor:
        """Return `passed`, scaled so that each pixel's three shares sum to one."""
        passed = self.passed(like)
        return passed / passed.sum(1, keepdim=True)

    def filter_shares(self, like: Tensor) -> Tensor:
        """Return each filter's shares of the primaries, as (filters, 3)."""
        filters = constant(self.filters, like.device, like.dtype)
        return filters / filters.sum(1, keepdim=True)

    def sample(self, image: Tensor) -> Tensor:
        """Keep what each pixel passes: (B, 3, H, W) to (B, 1, H, W)."""
        if image.shape[1] != 3:
            raise InputError("a camera with a colour array needs an RGB scene")
        return torch.sum(image * repeat_to(self.passed(image), *image.shape[2:]), 1, keepdim=True)

    def unmixed(self, planes: Tensor) -> Tensor:
        """Convert (B, filters, H, W) planes, each of `filter_shares`, to RGB by least squares."""
        if not self.is_mixed:
            return planes
        shares = self.filter_shares(planes)
        gram = shares.T @ shares
        # By cofactors, since an exported graph has no matrix inverse.
        cofactors = torch.linalg.cross(gram.roll(-1, 0), gram.roll(-2, 0))
        inverse = cofactors @ shares.T / (cofactors[0] @ gram[0])
        return torch.einsum("ck,bkhw->bchw", inverse, planes)


def at_sites(level: Tensor, cfa: ColourArray | None, height: int, width: int) -> Tensor:
    """Convert a level that broadcasts against the scene to one that does against its mosaic."""
    if cfa is None or level.shape[1] == 1:
        return level
    sides = [side if side > 1 else cfa.period for side in level.shape[2:]]
    mean = torch.sum(level * repeat_to(cfa.shares(level), *sides), 1, keepdim=True)
    return repeat_to(mean, height, width)


def colour_period(cfa: ColourArray | None) -> int:
    """Return the distance in pixels, down or across, at which the colours repeat."""
    return cfa.period if cfa else 1


@cache
def named(name: str) -> ColourArray:
    match = _NAME.fullmatch(_SHORT_NAMES.get(name.lower(), name.lower()))
    if match is None:
        raise InputError(
            f"unknown mosaic {name!r}; give {', '.join(BAYER_ORDERS)}, RGBW, RCCB or RYYCy, "
            "one of those after quad-, nona- or 4x4-, x-trans, or a tile"
        )
    group, *letters, rows, columns = match.groups()
    layout = [letters[:2], letters[2:]] if letters[0] else _X_TRANS
    array = ColourArray.of_rows([[_FILTERS[one.capitalize()] for one in row] for row in layout])
    return array.in_groups(_GROUPS[group or ""]).shifted(int(rows or 0), int(columns or 0))


@cache
def _names() -> dict[ColourArray, str]:
    """Name the arrays. One that starts inside a group says how many rows and columns it lacks."""
    names: dict[ColourArray, str] = {}
    cells = [*BAYER_ORDERS, "RGBW", "RCCB", "RYYCy"]
    sides = {group + cell: side for group, side in _GROUPS.items() for cell in cells}
    for name, side in (sides | {"x-trans": len(_X_TRANS)}).items():
        for rows, columns in product(range(side if name[-4:] in BAYER_ORDERS else 8), repeat=2):
            shift = f"+{rows},{columns}" if rows or columns else ""
            names.setdefault(named(name).shifted(rows, columns), name + shift)
    return names


def _shifted(cell: Cell, rows: int, columns: int) -> Cell:
    side = len(cell)
    return tuple(
        tuple(cell[(y + rows) % side][(x + columns) % side] for x in range(side))
        for y in range(side)
    )


_DISTANCES_TO_RED = {
    _shifted(cell, rows, columns): (rows, columns)
    for cell in (((0, 1), (1, 2)), ((0, 0, 1, 1),) * 2 + ((1, 1, 2, 2),) * 2)
    for rows, columns in product(range(len(cell)), repeat=2)
}
