"""Masks, PSFs and bad pixels, from MATLAB files, text or any image."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np
from torch import Tensor

from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.masks import check_transmissivity
from csc_hdr.camera.optics import as_psf
from csc_hdr.core.errors import InputError, blame
from csc_hdr.io.files import PathLike, reading
from csc_hdr.io.formats import matlab, npy
from csc_hdr.io.images import READ_FORMATS, read_raster, stored_bits, to_tensor
from csc_hdr.io.text import parse_table, read_lines, without_labels

_UNIT = re.compile(r" ?[(\[](px|pixels?)[)\]]", re.IGNORECASE)
_THOUSANDS = ",.'\u2019 "
_AXES = {
    axis: re.compile(rf"(pos|pix(el)?)?{axis}(pos|px|coord)?|{word}s?", re.IGNORECASE)
    for axis, word in (("x", "col(umn)?"), ("y", "(row|line)"))
}


def read_array(path: PathLike, preferred: tuple[str, ...]) -> np.ndarray:
    """Read the array in a `.npy`, `.mat` or text file. Of several variables, a `preferred` name
    wins."""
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
    """Read (C, H, W) values in the stored order, ignoring orientation tags as captures do."""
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
    """Read a mask. Integer images are scaled to [0, 1], and arrays are taken as they are."""
    with blame(path):
        mask = _read_planes(path, ("mask", "omega", "m"))
        check_transmissivity(mask)
        return mask


def read_psf(path: PathLike) -> Tensor:
    with blame(path):
        return as_psf(_read_planes(path, ("psf", "k", "kernel")))


def read_colour_array(path: PathLike) -> ColourArray | None:
    """Read a tile of what each pixel passes of red, green and blue."""
    with blame(path):
        return ColourArray.parse(_read_planes(path, ("cfa", "bayer", "tile")))


def read_bad_pixels(path: PathLike) -> np.ndarray:
    """Read a picture as (H, W), or (N, 2) columns and rows from a list."""
    suffix = Path(path).suffix.lower()
    if suffix in (*READ_FORMATS, ".mat"):
        with blame(path):
            return _read_planes(path, ("bad", "dead", "mask")).amax(0).numpy()
    with reading(path, "a list of pixels"):
        lines = [_UNIT.sub("", line) for line in read_lines(Path(path))]
        # A place is a whole number, so a mark before three digits is no decimal point.
        return _columns_and_rows(lines, *parse_table(lines, thousands=_THOUSANDS))


def _columns_and_rows(lines: list[str], names: list[str], table: np.ndarray) -> np.ndarray:
    """Pick the x and y columns as the header or a comment says; with neither, as dcraw does."""
    if table.shape[1] < 2:
        raise InputError("each pixel needs a column and a row, and its lines hold one number")
    preamble = takewhile(lambda line: not re.match(r"""[\s"']*\d""", line), lines)
    mentions = [axes for line in preamble if (axes := _axes_in(line))]
    named = [_axes_in(name) for name in names]
    if named.count("x") == named.count("y") == 1:
        return table[:, [named.index("x"), named.index("y")]]
    if table.shape[1] > 3 and not any(mention in ("xy", "yx") for mention in mentions):
        return without_labels(names, table)  # a picture
    if names and not names[0] and all(name.isdecimal() for name in names[1:]):
        names, table = [], table[:, 1:]  # the labels that pandas gives
    times = table[:, 2:]
    is_plain = table.shape[1] == 2 or (table.shape[1] == 3 and ((times == 0) | (times > 1e8)).all())
    if is_plain and mentions and mentions[-1] in ("xy", "yx"):
        return table[:, [mentions[-1].index("x"), mentions[-1].index("y")]]
    is_numbered = (np.diff(table[:, 0]) == 1).all() or table[:, 0].max() <= 3
    if mentions or any(names[1:]) or not (is_plain or not is_numbered):
        raise InputError(
            "which of its columns are a pixel's column and row cannot be told; "
            "give it a header that names them x and y"
        )
    return table[:, :2]


def _axes_in(text: str) -> str:
    """Return an x for each word that means the column, and a y for each that means the row."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", re.sub(r"\d\s*+x\s*+\d", "", text))
    return "".join(axis for word in words for axis, own in _AXES.items() if own.fullmatch(word))
