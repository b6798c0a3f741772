"""The proximal step of the sparsity term (Algorithm 1, line 3)."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn


class Shrinkage(nn.Module):
    """argmin_w  threshold·‖w‖₁ + ½‖w − values‖², for values of any shape.

    The threshold is a number, or a tensor that broadcasts against the values.

    >>> import torch
    >>> Shrinkage()(torch.tensor([-3.0, 0.5, 2.0]), 1.0)
    tensor([-2.,  0.,  1.])
    """

    def forward(self, values: Tensor, threshold: Tensor | float) -> Tensor:
        if isinstance(threshold, float) and threshold >= 0:  # in one pass
            return F.softshrink(values, threshold)
        return self.split(values, -threshold, threshold)[0]

    def split(self, values: Tensor, below: Any, above: Any) -> tuple[Tensor, Tensor]:
        """The sparse part, which is zero on [below, above], and the rest, which is ADMM's dual."""
        sparse = (values - above).relu_() - (below - values).relu_()
        return sparse, values - sparse

    def split_positive(self, values: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
        """The same for w ≥ 0, where the threshold may have either sign."""
        rest = values.minimum(threshold)
        return values - rest, rest
