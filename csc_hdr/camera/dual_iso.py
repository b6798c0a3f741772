"""Dual-ISO mosaics (§5.1, Fig. 12): pairs of rows alternate between two gains."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.mosaic import colour_cell
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError
from csc_hdr.tensors import repeat_to

Pair = tuple[float, float]
Levels = float | tuple[float, ...]


@dataclass(frozen=True)
class DualISO:
    """A dual-ISO sensor. Levels are in raw counts, and pairs are (low ISO, high ISO).

    Rows `phase` and `phase + 1`, modulo 4, have the high ISO. There, a pixel reads
    `black + black_offset + ratio·s` where a low-ISO one reads `black + s`. A signal of s counts has
    the variance `shot_noise·s + read_noise²`. `black` and `black_offset` are each one number, or
    four in the mosaic's reading order; each `white` is one number, or red, green and blue.
    """

    phase: int
    ratio: float
    black_offset: Levels
    white: tuple[Levels, Levels]
    shot_noise: Pair
    read_noise: Pair
    black: Levels

    def __post_init__(self) -> None:
        if self.phase not in range(4) or not 1 <= self.ratio < math.inf:
            raise InputError("dual ISO needs a phase from 0 to 3 and a gain ratio of 1 or more")
        sizes = [(self.black, 4), (self.black_offset, 4), *((white, 3) for white in self.white)]
        if any(np.size(levels) not in (1, size) for levels, size in sizes):
            raise InputError("a black level is one number or four, and a white level one or three")
        levels = np.hstack([*self.white, self.shot_noise, self.read_noise, self.black])
        if not (np.isfinite(np.append(levels, self.black_offset)).all() and levels.min() >= 0):
            raise InputError("dual-ISO levels must be finite, and white and noise not negative")
        if np.hstack(self.white).min() <= self.blacks().max():
            raise InputError(
                f"the white level, {np.hstack(self.white).min():g}, is not above the black level; "
                "see --iso-white and --iso-black"
            )

    def blacks(self) -> np.ndarray:
        """(4, 2): the black level by row modulo 4, and by column modulo 2."""
        low, offset = (
            np.tile(np.broadcast_to(levels, 4).reshape(2, 2), (2, 1))
            for levels in (self.black, self.black_offset)
        )
        return low + offset * is_high_iso(np.arange(4), self.phase)[:, None]

    def ceiling(self, stated_white: float) -> np.ndarray:
        """The radiance at which red, green and blue clip at the low ISO."""
        black = float(np.mean(self.black))
        return (np.broadcast_to(self.white[0], 3) - black) / (stated_white - black)

    def capture(self, counts: np.ndarray, stated_white: float, bayer: str) -> Capture:
        """The (H, W) mosaic, in units where the file's stated white is 1 at the low ISO."""
        height, width = counts.shape
        field = is_high_iso(np.arange(4), self.phase).astype(int)
        whites = np.array([np.broadcast_to(white, 3) for white in self.white])[field].T
        bits = min(16, max(8, math.ceil(math.log2(whites.max() + 1))))
        top, black = 2**bits - 1, float(np.mean(self.black))
        if stated_white <= black:
            raise InputError("the file's white level is not above the black level; see --iso-black")

        def by_row(levels: np.ndarray) -> Tensor:
            """From (4,) or (3, 4) values."""
            levels = np.atleast_2d(levels)
            levels = levels[:1] if (levels == levels[0]).all() else levels
            return repeat_to(torch.tensor(levels, dtype=torch.float32)[None, :, :, None], height, 1)

        blacks = np.tile(self.blacks().mean(1), (3, 1))
        for (row, column), colour in np.ndenumerate(np.tile(colour_cell(bayer), (2, 1))):
            blacks[colour, row] = self.blacks()[row, column]
        return Capture(
            torch.from_numpy(counts.astype(np.float32))[None, None].div_(top).clamp_(0, 1),
            mask=by_row(np.array([1, self.ratio])[field]).expand(1, 1, height, width),
            psf=as_psf(None),
            sensor_range=torch.tensor([[0.0, top / (stated_white - black)]]),
            response=Response("linear"),
            bits=bits,
            bayer=bayer,
            black=by_row(blacks / top),
            shot_noise=by_row(np.array(self.shot_noise)[field] / top),
            read_noise=by_row(np.array(self.read_noise)[field] / top),
            white=by_row(whites.clip(None, top) / top),
        )


def is_high_iso(rows: np.ndarray, phase: int) -> np.ndarray:
    return (rows - phase) % 4 < 2
