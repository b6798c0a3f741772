"""What a decoder returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Raster:
    """Pixels in the order and the type in which the file stores them."""

    pixels: np.ndarray
    orientation: int = 1  # the Exif code, not yet applied
    bits: int | None = None  # significant bits, if the file states them
    calibration: str | None = None  # what `write_capture` embedded
    to_rec709: np.ndarray | None = None  # 3×3, if the primaries are not Rec. 709


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an Exif orientation to the first two axes."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
