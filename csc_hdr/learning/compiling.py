"""Training faster, with the model's code and results as they are."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB
from csc_hdr.learning.winograd import TILE, winograd_conv
from csc_hdr.methods.unrolled.pyramid import Pyramid
from csc_hdr.methods.unrolled.stage import Stage

_MOST_VARIANTS = 64  # of mosaic, PSF and crop size


def compiled(function: Callable[..., Any], cuda_graphs: bool = False) -> Callable[..., Any]:
    """Compile a function for training. Without gradients, as in validation, it still runs eagerly."""
    torch._dynamo.config.recompile_limit = _MOST_VARIANTS
    mode = "reduce-overhead" if cuda_graphs else None
    quick = torch.compile(function, dynamic=False, fullgraph=True, mode=mode)
    return lambda *inputs: (quick if torch.is_grad_enabled() else function)(*inputs)


def compile_parts(model: nn.Module, cuda_graphs: bool = False) -> None:
    """Compile a model's parts in place. All stages share one compilation, and the `state_dict`
    stays."""
    for part in model.modules():
        if isinstance(part, (Stage, Pyramid)):
            part.forward = compiled(part.forward, cuda_graphs)  # type: ignore[method-assign]


class QuickOnCPU(TorchFunctionMode):
    """Swaps operations on a CPU's float32 tensors for equal ones that train faster."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        swappable = function in (torch.conv2d, Tensor.relu_)
        if swappable and args[0].is_cpu and args[0].dtype == torch.float32:
            if function is torch.conv2d:
                return _convolve(*args, **kwargs or {})
            if torch.compiler.is_compiling():
                return _Rectify.apply(*args)
        return function(*args, **kwargs or {})


def _convolve(
    planes: Tensor,
    kernel: Tensor,
    bias: Tensor | None = None,
    stride: int = 1,
    padding: Any = 0,
    groups: int = 1,
) -> Tensor:
    """As matrix products, whose gradients are quicker."""
    side, tiled = kernel.shape[2], planes.shape[2] % TILE == planes.shape[3] % TILE == 0
    if groups == 1 and side == kernel.shape[3]:
        if (
            (side, stride, padding) == (3, 1, 1)
            and tiled
            and max(kernel.shape[:2]) > UNSHUFFLED_RGB
        ):
            return winograd_conv(planes, kernel, bias)
        if side == stride and padding == 0:
            blocks = planes.permute(0, 2, 3, 1).unflatten(2, (-1, side)).unflatten(1, (-1, side))
            weight = kernel.permute(0, 2, 3, 1).flatten(1)
            return F.linear(blocks.transpose(2, 3).flatten(3), weight, bias).permute(0, 3, 1, 2)
    return torch.conv2d(planes, kernel, bias, stride, padding, 1, groups)


class _Rectify(torch.autograd.Function):
    """For `relu`, the compiler keeps a mask of booleans, which a CPU is slow to write and read."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        result = values.clamp_min(0)
        ctx.save_for_backward(result)
        return result

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        return slope * (ctx.saved_tensors[0] * 1e30).clamp_max(1)
