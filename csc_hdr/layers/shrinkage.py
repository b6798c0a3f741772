"""The proximal step of the sparsity term (Algorithm 1, line 3)."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn


class Shrinkage(nn.Module):
    """The soft threshold, which solves argmin_w threshold·‖w‖₁ + ½‖w − values‖².

    Call it with values of any shape, and a number or a tensor that broadcasts against them.

    Returns:
        When called, the sparse w, in the shape of the values.

    Examples:
        >>> import torch
        >>> from csc_hdr.layers import Shrinkage
        >>> Shrinkage()(torch.tensor([-3.0, 0.5, 2.0]), 1.0)
        tensor([-2.,  0.,  1.])
    """

    def forward(self, values: Tensor, threshold: Tensor | float) -> Tensor:
        if isinstance(threshold, float) and threshold >= 0:  # in one pass
            return F.softshrink(values, threshold)
        return self.split(values, -threshold, threshold)[0]

    def split(self, values: Tensor, below: Any, above: Any) -> tuple[Tensor, Tensor]:
        """Split values into the sparse part, which is zero on [below, above], and ADMM's dual."""
        sparse = (values - above).relu_() - (below - values).relu_()
        return sparse, values - sparse

    def split_positive(self, values: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """Split values as `split` does, under w ≥ 0. The threshold may have either sign."""
        if values.requires_grad:  # the gradient of `minimum` takes a fifth of a training step
            sparse = (values - threshold).relu_()
            return sparse, values - sparse
        rest = values.minimum(threshold)
        return values - rest, rest
