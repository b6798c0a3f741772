"""A reconstruction as a DNG in the camera's colours, for a raw editor to finish.

It is demosaicked, or else a mosaic again. Pixels are 16-bit integers in lossless JPEG, since not
every editor reads floats. tifffile cannot write an Exif directory, so the file is laid out here.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr import __version__
from csc_hdr.camera.colour_array import ColourArray, named
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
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
from csc_hdr.raw.dng_tiles import WHITE, encoded, is_tiled, tile_size

_THUMBNAIL = 256
_MOSAIC, _LINEAR_RAW, _LOSSLESS_JPEG, _D65 = 32803, 34892, 7, 21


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


class Start(NamedTuple):
    """The tiles of a picture's first rows, as they were encoded for a scale of so many stops."""

    stops: float
    rows: int
    tiles: Iterable[bytes]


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
    start: Start | None = None,
) -> None:
    """Write (1, C, H, W) radiance on the sensor's grid. `record` goes into the Software tag.

    A frame of a `clip` has its scale, and no thumbnail, where editors expect the picture itself.
    With a `cfa`, each pixel keeps one colour. A `start` is used if it has the right scale.
    """
    with writing(path) as temporary, temporary.open("wb") as file:
        radiance, geometry = _framed(radiance.expand(1, 3, -1, -1), development)
        highest = float(radiance.max())
        if not math.isfinite(highest):
            raise InputError("the image holds NaN or infinite values")
        scale = clip or Scale.of(development, source, highest)
        file.write(HEADER)
        cfa = cfa and mosaic_in_file(cfa, development)
        planes = cfa.sample(radiance)[0] if cfa else radiance[0]
        image = _write_image(file, planes, scale.stops, start) | geometry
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


def keeps_the_area(development: Development) -> bool:
    """Return whether a DNG holds the whole active area, from which its opcodes count."""
    return bool(development.opcodes.carried and development.area and development.crop)


def mosaic_in_file(cfa: ColourArray, development: Development) -> ColourArray:
    if not (development.area and development.crop):
        return cfa
    top, left = (0, 0) if keeps_the_area(development) else development.crop[:2]
    return cfa.shifted(top - development.area.top, left - development.area.left)


def _framed(radiance: Tensor, development: Development) -> tuple[Tensor, Tags]:
    """Crop and stretch; or keep the whole area, and tag that."""
    area, crop, aspect = development.area, development.crop, development.pixel_aspect
    if not (keeps_the_area(development) and area and crop):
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


def _write_image(file: BinaryIO, radiance: Tensor, stops: float, start: Start | None) -> Tags:
    count, height, width = radiance.shape
    tiled, (rows, columns) = is_tiled((height, width)), tile_size((height, width))
    start = start if start and start.stops == stops else Start(stops, 0, ())
    rest = encoded(radiance[:, start.rows :], stops, (rows, columns), torch.get_num_threads())
    offsets, lengths = [], []
    for tile in chain(start.tiles, rest):
        offsets.append(file.tell())
        lengths.append(file.write(tile))
    if file.tell() >= 2**32 - 2**20:
        raise InputError("too large for a DNG, which holds 4 GB")
    tiles = {322: (columns,), 323: (rows,), 324: offsets, 325: lengths}
    strip = {273: offsets, 278: (height,), 279: lengths}
    longs = {254: (0,), 50717: (WHITE,) * count, **(tiles if tiled else strip)}
    layout = _layout(radiance.shape, 16, _LINEAR_RAW if count == 3 else _MOSAIC, _LOSSLESS_JPEG)
    return layout | {code: (LONG, value) for code, value in longs.items()}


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
