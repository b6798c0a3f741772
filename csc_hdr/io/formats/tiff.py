"""TIFF: the first page that is not a thumbnail."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from csc_hdr.core.console import native_output_silenced
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.encodings import Encoding, from_icc, srgb_curve
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz, to_rec709
from csc_hdr.io.formats.raster import Raster, pixel_shape_remarks

_LOG_ENCODED = (PHOTOMETRIC.LOGL, PHOTOMETRIC.LOGLUV)
_WHITE_POINT, _PRIMARIES, _TRANSFER_FUNCTION, _ICC, _STONITS = 318, 319, 301, 34675, 37439


def read(path: Path) -> Raster:
    with tifffile.TiffFile(path) as file:
        page, remarks = _picture(file)
        check_pixel_count(page.imagewidth, page.imagelength)
        if page.samplesperpixel > 4 or page.imagedepth > 1:
            raise InputError("holds more than the four channels of one image")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > file.filehandle.size:
            raise InputError("truncated: it holds fewer pixels than its header says")
        down, across = (_ratios(page, name, [1])[0] for name in ("YResolution", "XResolution"))
        remarks += pixel_shape_remarks(down / across if down and across else 1)
        orientation = int(page.tags.valueof("Orientation", 1))
        if page.photometric in _LOG_ENCODED:
            pixels, encoding = _log_encoded(path, page)
            return Raster(pixels, orientation, encoding=encoding, remarks=remarks)
        pixels, bits = _pixels(page)
        encoding = _encoding(page)
        if pixels.dtype.kind == "f" and _ICC in page.tags and not encoding.remark:
            encoding = _for_floats(encoding)
        return Raster(pixels, orientation, bits, encoding=encoding, remarks=remarks)


def _for_floats(encoding: Encoding) -> Encoding:
    """Name sRGB's curve and drop a linear one, since floats with no curve are linear."""
    curve, ramp = encoding.curve or srgb_curve, np.linspace(0, 1, 33)
    return replace(encoding, curve=None if np.allclose(curve(ramp), ramp, atol=1e-3) else curve)


def _picture(file: tifffile.TiffFile) -> tuple[Any, tuple[str, ...]]:
    pages = [page.aspage() for page in file.pages[:64]]
    pages += [child.aspage() for child in pages[0].pages or ()]
    pictures = [page for page in pages if not (page.is_reduced or page.is_mask)] or pages

    def area(page: Any) -> int:
        return page.imagewidth * page.imagelength

    # Not every writer marks its thumbnails.
    pictures = [page for page in pictures if 4 * area(page) > max(map(area, pictures))]
    several = f"holds several pictures; page {pages.index(pictures[0]) + 1} was read"
    return pictures[0], (several,) if len(pictures) > 1 else ()


def _pixels(page: Any) -> tuple[np.ndarray, int | None]:
    jpeg = page.compression == COMPRESSION.JPEG
    known = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
    if page.photometric not in known and not (page.photometric == PHOTOMETRIC.YCBCR and jpeg):
        name = getattr(page.photometric, "name", page.photometric)
        raise InputError(f"{name} TIFF is not supported; use RGB or grey")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise InputError(f"TIFF compression {name} is not supported; use ZIP or LZW")
    if page.dtype is None or page.dtype.kind == "c":
        raise InputError(f"TIFF samples of this {page.bitspersample}-bit kind are not supported")
    try:
        pixels = page.asarray()
    except NotImplementedError as error:
        raise InputError(f"this kind of TIFF is not supported: {error}") from error
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    unsigned = pixels.dtype.kind == "u"
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        return (page.colormap.T >> 8).astype(np.uint8)[pixels.astype(int)], None
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        if pixels.dtype.kind not in "ub":
            raise InputError("MINISWHITE TIFF is supported only with unsigned samples")
        pixels = 2**page.bitspersample - 1 - pixels if unsigned else ~pixels
    if page.photometric != PHOTOMETRIC.RGB and not jpeg and pixels.ndim == 3 and page.extrasamples:
        # Three grey samples are how tifffile and others store RGB when they are not told.
        pixels = pixels if pixels.shape[2] > 2 and not any(page.extrasamples) else pixels[..., 0]
    return pixels, page.bitspersample if unsigned and page.bitspersample not in (8, 16) else None


def _log_encoded(path: Path, page: Any) -> tuple[np.ndarray, Encoding]:
    """Decode LogL to luminance, or LogLuv to XYZ, with libtiff."""
    import imagecodecs

    if not isinstance(page.index, int):
        raise InputError("LogLuv in a TIFF's sub-directory is not supported")
    with native_output_silenced():
        pixels = imagecodecs.tiff_decode(path.read_bytes(), page.index)
    if pixels.dtype.kind != "f":
        raise InputError("this kind of LogLuv TIFF is not supported")
    from_xyz = np.linalg.inv(rgb_to_xyz(REC709)) if pixels.ndim == 3 else None
    return pixels * np.float32(page.tags.valueof(_STONITS, 1) or 1), Encoding(to_rec709=from_xyz)


def _encoding(page: Any) -> Encoding:
    if profile := page.tags.valueof(_ICC):
        return from_icc(bytes(profile))
    primaries = _ratios(page, _PRIMARIES, REC709[:6]) + _ratios(page, _WHITE_POINT, REC709[6:])
    matrix, table = to_rec709(primaries), page.tags.valueof(_TRANSFER_FUNCTION)
    if table is None:
        return Encoding(to_rec709=matrix)
    tables = np.reshape(table, (-1, 2**page.bitspersample)) / 65535
    remark = "" if (tables == tables[0]).all() else "of its three transfer curves, red's is used"
    codes = np.linspace(0, 1, tables.shape[1])
    return Encoding(lambda values: np.interp(values, codes, tables[0]), matrix, remark)


def _ratios(page: Any, tag: int | str, default: Any) -> list[float]:
    parts = np.ravel(page.tags.valueof(tag, ()))
    if len(parts) != 2 * len(default) or not parts[1::2].all():
        return list(default)
    return (parts[::2] / parts[1::2]).tolist()


def write(path: Path, pixels: np.ndarray, record: str = "") -> None:
    colour = pixels.shape[2] == 3
    tifffile.imwrite(
        path,
        pixels if colour else pixels[..., 0],
        photometric="rgb" if colour else "minisblack",
        software=f"csc-hdr {record}".strip(),
    )
