"""JPEG."""

from pathlib import Path

import numpy as np
from PIL import ExifTags, Image
from PIL.JpegImagePlugin import JpegImageFile

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.encodings import Encoding, from_icc
from csc_hdr.io.formats.raster import Raster, pixel_shape_remarks

_GAIN_MAP_MARKS = (b"ns.adobe.com/hdr-gain-map", b"urn:iso:std:iso:ts:21496")


def read(path: Path) -> Raster:
    with JpegImageFile(path) as image:  # `Image.open` would apply Pillow's own, lower pixel limit
        check_pixel_count(*image.size)
        # However even the picture, Huffman coding takes a bit for each block of 8×8.
        if image.size[0] * image.size[1] > 8 * 64 * path.stat().st_size:
            raise InputError("truncated or damaged: it is too short for the size that it claims")
        pixels = np.array(image if image.mode == "L" else image.convert("RGB"))
        exif, profile = image.getexif(), image.info.get("icc_profile")
        encoding = from_icc(profile) if profile else Encoding()
        uncalibrated = exif.get_ifd(ExifTags.IFD.Exif).get(ExifTags.Base.ColorSpace) == 0xFFFF
        if uncalibrated and not profile:
            encoding = Encoding(
                remark="says that it is not sRGB, but has no profile; sRGB is assumed"
            )
        across, down = image.info.get("jfif_density", (1, 1))
        remarks = pixel_shape_remarks(down / across if across else 1)
        if any(mark in body for _, body in image.applist for mark in _GAIN_MAP_MARKS):
            remarks += ("has a gain map, which is not applied; its base picture was read",)
        orientation = exif.get(ExifTags.Base.Orientation, 1)
        return Raster(pixels, orientation, encoding=encoding, remarks=remarks)


def write(path: Path, codes: np.ndarray, record: str = "") -> None:
    Image.fromarray(codes if codes.shape[2] == 3 else codes[..., 0]).save(
        path, "JPEG", quality=95, comment=record
    )
