"""Masks, PSFs and bad pixels, from MATLAB files, text or any image."""

from pathlib import Path

import numpy as np
from torch import Tensor

from csc_hdr.camera.masks import check_transmissivity
from csc_hdr.camera.optics import as_psf
from csc_hdr.errors import InputError, blame
from csc_hdr.io.files import PathLike, reading
from csc_hdr.io.formats import matlab, npy
from csc_hdr.io.images import READ_FORMATS, read_raster, stored_bits, to_tensor
from csc_hdr.io.text import parse_table, read_lines, without_labels


def read_array(path: PathLike, preferred: tuple[str, ...]) -> np.ndarray:
    """The array in a `.npy`, `.mat` or text file. Of several variables, a `preferred` name wins."""
    suffix = Path(path).suffix.lower()
    with reading(path, "an array of numbers") as head:
        if suffix == ".npy":
            if not head.startswith(b"\x93NUMPY"):
                raise InputError("not a NumPy array file")
            return npy.load(Path(path))
        if suffix == ".mat":
            return matlab.read_variable(path, preferred)
        return without_labels(*parse_table(read_lines(Path(path))))


def _read_planes(path: PathLike, preferred: tuple[str, ...]) -> Tensor:
    """(C, H, W) in the stored order: orientation tags are ignored, as they are for captures."""
    if READ_FORMATS.get(Path(path).suffix.lower(), "npy") == "npy":
        pixels, scale = npy.channels_last(read_array(path, preferred)), 1
    else:
        raster = read_raster(path)
        pixels, scale = raster.pixels, 2 ** (stored_bits(raster) or 1) - 1
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3):
        raise InputError(f"{path}: must be (H, W) or (H, W, 3), not {pixels.shape}")
    planes = to_tensor(pixels)[0].div_(scale)
    return planes[:1] if (planes == planes[:1]).all() else planes


def read_mask(path: PathLike) -> Tensor:
    """Integer images run from 0 to 1; arrays are taken as they are."""
    with blame(path):
        mask = _read_planes(path, ("mask", "omega", "m"))
        check_transmissivity(mask)
        return mask


def read_psf(path: PathLike) -> Tensor:
    with blame(path):
        return as_psf(_read_planes(path, ("psf", "k", "kernel")))


def read_bad_pixels(path: PathLike) -> np.ndarray:
    """A picture as (H, W), or a list whose lines begin with a pixel's column and row."""
    suffix = Path(path).suffix.lower()
    if suffix in (*READ_FORMATS, ".mat"):
        with blame(path):
            return _read_planes(path, ("bad", "dead", "mask")).amax(0).numpy()
    with reading(path, "a list of pixels"):
        names, table = parse_table(read_lines(Path(path)))
        if table.shape[1] > 3:
            return without_labels(names, table)
        places = [name.lower()[:3] for name in names]
        for pair in (("x", "y"), ("col", "row")):
            if set(pair) <= set(places):
                return table[:, [places.index(name) for name in pair]]
        return table[:, 1:] if table.shape[1] == 3 and names and not names[0] else table
