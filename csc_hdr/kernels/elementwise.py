"""Any pointwise function of images, in one pass over memory."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from csc_hdr.kernels.code import Array, Code, Index
from csc_hdr.kernels.lanes import Lanes
from csc_hdr.kernels.running import empty, run, vector_width

Kind = tuple[torch.dtype, int]  # a type, and a count of channels

_MOST_PLANES = 6
_LEAST_VALUES = 2**13  # PyTorch has done fewer before a kernel has started


def apply(function: Callable[..., Any], *operands: Tensor) -> Any:
    """Apply a function to tensors that broadcast to (B, C, …, H, W), or return None for others.

    Results are laid out as the largest operand is, or as planes if the function mixes channels.
    """
    shape = torch.Size(np.broadcast_shapes(*(operand.shape for operand in operands)))
    if not (len(shape) >= 2 and shape.numel() >= _LEAST_VALUES and shape[-1] >= vector_width()):
        return None
    size = (*[1] * (4 - len(shape)), *shape)
    images = [with_axes(operand, len(size)) for operand in operands]
    whole = max(images, key=Tensor.numel)
    is_last = len(size) == 4 and (size[1] > _MOST_PLANES or whole.stride(1) == 1 < whole.shape[1])
    operand_kinds = [(image.dtype, image.shape[1]) for image in images]
    is_last = is_last and not _mixes_channels(function, *operand_kinds)
    is_tuple, kinds = results_of(function, *operand_kinds)
    results = (_on_channels_last if is_last else _on_planes)(function, images, size, kinds)
    results = [with_axes(result, len(shape)) for result in results]
    return tuple(results) if is_tuple else results[0]


def with_axes(tensor: Tensor, count: int) -> Tensor:
    """Add or remove leading axes of length 1. Even a view takes time, so none is made in vain."""
    more = count - tensor.ndim
    return tensor[(None,) * more or (0,) * -more] if more else tensor


def _on_planes(
    function: Callable[..., Any], images: list[Tensor], size: Sequence[int], kinds: Sequence[Kind]
) -> list[Tensor]:
    batch, _, *sides = size
    results = [empty(dtype, batch, n, *sides) for dtype, n in kinds]
    planes = [image.expand(batch, -1, *sides) for image in images]
    _run(function, [plane.movedim(1, -2) for plane in (*planes, *results)], len(planes))
    return results


def _on_channels_last(
    function: Callable[..., Any], images: list[Tensor], size: Sequence[int], kinds: Sequence[Kind]
) -> list[Tensor]:
    batch, channels, height, width = size
    results = [empty(dtype, batch, height, width, channels) for dtype, _ in kinds]
    # An operand that is the same in every row is laid out for one row alone.
    rows = [x.expand(-1, channels, -1, width).permute(0, 2, 3, 1).flatten(2) for x in images]
    rows = [row.expand(batch, height, -1) for row in rows]
    rows += [result.flatten(2) for result in results]
    _run(function, [row[:, :, None] for row in rows], len(images))
    return [result.permute(0, 3, 1, 2) for result in results]


@cache
def results_of(function: Callable[..., Any], *operands: Kind) -> tuple[bool, list[Kind]]:
    """Find by a trial whether a function returns a tuple, and each result's type and channels."""
    found = function(*(torch.ones(1, n, 1, 1, dtype=dtype, device="cpu") for dtype, n in operands))
    return isinstance(found, tuple), [(part.dtype, part.shape[1]) for part in as_tuple(found)]


@cache
def _mixes_channels(function: Callable[..., Any], *operands: Kind) -> bool:
    with _Calls() as calls:
        results_of.__wrapped__(function, *operands)
    return not calls.names.isdisjoint(Lanes.ACROSS_CHANNELS)


class _Calls(TorchFunctionMode):
    """Notes the name of each of PyTorch's functions that is called."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.names.add(func.__name__)
        return func(*args, **kwargs or {})


def as_tuple(found: Any) -> Sequence[Any]:
    return found if isinstance(found, tuple) else (found,)


def _run(function: Callable[..., Any], rows: list[Tensor], inputs: int) -> None:
    """Run on (…, C, length) operands, of which those after the `inputs` take the results."""
    rows = [row.contiguous() if row.stride(-1) > 1 else row for row in rows]
    layouts = tuple((row.shape[-2], row.stride(-1) == 0) for row in rows)
    tasks = rows[0].shape[:-2].numel()
    run(_write, tasks, *rows, function=function, inputs=inputs, layouts=layouts)


def _write(
    code: Code,
    task: Index,
    *rows: Array,
    function: Callable[..., Any],
    inputs: int,
    layouts: Sequence[tuple[int, bool]],
) -> None:
    *outer, _, length = rows[0].shape
    assert isinstance(length, Index)
    place: list[Index] = []
    for side in reversed(outer):
        place.insert(0, task % side)
        task //= side
    lines = [Array(row[*place], row.shape[-2:], row.strides[-2:]) for row in rows]
    for position in code.loop(length, code.width):
        x = position.at_most(length - code.width)  # the last vector overlaps the one before
        operands = []
        for line, (channels, is_constant) in zip(lines[:inputs], layouts, strict=False):
            loaded = [
                line[c].broadcast(code.width) if is_constant else (line[c] + x).load(code.width)
                for c in range(channels)
            ]
            operands.append(Lanes(code.builder, [lanes.channels[0] for lanes in loaded]))
        for line, result in zip(lines[inputs:], as_tuple(function(*operands)), strict=True):
            for channel, values in enumerate(result.split(1, 1)):
                (line[channel] + x).store(values)
