"""Short filters on single planes, a block at a time, so that each block stays in the cache."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

from torch import Tensor

from csc_hdr.kernels.code import Array, Code, Index, Pointer, Whole, rounded_up
from csc_hdr.kernels.lanes import Lanes
from csc_hdr.kernels.running import dense_rows, empty, run

Length = TypeVar("Length", int, Index)

ROWS = 8  # that are filtered at once, so that each value that is loaded serves several
BLOCK_HEIGHT, BLOCK_WIDTH = 64, 128
_TAPS_AT_ONCE = 6  # of a column; with the rows' sums, they fill the registers


class Block(NamedTuple):
    """The part of one image that a task makes."""

    image: Index
    top: Index
    left: Index
    height: Index
    width: Index

    @classmethod
    def of_task(cls, task: Index, height: Whole, width: Whole) -> "Block":
        assert isinstance(height, Index) and isinstance(width, Index)
        down, across = _blocks(height, BLOCK_HEIGHT), _blocks(width, BLOCK_WIDTH)
        top, left = task // across % down * BLOCK_HEIGHT, task % across * BLOCK_WIDTH
        size = (height - top).at_most(BLOCK_HEIGHT), (width - left).at_most(BLOCK_WIDTH)
        return cls(task // across // down, top, left, *size)

    def grown(self, rows: int, columns: int) -> "Block":
        size = self.height + 2 * rows, self.width + 2 * columns
        return Block(self.image, self.top - rows, self.left - columns, *size)


def _blocks(length: Length, side: int) -> Length:
    return (length + (side - 1)) // side


def count_blocks(height: int, width: int) -> int:
    return _blocks(height, BLOCK_HEIGHT) * _blocks(width, BLOCK_WIDTH)


def empty_planes(like: Tensor, *shape: int) -> Tensor:
    """Allocate planes with room beyond their edges for whole vectors and groups of rows."""
    *others, height, width = shape
    planes = empty(like.dtype, *others, rounded_up(height, ROWS), rounded_up(width, 16))
    return planes[..., :height, :width]


def block_buffer(code: Code, count: int, rows: int, columns: int) -> Array:
    """Reserve planes for a block that has grown so far, and for what whole vectors overrun."""
    width = rounded_up(BLOCK_WIDTH + 2 * columns, code.width) + code.width
    return code.buffer(count, BLOCK_HEIGHT + 2 * rows + ROWS, width)


def fetch(code: Code, buffer: Array, plane: Array, block: Block, mirrors: bool) -> None:
    """Copy a block of a plane. Beyond the border it is mirrored, or else zero."""
    (height, width), zero = plane.shape, code.buffer(1)[0]
    assert isinstance(height, Index) and isinstance(width, Index)
    for row in code.loop(block.height):
        y = _mirrored(block.top + row, height) if mirrors else block.top + row
        for column in code.loop(block.width, code.width):
            x, target = block.left + column, buffer[row, column]
            is_inside = y.is_within(height) & (x >= 0) & (x + (code.width - 1) < width)
            with code.either(is_inside) as (inside, at_the_border):
                with inside:
                    target.store((plane[y] + x).load(code.width))
                with at_the_border:
                    for lane in code.loop(code.width):
                        own = _mirrored(x + lane, width) if mirrors else x + lane
                        is_there = y.is_within(height) & own.is_within(width)
                        (target + lane).store((plane[y] + own).where(is_there, zero).load(1))


def _mirrored(index: Index, length: Index) -> Index:
    """Fold an index that lies up to 256 pixels outside a line into it."""
    folded = (index + length * 256) % (length * 2)
    return folded.at_most(length * 2 - 1 - folded)


def correlated(
    code: Code, buffer: Array, taps: Pointer, size: tuple[int, int], block: Block
) -> Iterator[tuple[Index, Index, Lanes]]:
    """Yield the row, column and values of a block's correlation with contiguous taps.

    The buffer starts at the first pixel that the taps see.
    """
    pitch, (height, width) = buffer.strides[0], size
    assert isinstance(pitch, int)
    for top in code.loop(block.height, ROWS):
        for left in code.loop(block.width, code.width):
            totals = [code.total(code.zeros(code.width)) for _ in range(ROWS)]
            for column in code.loop(width):
                corner, own_taps = buffer[top, left + column], taps + column
                sums = [total.value for total in totals]
                for first in range(0, height, _TAPS_AT_ONCE):
                    rows = range(first, min(height, first + _TAPS_AT_ONCE))
                    weights = {r: (own_taps + r * width).broadcast(code.width) for r in rows}
                    for y in range(first, rows[-1] + ROWS):
                        values = (corner + y * pitch).load(code.width)
                        for row in (row for row in rows if 0 <= y - row < ROWS):
                            sums[y - row] += values * weights[row]
                for total, value in zip(totals, sums, strict=True):
                    total.value = value
            for index, total in enumerate(totals):
                yield top + index, left, total.value


def correlate(image: Tensor, taps: Tensor, mirrors: bool) -> Tensor:
    """Correlate (B, C, H, W) planes with odd taps that broadcast to (B, C, h, w)."""
    image = dense_rows(image)
    taps = taps.contiguous().expand(*image.shape[:2], -1, -1)
    result = empty_planes(image, *image.shape)
    tasks = image.shape[:2].numel() * count_blocks(*image.shape[2:])
    run(_write, tasks, image, taps, result, size=tuple(taps.shape[2:]), mirrors=mirrors)
    return result


def _write(
    code: Code,
    task: Index,
    image: Array,
    taps: Array,
    result: Array,
    size: tuple[int, int],
    mirrors: bool,
) -> None:
    block, reach = Block.of_task(task, *image.shape[2:]), (size[0] // 2, size[1] // 2)
    index, channel = block.image // image.shape[1], block.image % image.shape[1]
    buffer = block_buffer(code, 1, *reach).part(0)
    fetch(code, buffer, image.part(index).part(channel), block.grown(*reach), mirrors)
    for y, x, values in correlated(code, buffer, taps[index, channel], size, block):
        (result[index, channel, block.top + y] + (block.left + x)).store(values)


def mirrored(image: Tensor, margin: int, size: tuple[int, int]) -> Tensor:
    """Mirror (B, C, H, W) planes out to a size, in which they start `margin` pixels in."""
    image = dense_rows(image)
    result = empty(image.dtype, *image.shape[:2], *size)
    run(_write_mirrored, result.shape[:3].numel(), image, result, margin)
    return result


def _write_mirrored(code: Code, task: Index, image: Array, result: Array, margin: Index) -> None:
    (_, channels, height, width), length = image.shape, result.shape[3]
    assert isinstance(height, Index) and isinstance(width, Index) and isinstance(length, Index)
    plane, y = task // result.shape[2], task % result.shape[2]
    source = image[plane // channels, plane % channels, _mirrored(y - margin, height)]
    target, whole = result[plane // channels, plane % channels, y], width // code.width * code.width
    for x in code.loop(whole, code.width):
        (target + (margin + x)).store((source + x).load(code.width))
    for first, count in ((0, margin), (margin + whole, length - margin - whole)):
        for shift in code.loop(count):
            (target + (shift + first)).store(
                (source + _mirrored(shift + first - margin, width)).load(1)
            )
