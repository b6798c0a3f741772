"""A DNG's picture as tiles of lossless JPEG."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

import imagecodecs
import numpy as np
from torch import Tensor

from csc_hdr.core.tensors import ceil_div

WHITE = 2**16 - 1
_TILE = 256
# The first predictor is the only one that every reader knows.
_JPEG_OPTIONS: dict[str, Any] = {"lossless": True, "predictor": 1, "bitspersample": 16}
_IN_RGB: dict[str, Any] = {"colorspace": "rgb", "outcolorspace": "rgb"}


def is_tiled(size: Sequence[int]) -> bool:
    return max(size) > _TILE  # LibRaw takes a lone tile for a strip


def tile_size(size: Sequence[int]) -> tuple[int, int]:
    """Choose multiples of 16 that leave little of a picture's height and width to pad."""
    sides = [16 * ceil_div(side, 16 * ceil_div(side, _TILE)) for side in size]
    rows, columns = sides if is_tiled(size) else size
    return rows, columns


def encoded(planes: Tensor, stops: float, tile: tuple[int, int], threads: int) -> Iterator[bytes]:
    """Yield the tiles of (C, H, W) radiance row by row. 2^stops becomes the top code."""
    (count, height, width), (rows, columns) = planes.shape, tile
    values, options = planes.numpy(), _JPEG_OPTIONS | (_IN_RGB if count == 3 else {})

    def encode(corner: tuple[int, int]) -> bytes:
        part = values[:, corner[0] : corner[0] + rows, corner[1] : corner[1] + columns]
        part, codes = part * (WHITE / 2**stops), np.zeros((rows, columns, count), np.uint16)
        for colour, plane in enumerate(np.rint(part.clip(0, WHITE, out=part), out=part)):
            codes[: len(plane), : plane.shape[1], colour] = plane
        return bytes(imagecodecs.jpeg8_encode(codes, **options))

    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(encode, product(range(0, height, rows), range(0, width, columns)))
