"""Where the kernels run, and the operations that they serve. Each is eager everywhere else."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from csc_hdr import kernels
from csc_hdr.core.tensors import average_pool, has_values, is_plain_inference

Function = TypeVar("Function", bound=Callable[..., Any])
Then: TypeAlias = tuple[Any, ...]  # a pointwise function of a result, and its other operands

LEAST_PIXELS = 600_000  # a trained model solves fewer in the time that the kernels take to load
_TYPES = (torch.float32, torch.bfloat16, torch.bool)
_fusing = ContextVar("fusing", default=False)


def fusing_for(image: Tensor, least: int = LEAST_PIXELS) -> AbstractContextManager[None]:
    """Allow the kernels for work on a large picture. Its size alone decides, so that a result
    never depends on what ran before it."""
    if not has_values(image):
        return nullcontext()
    return fusing(_is_large(image, least) and os.environ.get("CSC_HDR_KERNELS") != "0")


def _is_large(image: Tensor, least: int) -> bool:
    return image.shape[-2] * image.shape[-1] >= least


@contextmanager
def fusing(allowed: bool = True) -> Iterator[None]:
    token = _fusing.set(allowed)
    try:
        yield
    finally:
        _fusing.reset(token)


def is_fused(*tensors: Tensor) -> bool:
    """Return whether kernels are allowed, and may work on these tensors behind PyTorch's back."""
    if not (is_plain_inference() and _fusing.get()) or torch.jit.is_tracing():
        return False
    return all(
        type(tensor) in (Tensor, nn.Parameter)
        and tensor.is_cpu
        and tensor.dtype in _TYPES
        and unpack_dual(tensor).tangent is None
        for tensor in tensors
    )


def pointwise(function: Function) -> Function:
    """Let a function of tensors that broadcast to (B, C, …, H, W) run as one kernel.

    It may use the methods that `Lanes` has, and must not write to an operand that is used again.
    Each result has the height and the width of the whole.
    """

    @wraps(function)
    def fused(*operands: Tensor) -> Any:
        if is_fused(*operands):
            with fusing(False):  # for the pointwise functions that it calls
                if (results := kernels.elementwise.apply(function, *operands)) is not None:
                    return results
        return function(*operands)

    return cast(Function, fused)


@pointwise
def added(result: Tensor, other: Tensor) -> Tensor:
    return result.add_(other)


@pointwise
def rectified(result: Tensor) -> Tensor:
    return result.relu_()


def join(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate along the channels, with a channels-last result whatever the parts' layouts."""
    if len(parts) == 1:
        return parts[0]
    if is_fused(*parts) and all(part.dtype == parts[0].dtype for part in parts):
        return kernels.layouts.join(parts)
    return torch.cat([part.permute(0, 2, 3, 1) for part in parts], 3).permute(0, 3, 1, 2)


def planar(planes: Tensor) -> Tensor:
    """Lay channels-last planes out one after the other."""
    return kernels.layouts.planar(planes) if is_fused(planes) else planes.contiguous()


def pooled(planes: Tensor, side: int) -> Tensor:
    """Average blocks of side × side pixels."""
    return kernels.layouts.pooled(planes, side) if is_fused(planes) else average_pool(planes, side)


def _unchanged(result: Tensor) -> Tensor:
    return result


def conv2d(
    parts: Sequence[Tensor],
    kernel: Tensor,
    bias: Tensor | None,
    stride: int = 1,
    then: Then = (),
) -> Any:
    """Convolve channels-last parts as one, with zeros around them, and apply `then`."""
    function, *operands = then or (_unchanged,)
    if is_fused(*parts, kernel, *operands) and kernels.convolution.suits(parts, kernel):
        bias = kernel.new_zeros(len(kernel)) if bias is None else bias
        if kernels.convolution.is_narrowing(parts, kernel):
            narrow = kernels.convolution.narrowing(parts[0], kernel, bias, stride)
            return function(narrow, *operands)
        with fusing(False):
            return kernels.convolution.widening(parts, kernel, bias, stride, function, operands)
    padding = (kernel.shape[-1] - 1) // 2
    return function(F.conv2d(join(parts), kernel, bias, stride, padding), *operands)
