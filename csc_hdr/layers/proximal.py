"""The pointwise steps (Algorithm 1, line 3)."""

from typing import Any

import torch
from torch import Tensor


def shrink(values: Tensor, below: Tensor | float, above: Tensor | float) -> tuple[Tensor, Tensor]:
    """Soft-threshold to zero on [below, above]. Returns the sparse part and the dual, its rest."""
    return _Shrink.apply(values, below, above)


class _Shrink(torch.autograd.Function):
    """The sign of the sparse part says which bound was met; `clamp`'s backward is far slower."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, below: Any, above: Any) -> tuple[Tensor, Tensor]:
        dual = torch.clamp(values, below, above)
        sparse = values - dual
        ctx.save_for_backward(sparse)
        return sparse, dual

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (sparse,), (of_sparse, of_dual) = ctx.saved_tensors, gradients
        of_bound = of_dual - of_sparse
        of_below = torch.ops.aten.threshold_backward(of_bound, -sparse, 0)
        of_above = torch.ops.aten.threshold_backward(of_bound, sparse, 0)
        results = ((of_dual - of_below).sub_(of_above), of_below, of_above)
        return tuple(
            r if needed else None for r, needed in zip(results, ctx.needs_input_grad, strict=True)
        )


def nearest_allowed(prediction: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """What a sample asks of a prediction. A clipped sample is a bound: it pushes one way only."""
    return torch.clamp(prediction, low, high)


def fit_samples(prediction: Tensor, low: Tensor, high: Tensor, trust: Tensor) -> Tensor:
    """The proximal step of ½·weight·distance² to [low, high]; trust = weight / (weight + ρ)."""
    return torch.lerp(prediction, nearest_allowed(prediction, low, high), trust)
