"""Dual-ISO mosaics (§5.1, Fig. 12): pairs of rows alternate between two gains."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError

Pair = tuple[float, float]


@dataclass(frozen=True)
class DualISO:
    """Levels are in raw counts, and pairs are (low ISO, high ISO).

    Rows `phase` and `phase + 1`, modulo 4, have the high ISO. There, a pixel reads
    `black + black_offset + ratio·s` where a low-ISO one reads `black + s`. A signal of s counts has
    the variance `shot_noise·s + read_noise²`.
    """

    phase: int
    ratio: float
    black_offset: float
    white: Pair
    shot_noise: Pair
    read_noise: Pair

    def __post_init__(self) -> None:
        if self.phase not in range(4) or not 1 <= self.ratio < math.inf:
            raise InputError("dual ISO needs a phase from 0 to 3 and a gain ratio of 1 or more")
        levels = (*self.white, *self.shot_noise, *self.read_noise, abs(self.black_offset))
        if not all(0 <= level < math.inf for level in levels):
            raise InputError("dual-ISO levels must be finite, and white and noise not negative")

    def capture(
        self, counts: np.ndarray, black: np.ndarray, stated_white: float, bayer: str
    ) -> Capture:
        """The (H, W) mosaic with a 2×2 `black`, in units where the file's stated white is 1."""
        height, width = counts.shape
        field = torch.from_numpy(is_high_iso(np.arange(height), self.phase).astype(np.int64))

        def by_row(pair: Pair) -> torch.Tensor:
            return torch.tensor(pair, dtype=torch.float32)[field].view(1, 1, -1, 1)

        white, level = by_row(self.white), float(black.mean())
        if min(*self.white, stated_white) <= level + abs(self.black_offset):
            raise InputError(f"the white level, {min(self.white):g}, is not above the black level")
        image = torch.from_numpy(counts.astype(np.float32))[None, None]
        saturated = image >= white
        for (row, column), own in np.ndenumerate(black):
            image[..., row::2, column::2] -= float(own) - level
        full_scale = self.white[0] - level
        return Capture(
            image.div_(white).clamp_(0, 1).masked_fill_(saturated, 1),
            mask=(by_row((1, self.ratio)) * full_scale / white).expand(1, 1, height, width),
            psf=as_psf(None),
            sensor_range=torch.tensor([[0.0, full_scale / (stated_white - level)]]),
            response=Response("linear"),
            bits=min(16, max(8, math.ceil(math.log2(max(self.white))))),
            bayer=bayer,
            black=by_row((level, level + self.black_offset)) / white,
            shot_noise=by_row(self.shot_noise) / white,
            read_noise=by_row(self.read_noise) / white,
        )


def is_high_iso(rows: np.ndarray, phase: int) -> np.ndarray:
    return (rows - phase) % 4 < 2
