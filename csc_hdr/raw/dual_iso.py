"""Dual-ISO mosaics (§5.1, Fig. 12): pairs of rows alternate between two gains."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.tiles import NoPattern, TooLittleShown, likely_tiles
from csc_hdr.calibration.scope import Scope
from csc_hdr.calibration.sensor.white_level import safe_ceiling
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.row_pairs import is_more_exposed, row_pair_phase
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import repeat_to, unexpanded
from csc_hdr.raw.nominal import exposure_at_an_end

_USUAL_RATIO = 8.0
_FIELDS_OF_A_PART = {
    "mask": {"ratio"},
    "black_level": {"black_offset"},
    "low_black": {"black"},
    "white_level": {"white"},
    "noise": {"shot_noise", "read_noise"},
}
Pair = tuple[float, float]
Levels = float | tuple[float, ...]


@dataclass(frozen=True)
class DualISO:
    """A way to state the `Calibration` of a dual-ISO sensor.

    Levels are in raw counts, and pairs are (low ISO, high ISO).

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
                "see `iso_white` and `iso_black`"
            )

    def blacks(self) -> np.ndarray:
        """Return the black level by row modulo 4, and by column modulo 2, as (4, 2)."""
        low, offset = (
            np.tile(np.broadcast_to(levels, 4).reshape(2, 2), (2, 1))
            for levels in (self.black, self.black_offset)
        )
        return low + offset * is_more_exposed(np.arange(4), self.phase)[:, None]

    @classmethod
    def of(cls, capture: Capture, phase: int, ratio: float) -> "DualISO":
        """Read the sensor's levels off a capture of a Bayer mosaic."""
        top, high = 2**capture.bits - 1, is_more_exposed(np.arange(4), phase)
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

    def calibration(self, file_white: float, cfa: ColourArray) -> Calibration:
        """Make the calibration under which the file's white, in counts, is 1 at the low ISO."""
        field = is_more_exposed(np.arange(4), self.phase).astype(int)
        whites = np.array([np.broadcast_to(white, 3) for white in self.white])[field].T
        bits = min(16, max(8, math.ceil(math.log2(whites.max() + 1))))
        top, black = 2**bits - 1, float(np.mean(self.black))
        if file_white <= black:
            raise InputError("the file's white level is not above the black level; see `iso_black`")

        def tile(counts: np.ndarray) -> Tensor:
            """Make a tile of four rows from (4,) or (3, 4) counts."""
            counts = np.atleast_2d(counts)
            counts = counts[:1] if (counts == counts[0]).all() else counts
            return torch.tensor(counts / top, dtype=torch.float32)[..., None]

        blacks = np.tile(self.blacks().mean(1), (3, 1))
        for (row, column), colour in np.ndenumerate(np.tile(cfa.cell, (2, 1))):
            blacks[colour, row] = self.blacks()[row, column]
        return Calibration(
            torch.tensor([1, self.ratio])[field, None],
            bayer=cfa,
            bits=bits,
            sensor_range=(0.0, top / (file_white - black)),
            black_level=tile(blacks),
            shot_noise=tile(np.take(self.shot_noise, field)),
            read_noise=tile(np.take(self.read_noise, field)),
            white_level=tile(whites.clip(None, top)),
        )


def _alike(levels: np.ndarray, tolerance: float) -> Levels:
    """Reduce levels to one number, if they hardly differ."""
    if np.ptp(levels) <= tolerance:
        return round(float(levels.min()), 3)
    return tuple(levels.round(3).ravel().tolist())


def stated_as_dual_iso(
    capture: Capture, scope: Scope, stated: Mapping[str, Any], file_white: float, phase: int | None
) -> tuple[Capture, Scope]:
    """Put the stated fields of `DualISO` in place of a raw file's own levels.

    `phase` is that of other frames, for one that is too dark to show its own.
    """
    if not (capture.cfa and capture.cfa.is_bayer):
        raise InputError("the levels of dual ISO are for a Bayer mosaic; give `mask`")
    top = 2**capture.bits - 1
    sensor = replace(DualISO.of(capture, *_rough_rows(capture, stated, phase)), **stated)
    own = sensor.calibration(file_white, capture.cfa)
    image = capture.image.mul_(top / (2**own.bits - 1)).clamp_(max=1)
    # The rows' tile, so that the mask takes no memory across them.
    rows = repeat_to(own.transmissivity / sensor.ratio, capture.shape[2], 1)
    mask = (rows * unexpanded(capture.mask)).expand(capture.shape)
    dual = Capture(image, capture.calibration | own.with_(mask=mask))
    known = {part for part, names in _FIELDS_OF_A_PART.items() if names <= {*stated}}
    unknown = scope.unknown - {"mask"} | (set() if "mask" in known else {"levels"})
    return dual, replace(scope, known=scope.known | known, unknown=unknown)


def as_dual_iso(capture: Capture, stated: Mapping[str, Any]) -> tuple[Capture, DualISO | None]:
    """Describe a calibrated capture as dual ISO, if it is that, and give it any stated noise."""
    phase = stated.get("phase", row_pair_phase(capture.mask[0, 0]))
    if phase is None or not (capture.cfa and capture.cfa.is_bayer) or capture.coded_by == "time":
        return capture, None
    ratio = exposure_at_an_end(capture, -1) / exposure_at_an_end(capture, 0)
    sensor = replace(DualISO.of(capture, phase, ratio), **stated)
    top, rows = 2**capture.bits - 1, np.arange(capture.shape[2])
    for name in {"shot_noise", "read_noise"} & {*stated}:
        by_row = np.take(getattr(sensor, name), is_more_exposed(rows, phase).astype(int)) / top
        capture = capture.with_(**{name: capture.image.new_tensor(by_row).view(1, 1, -1, 1)})
    return capture, sensor


def _rough_rows(
    capture: Capture, stated: Mapping[str, Any], phase: int | None
) -> tuple[int, float]:
    """Return the phase and a first guess of the ratio."""
    if "phase" in stated:
        return stated["phase"], _USUAL_RATIO
    blocks = Blocks.of(capture, 160)
    try:
        tiles = likely_tiles(blocks, safe_ceiling(blocks))
    except TooLittleShown:
        if phase is None:
            raise
        return phase, _USUAL_RATIO
    for tile in tiles:
        if (own := row_pair_phase(tile)) is not None:
            return own, float(1 / tile.min())
    raise NoPattern
