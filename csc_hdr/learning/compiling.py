"""`torch.compile` for training, part by part."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from csc_hdr.methods.unrolled.pyramid import Pyramid
from csc_hdr.methods.unrolled.stage import Stage

_MOST_VARIANTS = 64  # of mosaic, PSF and crop size


def compiled(function: Callable[..., Any], cuda_graphs: bool = False) -> Callable[..., Any]:
    """Compile a function for training. Without gradients, as in validation, it runs eagerly."""
    mode = "reduce-overhead" if cuda_graphs else None
    quick = torch.compile(function, dynamic=False, fullgraph=True, mode=mode)

    def call(*inputs: Any) -> Any:
        with torch._dynamo.config.patch(recompile_limit=_MOST_VARIANTS):
            return (quick if torch.is_grad_enabled() else function)(*inputs)

    return call


def compile_parts(model: nn.Module, cuda_graphs: bool = False) -> None:
    """Compile a model's parts in place. All stages share one compilation, and the `state_dict`
    stays."""
    for part in model.modules():
        if isinstance(part, (Stage, Pyramid)):
            part.forward = compiled(part.forward, cuda_graphs)  # type: ignore[method-assign]
