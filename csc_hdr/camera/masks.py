"""Exposure masks Ω (§4.1): seeded families, periodic patterns and the user's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import (
    ceil_div,
    constant,
    has_values,
    keeps_constants,
    repeat_to,
    unexpanded,
)

FOUR_EXPOSURES = (1 / 64, 1 / 8, 1 / 2, 1.0)
DEFAULT_LEVELS: dict[str, tuple[float, ...]] = {
    "four-exposure": FOUR_EXPOSURES,
    "binary": (0.0, 1.0),
    "gaussian": (),
    "uniform": (),
    "fixed": (1.0, 1 / 8, 1 / 64, 1 / 2),
    "interleaved": (1.0, 1 / 8),
    "zigzag": (1.0, 1 / 16),
}
# Which level each site of a periodic mask has. `interleaved` has a row for each of its levels.
_LEVEL_AT_SITE = {
    "fixed": ((0, 1), (2, 3)),
    "zigzag": ((1, 0, 1, 1), (0, 0, 1, 0), (1, 1, 1, 0), (1, 0, 0, 0)),
}
LARGEST_TILE = 16  # pixels each way; a mask tensor up to this size repeats
_LARGEST_BLOCK = 4096
_WORD = 2**32 - 1
_STRIP_PIXELS = 2**16  # hashed at once on a CPU, so that they stay in its cache


@dataclass(frozen=True)
class Mask:
    """A recipe for an exposure mask of any size, which is the same on every device.

    Args:
        kind: `four-exposure` and `binary` draw each pixel from `levels`; `gaussian` is N(0.6, 0.1)
            and `uniform` is U(0, 1). `fixed` repeats four levels in a 2×2 cell, in reading order,
            and `interleaved` cycles its levels down the rows. `zigzag` is Sony's 4×4 tile of a
            long and a short exposure, as it lies on a GRBG mosaic.
        levels: relative exposures, in place of the kind's own.
        block: the side of each cell, in pixels. `fixed` in blocks of 2 gives each Bayer cell one
            level, and `interleaved` in blocks of 2 is dual ISO.
        seed: of a random kind.

    Raises:
        InputError: if the kind is unknown, or the levels do not suit it.

    Examples:
        >>> from csc_hdr import Mask
        >>> Mask("interleaved", levels=(1, 0.25)).render(3, 2).tolist()
        [[1.0, 1.0], [0.25, 0.25], [1.0, 1.0]]
    """

    kind: str = "four-exposure"
    levels: tuple[float, ...] = ()
    block: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        if self.kind not in DEFAULT_LEVELS:
            raise InputError(f"unknown mask {self.kind!r}; choose from {', '.join(DEFAULT_LEVELS)}")
        if len(self.levels) and not DEFAULT_LEVELS[self.kind]:
            raise InputError(f"a {self.kind} mask takes no exposure levels")
        levels = tuple(map(float, self.levels)) or DEFAULT_LEVELS[self.kind]
        object.__setattr__(self, "levels", levels)
        if self.kind == "fixed" and len(levels) != 4:
            raise InputError(f"a fixed 2×2 mask takes four exposure levels, not {len(levels)}")
        if self.kind == "zigzag" and len(levels) != 2:
            raise InputError(f"a zigzag mask takes two exposure levels, not {len(levels)}")
        if levels:
            check_transmissivity(torch.tensor(levels, device="cpu"))
        check_block(self.block)
        if not isinstance(self.seed, int):
            raise InputError(f"a mask's seed must be an integer, not {self.seed!r}")

    @property
    def is_random(self) -> bool:
        """Whether the mask is drawn from its seed, and so does not repeat."""
        return self.kind not in ("interleaved", *_LEVEL_AT_SITE)

    def render(self, height: int, width: int, device: torch.device | str = "cpu") -> Tensor:
        """Return the (height, width) mask itself. A smaller one is a larger one's top left."""
        cells = self._cells(ceil_div(height, self.block), ceil_div(width, self.block), device)
        if self.block == 1:
            return cells[:height, :width].contiguous()
        rows, columns = (
            torch.arange(n, device=cells.device) // self.block for n in (height, width)
        )
        return cells.index_select(1, columns).index_select(0, rows)

    def _cell(self) -> list[list[float]] | None:
        """Return the levels that repeat, before `block` enlarges them; None for a random mask."""
        if self.kind == "interleaved":
            return [[level] for level in self.levels]
        sites = _LEVEL_AT_SITE.get(self.kind, ())
        return [[self.levels[index] for index in row] for row in sites] or None

    def _cells(self, rows: int, columns: int, device: torch.device | str) -> Tensor:
        if cell := self._cell():
            return repeat_to(constant(tuple(map(tuple, cell)), device), rows, columns)
        values = self._values_on(device)
        down, across = _position_keys(self.seed, rows, columns, device)
        if torch.compiler.is_compiling() or values.device.type != "cpu":
            return values[_draw(down, across) * len(values) >> 16]
        cells, step = values.new_empty(rows, columns), max(1, _STRIP_PIXELS // max(1, columns))
        for top in range(0, rows, step):
            drawn = _draw(down[top : top + step], across)
            cells[top : top + step] = values.take(drawn * len(values) >> 16)
        return cells

    def _values_on(self, device: torch.device | str) -> Tensor:
        if self.levels:
            return constant(self.levels, device, torch.float32)
        if not keeps_constants(device):
            return self.equally_likely_values().to(device, torch.float32)
        return _kept_values(self.kind, torch.empty(0, device=device).device)

    def equally_likely_values(self) -> Tensor:
        if self.levels:
            return torch.tensor(self.levels, device="cpu")
        quantiles = (torch.arange(2**16, dtype=torch.float64, device="cpu") + 0.5) / 2**16
        if self.kind == "uniform":
            return quantiles
        # Rounded, so that the last bit of a maths library cannot change a stored capture.
        return (0.6 + 0.1 * torch.special.ndtri(quantiles)).clamp(0, 1).round(decimals=5)


@cache
def _kept_values(kind: str, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return Mask(kind).equally_likely_values().to(device, torch.float32)


# Stored captures depend on the next three functions: never change what they compute.
def _position_keys(
    seed: int, rows: int, columns: int, device: torch.device | str
) -> tuple[Tensor, Tensor]:
    key = _mix(torch.full((1,), (seed + 0x9E3779B9) % 2**32, device=device))
    down, across = (torch.arange(length, device=device) for length in (rows, columns))
    return _mix(down ^ key), _mix((across + ~key) & _WORD)


def _draw(down: Tensor, across: Tensor) -> Tensor:
    """Hash each position to 16 random bits."""
    return _mix((down[:, None] + across) & _WORD) >> 16


def _mix(bits: Tensor) -> Tensor:
    """Apply MurmurHash3's finaliser. Multipliers are taken as negative, so no product overflows."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = ((bits ^ (bits >> shift)) * (multiplier - 2**32)) & _WORD
    return bits ^ (bits >> 16)


def check_block(block: int) -> None:
    if not isinstance(block, int) or not 1 <= block <= _LARGEST_BLOCK:
        raise InputError(f"a mask's block size must be from 1 to {_LARGEST_BLOCK}, not {block}")


def check_transmissivity(mask: Tensor) -> None:
    if has_values(mask):
        least, most = torch.aminmax(unexpanded(mask.detach()))
        if not (least >= 0 and 0 < most < torch.inf):
            raise InputError("a mask must be finite, non-negative and not all zero")


def is_tile(planes: Tensor) -> bool:
    return planes.ndim >= 2 and max(planes.shape[-2:]) <= LARGEST_TILE


def has_a_size(mask: Mask | Tensor) -> bool:
    """Return whether a mask fits images of only one size, unlike a recipe or a tile."""
    return isinstance(mask, Tensor) and not is_tile(mask)


def tile_of(planes: Tensor) -> Tensor:
    """Cut each of the last two axes to its period, if that is at most `LARGEST_TILE`."""
    for axis in (-2, -1):
        lines = planes.movedim(axis, 0)
        for period in range(1, min(LARGEST_TILE, len(lines) // 2) + 1):
            if lines[period].equal(lines[0]) and lines[period:].equal(lines[:-period]):
                planes = lines[:period].movedim(0, axis)
                break
    return planes


def fit_mask(mask: Tensor, image_shape: Sequence[int]) -> Tensor:
    """Give a (H, W), (C, H, W) or (B, C, H, W) mask four axes that broadcast against the image.

    A tile repeats from the first pixel on.
    """
    batch, channels, height, width = image_shape
    if not 2 <= mask.ndim <= 4:
        raise InputError(f"a mask has 2 to 4 axes, not shape {tuple(mask.shape)}")
    mask = mask[(None,) * (4 - mask.ndim)]
    if is_tile(mask) and mask.numel():
        mask = repeat_to(mask, height, width)
    if mask.shape[-2:] != (height, width):
        raise InputError(
            f"the mask is {mask.shape[-1]}×{mask.shape[-2]} but the image is {width}×{height}; "
            f"only a tile of up to {LARGEST_TILE}×{LARGEST_TILE} repeats"
        )
    if (mask.shape[0] != 1 and mask.shape[0] != batch) or mask.shape[1] not in (1, channels):
        raise InputError(
            f"a mask of {mask.shape[0]} image(s) with {mask.shape[1]} channel(s) does not fit "
            f"{batch} image(s) with {channels}"
        )
    return mask


def recipe_of(tile: Tensor) -> Mask | None:
    """Return the `Mask` that repeats this (h, w) tile, if there is one."""
    side = math.lcm(*tile.shape, 4)
    for block in (2, 1):
        cells = repeat_to(tile, side, side)[::block, ::block]
        kinds = {
            "interleaved": cells[: ceil_div(len(tile), block), 0],
            "fixed": cells[:2, :2].flatten(),
            "zigzag": cells[0, :2].flip(0),
        }
        for kind, levels in kinds.items():
            mask = Mask(kind, tuple(levels.tolist()), block)
            if mask.render(2 * side, 2 * side).equal(repeat_to(tile, 2 * side, 2 * side)):
                return mask
    return None
