"""Looking an image up between its pixels, as `grid_sample` does with a border that repeats."""

from collections.abc import Sequence

from torch import Tensor

from csc_hdr.kernels.code import Array, Code, Index
from csc_hdr.kernels.lanes import Lanes
from csc_hdr.kernels.running import dense_rows, empty, run

# The taps' weights as polynomials in the place past a pixel: a row for each power, from the top.
_WEIGHTS = {
    "nearest": ((1,),),
    "bilinear": ((-1, 1), (1, 0)),
    "bicubic": (
        (-0.75, 1.25, -1.25, 0.75),
        (1.5, -2.25, 1.5, -0.75),
        (-0.75, 0, 0.75, 0),
        (0, 1, 0, 0),
    ),
}
_FARTHEST = 2.0**24  # pixels


def looked_up(image: Tensor, down: Tensor, across: Tensor, mode: str) -> Tensor:
    """Sample a (B, C, H, W) image at (B, h, w) places, in pixels."""
    image = dense_rows(image)
    down, across = (places.expand(len(image), *down.shape[1:]) for places in (down, across))
    result = empty(image.dtype, *image.shape[:2], *down.shape[1:])
    arrays = (image, down, across, result)
    run(_write, down.shape[:2].numel(), *arrays, channels=image.shape[1], powers=_WEIGHTS[mode])
    return result


def _write(
    code: Code,
    task: Index,
    image: Array,
    down: Array,
    across: Array,
    result: Array,
    channels: int,
    powers: Sequence[Sequence[float]],
) -> None:
    _, _, height, width = image.shape
    assert isinstance(height, Index) and isinstance(width, Index)
    index, y, taps = task // down.shape[1], task % down.shape[1], len(powers)
    patch = code.buffer(channels, taps, taps)

    def first_and_weights(place: Lanes) -> tuple[Index, Lanes]:
        place = place.finite(_FARTHEST) + (0.5 if taps == 1 else 0)
        whole, weights = place.floor(), code.vector(powers[0])
        for row in powers[1:]:
            weights = weights * (place - whole) + code.vector(row)
        return code.index(whole) - (taps - 1) // 2, weights

    def store(x: Index, source: Array, by_row: Lanes, by_column: Lanes) -> None:
        for channel in range(channels):
            total = code.zeros(taps)
            for row in range(taps):
                total += source[channel, row].load(taps) * by_row.picked(by_row, [row] * taps)
            result[index, channel, y, x].store((total * by_column).folded(1))

    for x in code.loop(down.shape[2]):
        top, by_row = first_and_weights(down[index, y, x].broadcast(taps))
        left, by_column = first_and_weights(across[index, y, x].broadcast(taps))

        is_inside = (top >= 0) & (left >= 0) & (top + (taps - 1) < height)
        with code.either(is_inside & (left + (taps - 1) < width)) as (inside, at_the_border):
            with inside:
                corner = Array(image[index, 0, top, left], patch.shape, image.strides[1:])
                store(x, corner, by_row, by_column)
            with at_the_border:
                for row in code.loop(taps):
                    for column in code.loop(taps):
                        at = (top + row).clamp(height - 1), (left + column).clamp(width - 1)
                        for channel in range(channels):
                            patch[channel, row, column].store(image[index, channel, *at].load(1))
                store(x, patch, by_row, by_column)
