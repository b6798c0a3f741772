"""Convolutions of channels-last planes, with the pointwise work that follows in the same pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import ceil_div
from csc_hdr.kernels import winograd
from csc_hdr.kernels.code import Array, Code, Index, Pointer
from csc_hdr.kernels.elementwise import as_tuple, results_of, with_axes
from csc_hdr.kernels.lanes import Lanes
from csc_hdr.kernels.products import BLOCK, multiply, pixels_at_once
from csc_hdr.kernels.running import dense_rows, empty, run

_FEW = 8  # channels; with more on both sides, a CPU's own bfloat16 arithmetic is left to do it
_LEAST_FOR_WINOGRAD = 12  # input channels; with fewer, its transforms cost more than it saves
_NARROW_PIXELS = 3


def suits(parts: Sequence[Tensor], kernel: Tensor) -> bool:
    """Return whether the kernels here serve. Shapes that do not fit are for PyTorch to refuse."""
    outputs, inputs = kernel.shape[:2]
    sizes = {(len(part), *part.shape[2:]) for part in parts}
    fits = len(sizes) == 1 and inputs == sum(part.shape[1] for part in parts)
    return fits and (kernel.dtype == torch.float32 or min(outputs, inputs) <= _FEW)


def is_narrowing(parts: Sequence[Tensor], kernel: Tensor) -> bool:
    return len(kernel) == 4 and len(parts) == 1 and kernel.shape[1] % BLOCK == 0


def widening(
    parts: Sequence[Tensor],
    kernel: Tensor,
    bias: Tensor,
    stride: int,
    then: Callable[..., Any],
    operands: Sequence[Tensor],
) -> Any:
    """Convolve to 16 channels at a time, and return `then(result, *operands)`."""
    outputs, inputs, side, _ = kernel.shape
    batch, height, width = _result_size(parts[0], side, stride)
    is_tuple, kinds = results_of(then, *((x.dtype, 1) for x in (parts[0], *operands)))
    results = [empty(dtype, batch, height, width, outputs) for dtype, _ in kinds]
    others = [with_axes(x, 4).expand(-1, outputs, -1, -1) for x in operands]
    others = [_pixels(x).expand(batch, height, width, -1) for x in others]

    # Its rounding errors spread over a tile, which would show in linear light. That has few planes.
    is_wide = inputs >= _LEAST_FOR_WINOGRAD and max(inputs, outputs) >= BLOCK
    is_winograd, spare = is_wide and (side, stride) == (3, 1), -outputs % BLOCK
    weights = winograd.transformed(kernel.float()) if is_winograd else kernel.float()
    weights = F.pad(weights.flatten(2), (0, 0, 0, 0, 0, spare))
    weights = weights.unflatten(0, (-1, BLOCK)).permute(0, 3, 2, 1).contiguous()
    rows = winograd.TILE if is_winograd else 1
    strips = ceil_div(height, rows)
    run(
        _write_widening,
        batch * strips,
        strips,
        weights,
        F.pad(bias.float(), (0, spare)).contiguous(),
        *map(_pixels, parts),
        *others,
        *results,
        channels=tuple(part.shape[1] for part in parts),
        outputs=outputs,
        window=None if is_winograd else (side, stride),
        then=then,
        operands=len(operands),
    )
    results = [result.permute(0, 3, 1, 2) for result in results]
    return tuple(results) if is_tuple else results[0]


def narrowing(planes: Tensor, kernel: Tensor, bias: Tensor, stride: int) -> Tensor:
    """Convolve from a multiple of 16 channels to four."""
    _, inputs, side, _ = kernel.shape
    batch, height, width = _result_size(planes, side, stride)
    result = empty(planes.dtype, batch, height, width, 4)
    weights = kernel.float().permute(2, 3, 0, 1).contiguous()
    arrays = (_pixels(planes), weights, bias.float().contiguous(), result)
    run(_write_narrowing, batch * height, *arrays, channels=inputs, window=(side, stride))
    return result.permute(0, 3, 1, 2)


def _result_size(planes: Tensor, side: int, stride: int) -> tuple[int, int, int]:
    height, width = ((length - 1 - (side - 1) % 2) // stride + 1 for length in planes.shape[2:])
    return len(planes), height, width


def _pixels(planes: Tensor) -> Tensor:
    return dense_rows(planes.permute(0, 2, 3, 1))


def _write_widening(
    code: Code,
    task: Index,
    strips: Index,
    weights: Array,
    bias: Array,
    *arrays: Array,
    channels: Sequence[int],
    outputs: int,
    window: tuple[int, int] | None,
    then: Callable[..., Any],
    operands: int,
) -> None:
    images = [array.part(task // strips) for array in arrays]
    parts = list(zip(images, channels, strict=False))
    others, results = images[len(parts) :][:operands], images[len(parts) + operands :]
    height, width, _ = results[0].shape

    def store(y: Index, x: Index, channel: Index, values: Lanes) -> None:
        loaded = [(other[y, x] + channel).load(values.width) for other in others]
        for result, value in zip(results, as_tuple(then(values, *loaded)), strict=True):
            (result[y, x] + channel).store(value)

    def finish(y: Index, x: Index, channel: Index, values: Lanes) -> None:
        is_inside, rest = (y < height) & (x < width), outputs % values.width
        with code.when(is_inside & (channel < outputs - rest)):
            store(y, x, channel, values.to(values.dtype))  # a copy, for `then` to work in place
        if rest:
            with code.when(is_inside & (channel - (outputs - rest)).is_within(1)):
                store(y, x, channel, values.picked(values, range(rest)))

    if window is None:
        winograd.write_rows(code, task % strips * winograd.TILE, parts, weights, bias, finish)
        return
    y, count, side = task % strips, pixels_at_once(code), window[0]
    sums = code.buffer(count, BLOCK)
    for left in code.loop(width, count):
        for block in code.loop(weights.shape[0]):
            start = bias[block * BLOCK].load(BLOCK)
            totals = [code.total(start) for _ in range(count)]
            for row in code.loop(side):
                for column in code.loop(side):
                    taps = weights[block, row * side + column]
                    for image, inputs in parts:
                        pixels = _under(
                            code, image, inputs, window, (y, left), (row, column), count
                        )
                        multiply(code, totals, pixels, taps, inputs)
                        taps += inputs * BLOCK
            for index, total in enumerate(totals):
                sums[index].store(total.value)
            for shift in code.loop(count):
                finish(y, left + shift, block * BLOCK, sums[shift].load(BLOCK))


def _under(
    code: Code,
    image: Array,
    channels: int,
    window: tuple[int, int],
    first: tuple[Index, Index],
    tap: tuple[Index, Index],
    count: int,
) -> list[Pointer]:
    """Point to what one tap sees for some results in a row. Beyond the border, that is zeros."""
    side, stride = window
    y, left = (
        place * stride + shift - (side - 1) // 2 for place, shift in zip(first, tap, strict=True)
    )
    outside, is_a_row = code.buffer(channels)[0], y.is_within(image.shape[0])
    columns = [left + index * stride for index in range(count)]
    return [image[y, x].where(is_a_row & x.is_within(image.shape[1]), outside) for x in columns]


def _write_narrowing(
    code: Code,
    task: Index,
    planes: Array,
    weights: Array,
    bias: Array,
    results: Array,
    channels: int,
    window: tuple[int, int],
) -> None:
    """Take each result as a dot product along the channels."""
    _, height, width, _ = results.shape
    image, y, side = planes.part(task // height), task % height, window[0]
    for left in code.loop(width, _NARROW_PIXELS):
        zeros = code.zeros(code.width)
        totals = [[code.total(zeros) for _ in range(4)] for _ in range(_NARROW_PIXELS)]
        for row in code.loop(side):
            for column in code.loop(side):
                tap, taps = (row, column), weights[row, column]
                pixels = _under(code, image, channels, window, (y, left), tap, _NARROW_PIXELS)
                for first in range(0, channels, code.width):
                    values = [(pixel + first).load(code.width) for pixel in pixels]
                    for output in range(4):
                        weight = (taps + (first + output * channels)).load(code.width)
                        for own, value in zip(totals, values, strict=True):
                            own[output].value += value * weight
        for index, own in enumerate(totals):
            with code.when(left + index < width):
                sums = _sums_of_lanes([total.value for total in own]) + bias[0].load(4)
                results[task // height, y, left + index].store(sums)


def _sums_of_lanes(four: Sequence[Lanes]) -> Lanes:
    """Sum the lanes of each of four vectors, into one vector of four."""

    def pair_sums(a: Lanes, b: Lanes) -> Lanes:
        # Within each four lanes, which is all that a CPU shuffles quickly.
        starts = (0, 2, a.width, a.width + 2)
        even = [group + start for group in range(0, a.width, 4) for start in starts]
        return a.picked(b, even) + a.picked(b, [lane + 1 for lane in even])

    return pair_sums(pair_sums(four[0], four[1]), pair_sums(four[2], four[3])).folded(4)
