"""JPEG."""

from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from PIL.JpegImagePlugin import JpegImageFile

from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.raster import Raster


def read(path: Path) -> Raster:
    with JpegImageFile(path) as image:  # `Image.open` would apply Pillow's own, lower pixel limit
        check_pixel_count(*image.size)
        pixels = np.array(image if image.mode == "L" else image.convert("RGB"))
        return Raster(pixels, image.getexif().get(ExifTags.Base.Orientation, 1))


def write(path: Path, codes: np.ndarray) -> None:
    Image.fromarray(codes if codes.shape[2] == 3 else codes[..., 0]).save(path, "JPEG", quality=95)
