"""Copies between layouts with so few values to a pixel that PyTorch's inner loop is too short."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from csc_hdr.kernels.code import Array, Code, Index
from csc_hdr.kernels.running import empty, run

_LONGEST_RUN = 16  # values that are moved as one vector


def unshuffle(image: Tensor) -> Tensor:
    batch, channels, height, width = image.shape
    result = empty(image.dtype, batch, height // 2, width // 2, 4 * channels)
    _copy(result.unflatten(3, (channels, 2, 2)), _cells(image))
    return result.permute(0, 3, 1, 2)


def shuffle(planes: Tensor) -> Tensor:
    batch, channels, height, width = planes.shape
    result = empty(planes.dtype, batch, channels // 4, 2 * height, 2 * width)
    _copy(_cells(result), planes.permute(0, 2, 3, 1).unflatten(3, (-1, 2, 2)))
    return result


def join(parts: Sequence[Tensor]) -> Tensor:
    counts, (batch, _, height, width) = [part.shape[1] for part in parts], parts[0].shape
    result = empty(parts[0].dtype, batch, height, width, sum(counts))
    for place, part in zip(result.split(counts, 3), parts, strict=True):
        _copy(place, part.permute(0, 2, 3, 1))
    return result.permute(0, 3, 1, 2)


def planar(planes: Tensor) -> Tensor:
    result = empty(planes.dtype, *planes.shape)
    _copy(result.permute(0, 2, 3, 1), planes.permute(0, 2, 3, 1))
    return result


def of_cells(cells: Tensor) -> Tensor:
    """Lay (B, H, W, 2, 2, C) values out as channels-last (B, C, 2H, 2W)."""
    batch, height, width, *_, channels = cells.shape
    result = empty(cells.dtype, batch, 2 * height, 2 * width, channels)
    _copy(result.view(batch, height, 2, width, 2, channels).transpose(2, 3), cells)
    return result.permute(0, 3, 1, 2)


def pooled(planes: Tensor, side: int) -> Tensor:
    """Average blocks of side × side pixels, and leave out the incomplete ones."""
    blocks = planes.unfold(2, side, side).unfold(3, side, side).permute(0, 2, 3, 4, 5, 1)
    batch, height, width, *_, channels = blocks.shape
    result = empty(planes.dtype, batch, height, width, channels)
    _copy(result, blocks)
    return result.permute(0, 3, 1, 2)


def _cells(image: Tensor) -> Tensor:
    return image.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 2, 4, 1, 3, 5)


def _copy(target: Tensor, source: Tensor) -> None:
    """Copy (B, H, W, …) values. The source is averaged over any further axes after its W."""
    summed, (*outer, last) = source.shape[3 : 3 + source.ndim - target.ndim], target.shape[3:]
    if source.shape[:3] + source.shape[3 + len(summed) :] != target.shape:
        raise RuntimeError(f"cannot copy {tuple(source.shape)} to {tuple(target.shape)}")
    step = _LONGEST_RUN if source.stride(-1) == target.stride(-1) == 1 else 1
    runs = tuple((first, min(step, last - first)) for first in range(0, last, step))
    tasks = target.shape[:2].numel()
    run(_write, tasks, target, source, summed=summed, outer=tuple(outer), runs=runs)


def _write(
    code: Code,
    task: Index,
    target: Array,
    source: Array,
    summed: torch.Size,
    outer: Sequence[int],
    runs: Sequence[tuple[int, int]],
) -> None:
    height, width = target.shape[1:3]
    target, source = (array.part(task // height).part(task % height) for array in (target, source))
    for x in code.loop(width):
        for place in product(*map(range, outer)):
            for first, length in runs:
                terms = [
                    source[x, *term, *place, first].load(length)
                    for term in product(*map(range, summed))
                ]
                while len(terms) > 1:  # in pairs, so that no sum waits for all before it
                    terms = [*terms[2:], terms[0] + terms[1]]
                target[x, *place, first].store(terms[0] * (1 / summed.numel()))
