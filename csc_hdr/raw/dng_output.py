"""A reconstruction as a DNG in the camera's colours, for a raw editor to finish.

It is demosaicked, or else a mosaic again. Pixels are 16-bit integers in lossless JPEG, since not
every editor reads floats. tifffile cannot write an Exif directory, so the file is laid out here.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr import __version__
from csc_hdr.camera.colour_array import ColourArray, named
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import ceil_div
from csc_hdr.io import raw_tags
from csc_hdr.io.files import PathLike, writing
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.tiff_directories import (
    ASCII,
    BYTE,
    HEADER,
    LONG,
    RATIONAL,
    SHORT,
    SIGNED_RATIONAL,
    UNDEFINED,
    Tags,
    finish,
    rationals,
    write_directory,
)
from csc_hdr.raw.development import Development

_TILE, _THUMBNAIL = 256, 256
_WHITE = 2**16 - 1
_MOSAIC, _LINEAR_RAW, _LOSSLESS_JPEG, _D65 = 32803, 34892, 7, 21
# The first predictor is the only one that every reader knows.
_JPEG_OPTIONS: dict[str, Any] = {"lossless": True, "predictor": 1, "bitspersample": 16}
_IN_RGB: dict[str, Any] = {"colorspace": "rgb", "outcolorspace": "rgb"}


class Scale(NamedTuple):
    """The stops from radiance 1 to the top code, and the `BaselineExposure` that undoes them."""

    stops: float
    baseline: float

    @classmethod
    def of(cls, development: Development, source: RawTags, highest: float = 0.0) -> "Scale":
        """Choose a scale with room for a lamp that clips in all colours, in the darkest corner."""
        balance = np.array(development.white_balance or (1.0, 1.0, 1.0))
        lamp = max(balance * development.ceiling) / min(balance)
        if development.area and development.opcodes.gains:
            places = (np.linspace(0, side - 1, 64) for side in development.area[2:])
            lamp *= float(development.opcodes.gain_at(*places).max())
        stops = math.ceil(8 * math.log2(max(highest, lamp)) - 1e-3) / 8
        own = source.main.get(raw_tags.BASELINE_EXPOSURE, (0, (0, 1)))[1]
        return cls(stops, own[0] / own[1] + stops)


def mosaic_for(sensor: ColourArray | None) -> ColourArray:
    """Choose a Bayer mosaic: the sensor's own if it has one, whose sites were measured."""
    return sensor if sensor and sensor.is_bayer else named("RGGB")


def write_dng(
    path: PathLike,
    radiance: Tensor,
    development: Development,
    source: RawTags,
    record: str = "",
    clip: Scale | None = None,
    cfa: ColourArray | None = None,
) -> None:
    """Write (1, C, H, W) radiance on the sensor's grid. `record` goes into the Software tag.

    A frame of a `clip` has its scale, and no thumbnail, where editors expect the picture itself.
    With a `cfa`, each pixel keeps one colour.
    """
    with writing(path) as temporary, temporary.open("wb") as file:
        radiance, geometry = _framed(radiance.expand(1, 3, -1, -1), development)
        highest = float(radiance.max())
        if not math.isfinite(highest):
            raise InputError("the image holds NaN or infinite values")
        scale = clip or Scale.of(development, source, highest)
        file.write(HEADER)
        if cfa and (area := development.area) and development.crop:
            top, left = (0, 0) if geometry else development.crop[:2]
            cfa = cfa.shifted(top - area.top, left - area.left)
        planes = cfa.sample(radiance)[0] if cfa else radiance[0]
        image = _write_image(file, planes, _WHITE / 2**scale.stops) | geometry
        if cfa:
            image |= {33421: (SHORT, (2, 2)), 33422: (BYTE, np.ravel(cfa.cell).tolist())}
        if clip is None:
            first = _write_thumbnail(file, radiance, development)
            image = first | {330: (LONG, (write_directory(file, image),))}
        main = _colour_tags(development, source) | image
        carried = development.opcodes.carried if geometry else []
        needed = max((opcode.version for opcode in carried), default=(1, 1, 0, 0))
        main |= {
            274: (SHORT, (development.orientation,)),
            305: (ASCII, f"csc-hdr {__version__} {record}".strip()),
            raw_tags.BASELINE_EXPOSURE: (SIGNED_RATIONAL, rationals(scale.baseline)),
            50706: (BYTE, max((1, 6 if main.keys() & raw_tags.SINCE_DNG_1_6 else 4, 0, 0), needed)),
            50707: (BYTE, needed),
        }
        finish(file, main, source.exif, source.gps)


