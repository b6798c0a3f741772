"""TIFF: the first page."""

import logging
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from csc_hdr.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.raster import Raster

# With no handler, tifffile prints its own complaints on top of the error that we raise.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read(path: Path) -> Raster:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        check_pixel_count(page.imagewidth, page.imagelength)
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise InputError("holds more than the four channels of one image")
        if (
            max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
            > file.filehandle.size
        ):
            raise InputError("truncated: it holds fewer pixels than its header says")
        pixels = page.asarray()
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        unsigned = pixels.dtype.kind == "u"
        bits = page.bitspersample if unsigned and page.bitspersample not in (8, 16) else None
        decoded_to_rgb = (
            page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG
        )
        if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
            pixels, bits = (page.colormap.T >> 8).astype(np.uint8)[pixels.astype(int)], None
        elif page.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "ub":
            pixels = 2**page.bitspersample - 1 - pixels if unsigned else ~pixels
        elif (
            page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB) and not decoded_to_rgb
        ):
            raise InputError(
                f"{PHOTOMETRIC(page.photometric).name} TIFF is not supported; use RGB or grey"
            )
        return Raster(pixels, int(page.tags.valueof("Orientation", 1)), bits)


def write(path: Path, pixels: np.ndarray) -> None:
    colour = pixels.shape[2] == 3
    tifffile.imwrite(
        path, pixels if colour else pixels[..., 0], photometric="rgb" if colour else "minisblack"
    )
