"""What is known of one camera."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import LEVELS, CodedCamera
from csc_hdr.camera.masks import LARGEST_TILE, is_tile, tile_of
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import repeat_to

COLOURS = ("white_balance", "color_matrix")
_MOST_DEAD = 0.1


@dataclass(frozen=True)
class Calibration:
    """What is known of one camera, as `calibrate` measures it and `write_calibration` stores it.

    Levels are fractions of full scale, after undoing the response. A level is a tensor where it
    differs between rows or colours, as in dual ISO. A mask or a level that repeats is held as its
    tile, so that it serves frames of any size. Fields not listed here are as for `CodedCamera`.

    Args:
        transmissivity: the (C, H, W) mask with its vignetting, and zero at dead pixels; or a tile.
        dead: (C, H, W) flags, in the size of the frame that was measured.
        psf: None if it is unknown, as it is from flat fields.
        sensor_range: likewise.
        white_balance: gains of red, green and blue.
        color_matrix: nine numbers, row by row, from white-balanced values to linear sRGB.

    Raises:
        InputError: if the white balance or the matrix is not a valid one.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.calibration import Calibration
        >>> Calibration.of(CodedCamera("fixed", bits=10)(torch.rand(1, 3, 8, 8))).camera().bits
        10
    """

    transmissivity: Tensor
    dead: Tensor
    black_level: Tensor | float
    shot_noise: Tensor | float
    read_noise: Tensor | float
    response: Response
    bits: int
    bayer: str | None = None
    white_level: Tensor | float = 1.0
    psf: Tensor | None = None
    sensor_range: tuple[float, float] | None = None
    coded_by: str = "attenuation"
    white_balance: tuple[float, ...] | None = None
    color_matrix: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_colours(self.white_balance, self.color_matrix)

    @classmethod
    def of(cls, capture: Capture) -> "Calibration":
        """Take the calibration of a capture's first image, such as `self_calibrate` returns."""
        capture = capture[0].detach().cpu()
        levels = (getattr(capture, field) for field in LEVELS.values())
        black, shot, read, white = (
            level.max().item() if level.min() == level.max() else _tile_or_whole(level[0].float())
            for level in levels
        )
        mask, (lo, hi) = capture.mask[0].float(), capture.sensor_range[0].tolist()
        settings = (capture.response, capture.bits, capture.bayer, white, capture.psf[0].float())
        return cls(
            _tile_if_any(mask), mask == 0, black, shot, read, *settings, (lo, hi), capture.coded_by
        )

    def camera(self, **overrides: Any) -> CodedCamera:
        """Make the `CodedCamera`, whose `interpret` turns a frame into a capture."""
        return CodedCamera(**self.arguments(tiled=True) | overrides)

    def arguments(self, *, tiled: bool = False) -> dict[str, Any]:
        """Return the calibration as keyword arguments of `CodedCamera` and `read_capture`.

        They have the size of the frame that was measured, unless `tiled` lets a tile stay one.
        """
        known = {
            name: value for name, value in vars(self).items() if name not in ("dead", *COLOURS)
        }
        known = {
            name: value for name, value in known.items() if value is not None or name == "bayer"
        }
        mask, size = known.pop("transmissivity"), self.dead.shape[-2:]
        whole = repeat_to(mask, *size)
        known["mask"] = (
            mask if tiled and not (self.dead & (whole > 0)).any() else whole * ~self.dead
        )
        for name in () if tiled else LEVELS:
            if isinstance(level := known[name], Tensor) and level.ndim > 1:
                sides = zip(size, level.shape[-2:], strict=True)
                known[name] = repeat_to(level, *(a if period > 1 else 1 for a, period in sides))
        return known if self.sensor_range else known | {"dynamic_range": 1e9}  # black is no light


def check_colours(
    white_balance: Sequence[float] | None, color_matrix: Sequence[float] | None
) -> None:
    gains = np.array((1, 1, 1) if white_balance is None else white_balance, float)
    if gains.shape != (3,) or not (np.isfinite(gains).all() and gains.min() > 0):
        raise InputError("a white balance is three positive gains, for red, green and blue")
    matrix = np.array(np.eye(3).ravel() if color_matrix is None else color_matrix, float)
    if matrix.shape != (9,) or not np.isfinite(matrix).all():
        raise InputError("a colour matrix is nine numbers, row by row")
    matrix = matrix.reshape(3, 3)
    if np.abs(matrix.sum(1) - 1).max() > 0.1 or abs(np.linalg.det(matrix)) < 1e-3:
        raise InputError(
            "a colour matrix takes white-balanced values to sRGB, so it can be inverted and each "
            f"row sums to 1; these sum to {', '.join(f'{row:.3g}' for row in matrix.sum(1))}"
        )


def _tile_or_whole(level: Tensor) -> Tensor:
    return tile.clone() if is_tile(tile := tile_of(level)) else level


def _tile_if_any(mask: Tensor) -> Tensor:
    """Return the tile of a (C, H, W) mask that repeats but for dead pixels, or else the mask."""
    corner = mask[:, : 4 * LARGEST_TILE, : 4 * LARGEST_TILE]
    periods = (range(1, min(LARGEST_TILE, side // 2) + 1) for side in corner.shape[1:])
    for rows, columns in sorted(product(*periods), key=math.prod):
        cells = corner.unfold(1, rows, rows).unfold(2, columns, columns)
        tile = cells.amax((1, 2))
        if all(_repeats(tile, part) for part in (corner, mask)):
            return tile
    return mask


def _repeats(tile: Tensor, mask: Tensor) -> bool:
    """Return whether a mask repeats a tile, but for zeros that are few enough to be dead pixels."""
    other = repeat_to(tile, *mask.shape[1:]) != mask
    return bool(other.count_nonzero() <= _MOST_DEAD * mask.numel() and not mask[other].any())
