"""A 3×3 convolution with a quarter of the products, by F(4×4, 3×3) of Lavin and Gray (2016)."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from csc_hdr.kernels.code import Array, Code, Index, Whole
from csc_hdr.kernels.lanes import Lanes
from csc_hdr.kernels.products import BLOCK, multiply, pixels_at_once

TILE, _PATCH = 4, 6  # pixels a side, of the output and of the input that it needs
_TILES = 12  # that share one reading of the weights
_TAPS_TO_POINTS = [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]


def transformed(kernel: Tensor) -> Tensor:
    """Convert an (outputs, inputs, 3, 3) kernel to (outputs, inputs, 36)."""
    taps = kernel.contiguous().flatten(2).double()
    matrix = taps.new_tensor(_TAPS_TO_POINTS) / 24
    return (taps @ torch.kron(matrix, matrix).T).float()


def write_rows(
    code: Code,
    top: Index,
    parts: Sequence[tuple[Array, int]],
    weights: Array,
    bias: Array,
    finish: Callable[[Index, Index, Index, Lanes], None],
) -> None:
    """Convolve four rows of (H, W, channels) parts, and call `finish(y, x, channel, values)`."""
    width, inputs = parts[0][0].shape[1], sum(channels for _, channels in parts)
    points = code.buffer(_PATCH, _PATCH, _TILES * inputs + BLOCK)  # so as not to share cache sets
    sums, group = code.buffer(_PATCH, _PATCH, _TILES + 1, BLOCK), pixels_at_once(code)
    for left in code.loop(width, TILE * _TILES):
        for tile in code.loop(_TILES):
            first = tile * inputs
            for part, channels in parts:
                _enter(code, part, channels, top, left + tile * TILE, points, first)
                first += channels
        for block in code.loop(weights.shape[0]):
            for point in code.loop(_PATCH**2):
                for start in code.loop(_TILES, group):
                    totals = [code.total(code.zeros(BLOCK)) for _ in range(group)]
                    tiles = points[0, point] + start * inputs
                    pixels = [tiles + index * inputs for index in range(group)]
                    multiply(code, totals, pixels, weights[block, point], inputs)
                    for index, total in enumerate(totals):
                        (sums[0, point, start] + index * BLOCK).store(total.value)
            for tile in code.loop(_TILES):
                for lane in code.loop(BLOCK, code.width):
                    channel = block * BLOCK + lane
                    own = Array(sums[0, 0, tile, lane], sums.shape[:2], sums.strides[:2])
                    _leave(code, own, top, left + tile * TILE, channel, bias, finish)


def _enter(
    code: Code, image: Array, channels: int, top: Index, left: Index, points: Array, first: Whole
) -> None:
    """Transform the patch around a tile, along its rows and then its columns."""
    width, outside = math.gcd(channels, code.width), code.buffer(channels)[0]
    for row in code.loop(_PATCH):
        y, pixels = top + row - 1, []
        for x in (left + shift for shift in range(-1, _PATCH - 1)):
            is_inside = y.is_within(image.shape[0]) & x.is_within(image.shape[1])
            pixels.append(image[y, x].where(is_inside, outside))
        for channel in code.loop(channels, width):
            values = _to_points([(pixel + channel).load(width) for pixel in pixels])
            for index, value in enumerate(values):
                points[row, index, channel + first].store(value)
    for column in code.loop(_PATCH):
        for channel in code.loop(channels, width):
            places = [points[row, column, channel + first] for row in range(_PATCH)]
            values = _to_points([place.load(width) for place in places])
            for place, value in zip(places, values, strict=True):
                place.store(value)


def _leave(
    code: Code,
    sums: Array,
    top: Index,
    left: Index,
    channel: Index,
    bias: Array,
    finish: Callable[[Index, Index, Index, Lanes], None],
) -> None:
    for column in code.loop(_PATCH):
        values = _to_pixels([sums[row, column].load(code.width) for row in range(_PATCH)])
        for index, value in enumerate(values):
            sums[index, column].store(value)
    offset = bias[channel].load(code.width)
    for row in code.loop(TILE):
        values = _to_pixels([sums[row, column].load(code.width) for column in range(_PATCH)])
        for shift, value in enumerate(values):
            finish(top + row, left + shift, channel, value + offset)


def _to_points(d: Sequence[Lanes]) -> list[Lanes]:
    """Apply Bᵀ, for the points 0, ±1, ±2 and ∞."""
    even_at_1, odd_at_1 = d[4] - 4 * d[2], d[3] - 4 * d[1]
    even_at_2, half_odd_at_2 = d[4] - d[2], d[3] - d[1]
    return [
        4 * d[0] + (d[4] - 5 * d[2]),
        even_at_1 + odd_at_1,
        even_at_1 - odd_at_1,
        even_at_2 + 2 * half_odd_at_2,
        even_at_2 - 2 * half_odd_at_2,
        4 * d[1] + (d[5] - 5 * d[3]),
    ]


def _to_pixels(m: Sequence[Lanes]) -> list[Lanes]:
    """Apply Aᵀ."""
    even_at_1, odd_at_1, even_at_2, odd_at_2 = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return [
        m[0] + even_at_1 + even_at_2,
        odd_at_1 + 2 * odd_at_2,
        even_at_1 + 4 * even_at_2,
        odd_at_1 + 8 * odd_at_2 + m[5],
    ]
