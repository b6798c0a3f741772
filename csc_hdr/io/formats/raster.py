"""What a decoder returns."""

from dataclasses import dataclass, field

import numpy as np

from csc_hdr.io.formats.encodings import Encoding


@dataclass(frozen=True)
class Raster:
    """Pixels in the order and the type in which the file stores them."""

    pixels: np.ndarray
    orientation: int = 1  # the Exif code, not yet applied
    bits: int | None = None  # significant bits, if the file states them
    calibration: str | None = None  # what `write_capture` embedded
    encoding: Encoding = field(default_factory=Encoding)
    remarks: tuple[str, ...] = ()  # what the file says of its pixels that is not followed


def pixel_shape_remarks(aspect: float) -> tuple[str, ...]:
    """Return a remark if pixels, which are `aspect` times as wide as high, are not square."""
    if not aspect > 0 or abs(aspect - 1) < 0.01:
        return ()
    return (f"its pixels are {aspect:.3g} times as wide as high, and are read as squares",)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an Exif orientation to the first two axes."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
