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
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import repeat_to

_SITES_DIFFER_BY = 1.2  # at most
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
        """Return the black level by row modulo 4, and by column modulo 2, as (4, 2)."""
        low, offset = (
            np.tile(np.broadcast_to(levels, 4).reshape(2, 2), (2, 1))
            for levels in (self.black, self.black_offset)
        )
        return low + offset * is_high_iso(np.arange(4), self.phase)[:, None]

    @classmethod
    def of(cls, capture: Capture, phase: int, ratio: float) -> "DualISO":
        """Read the sensor's levels off a capture of a Bayer mosaic."""
        top, high = 2**capture.bits - 1, is_high_iso(np.arange(4), phase)
        corner = capture.crop(slice(0, 4), slice(0, 2))
        # Each field has one even row and one odd row.
        fields = [sorted(np.flatnonzero(rows), key=lambda row: row % 2) for rows in (~high, high)]

        def counts(level: Tensor) -> np.ndarray:
            return (level[0].double().numpy() * top).round(3)

        black, shot, read = (
            [counts(corner.at_samples(level))[0, rows] for rows in fields]
            for level in (corner.black, corner.shot_noise, corner.read_noise)
        )
        white = [counts(corner.white.expand(1, 3, 4, 2))[:, rows[0], 0].round() for rows in fields]
        low, bright = (_alike(levels, 0.01 * levels.max()) for levels in white)
        shot_noise, read_noise = ((float(a.mean()), float(b.mean())) for a, b in (shot, read))
        offset = _alike(black[1] - black[0], 0.01)
        return cls(phase, ratio, offset, (low, bright), shot_noise, read_noise, _alike(black[0], 0))

    def by_row(self, name: str, height: int) -> Tensor:
        """Spread a field that is a (low, high) pair over the rows, as (1, 1, H, 1)."""
        pair = torch.tensor(getattr(self, name), dtype=torch.float32)
        return pair[is_high_iso(np.arange(height), self.phase).astype(int)].view(1, 1, -1, 1)

    def capture(self, counts: np.ndarray, stated_white: float, bayer: str) -> Capture:
        """Wrap (H, W) counts as a capture, in which the file's stated white is 1 at the low ISO."""
        height, width = counts.shape
        field = is_high_iso(np.arange(4), self.phase).astype(int)
        whites = np.array([np.broadcast_to(white, 3) for white in self.white])[field].T
        bits = min(16, max(8, math.ceil(math.log2(whites.max() + 1))))
        top, black = 2**bits - 1, float(np.mean(self.black))
        if stated_white <= black:
            raise InputError("the file's white level is not above the black level; see --iso-black")

        def by_row(levels: np.ndarray) -> Tensor:
            """Repeat (4,) or (3, 4) levels down the rows."""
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
            shot_noise=self.by_row("shot_noise", height) / top,
            read_noise=self.by_row("read_noise", height) / top,
            white=by_row(whites.clip(None, top) / top),
        )


def _alike(levels: np.ndarray, tolerance: float) -> Levels:
    """Reduce levels to one number, if they hardly differ."""
    if np.ptp(levels) <= tolerance:
        return round(float(levels.min()), 3)
    return tuple(levels.round(3).ravel().tolist())


def is_high_iso(rows: np.ndarray, phase: int) -> np.ndarray:
    return (rows - phase) % 4 < 2


def row_pair_phase(mask: Tensor) -> int | None:
    """Return the phase of a (H, W) mask or tile with two exposures in row pairs, or else None.

    Zeros do not count, nor do small differences between the sites of one exposure.
    """
    rows = mask[:8].amax(1)
    high = rows > (rows.max() * rows.min()).sqrt()
    typical = torch.where(high, rows.max(), rows[~high].max())
    even = ((mask[:8] * _SITES_DIFFER_BY > typical[:, None]) | (mask[:8] == 0)).all()
    for phase in range(4) if even and len(rows) >= 4 else ():
        if high.equal(torch.from_numpy(is_high_iso(np.arange(len(rows)), phase))):
            return phase
    return None
