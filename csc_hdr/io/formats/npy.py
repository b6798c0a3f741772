"""NumPy arrays, never pickled."""

import math
from pathlib import Path

import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.raster import Raster


def check_array_size(shape: tuple[int, ...]) -> None:
    """Apply the pixel limit to an array whose channel axis is not known yet."""
    sides = sorted(side for side in (*shape, 1, 1) if side != 3 or len(shape) < 3)
    check_pixel_count(sides[-1], math.prod(sides[:-1]))


def load(path: Path) -> np.ndarray:
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "objects" not in str(error).lower():
            raise
        raise InputError("holds pickled Python objects, which are never loaded") from error
    if mapped.dtype.kind not in "buif":
        raise InputError(f"holds {mapped.dtype} values, not real numbers")
    check_array_size(mapped.shape)
    return np.array(mapped, dtype=mapped.dtype.newbyteorder("="))


def channels_last(array: np.ndarray) -> np.ndarray:
    """Return an array as (H, W, C). (C, H, W) and (1, C, H, W) are recognised by their shape."""
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    if array.ndim == 3 and array.shape[2] not in (1, 3) and array.shape[0] in (1, 3):
        return np.moveaxis(array, 0, -1)
    return array


def read(path: Path) -> Raster:
    return Raster(channels_last(load(path)))


def write(path: Path, pixels: np.ndarray, record: str = "") -> None:
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(pixels))
        file.write(record.encode())  # readers stop at the end of the array