def _framed(radiance: Tensor, development: Development) -> tuple[Tensor, Tags]:
    """Crop and stretch; or, as opcodes count from the active area, keep it whole and tag that."""
    area, crop, aspect = development.area, development.crop, development.pixel_aspect
    if not (development.opcodes.carried and area and crop):
        return development.frame(radiance), {}
    return development.window(radiance, 0, 0, *area[2:]), {
        50718: (RATIONAL, rationals([max(1, aspect), max(1, 1 / aspect)])),
        50719: (LONG, crop[1::-1]),
        50720: (LONG, crop[:1:-1]),
        51022: (UNDEFINED, development.opcodes.carried_list),
    }


def _colour_tags(development: Development, source: RawTags) -> Tags:
    balance = np.array(development.white_balance or (1.0, 1.0, 1.0))
    tags = dict(source.main)
    if raw_tags.COLOR_MATRIX not in tags:
        matrix = development.from_xyz
        if matrix is None:
            to_srgb = np.eye(3) if development.to_srgb is None else development.to_srgb
            matrix = np.linalg.inv(rgb_to_xyz(REC709) @ to_srgb * balance)
        tags |= {
            raw_tags.COLOR_MATRIX: (SIGNED_RATIONAL, rationals(matrix)),
            50778: (SHORT, (_D65,)),
        }
    tags.setdefault(raw_tags.UNIQUE_MODEL, (ASCII, source.camera or "csc-hdr"))
    return tags | {50728: (RATIONAL, rationals(balance.min() / balance))}


def _layout(shape: Sequence[int], bits: int, photometric: int, compression: int) -> Tags:
    planes, height, width = shape
    shorts = {258: (bits,) * planes, 259: (compression,), 262: (photometric,), 277: (planes,)}
    shorts |= {284: (1,)}
    tags: Tags = {code: (SHORT, value) for code, value in shorts.items()}
    return tags | {256: (LONG, (width,)), 257: (LONG, (height,))}


def _write_image(file: BinaryIO, radiance: Tensor, gain: float) -> Tags:
    count, height, width = radiance.shape
    tiled = max(height, width) > _TILE  # LibRaw takes a lone tile for a strip
    rows, columns = (_tile_side(side) if tiled else side for side in (height, width))
    planes = radiance.numpy()

    def encode(corner: tuple[int, int]) -> bytes:
        part = planes[:, corner[0] : corner[0] + rows, corner[1] : corner[1] + columns] * gain
        codes = np.zeros((rows, columns, count), np.uint16)
        for colour, plane in enumerate(np.rint(part.clip(0, _WHITE, out=part), out=part)):
            codes[: len(plane), : plane.shape[1], colour] = plane
        return bytes(
            imagecodecs.jpeg8_encode(codes, **_JPEG_OPTIONS | (_IN_RGB if count == 3 else {}))
        )

    offsets, lengths = [], []
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for tile in pool.map(encode, product(range(0, height, rows), range(0, width, columns))):
            offsets.append(file.tell())
            lengths.append(file.write(tile))
    if file.tell() >= 2**32 - 2**20:
        raise InputError("too large for a DNG, which holds 4 GB")
    tiles = {322: (columns,), 323: (rows,), 324: offsets, 325: lengths}
    strip = {273: offsets, 278: (height,), 279: lengths}
    longs = {254: (0,), 50717: (_WHITE,) * count, **(tiles if tiled else strip)}
    layout = _layout(radiance.shape, 16, _LINEAR_RAW if count == 3 else _MOSAIC, _LOSSLESS_JPEG)
    return layout | {code: (LONG, value) for code, value in longs.items()}


def _tile_side(side: int) -> int:
    """Return a multiple of 16 that leaves little padding to encode."""
    return 16 * ceil_div(side, 16 * ceil_div(side, _TILE))


def _write_thumbnail(file: BinaryIO, radiance: Tensor, development: Development) -> Tags:
    scale = min(1, _THUMBNAIL / max(radiance.shape[2:]))
    height, width = (max(1, round(side * scale)) for side in radiance.shape[2:])
    step = max(1, int(0.25 / scale)) | 1  # an odd one does not fall in with a mosaic's traces
    small = F.interpolate(radiance[..., ::step, ::step], (height, width), mode="area")
    colours = Development(1, development.white_balance, development.to_srgb, development.ceiling)
    small = colours.apply(small.clone())[0]
    # Mid-grey at the scene's typical level, and a soft shoulder.
    small = small * 0.2 / (small.mean(0) + 1e-3 * small.mean() + 1e-20).log().mean().exp()
    codes = (Response("srgb").encode(small / (1 + small)) * 255).round().to(torch.uint8)
    offset = file.tell()
    length = file.write(codes.permute(1, 2, 0).numpy().tobytes())
    strip = {254: (1,), 273: (offset,), 278: (height,), 279: (length,)}
    return _layout(codes.shape, 8, 2, 1) | {code: (LONG, value) for code, value in strip.items()}
