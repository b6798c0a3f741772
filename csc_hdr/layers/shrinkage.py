"""The proximal step of the sparsity term (Algorithm 1, line 3)."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.kernels.fusion import pointwise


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

    def dual(self, values: Tensor, threshold: float) -> Tensor:
        """Return what the soft threshold takes away from the values, which is ADMM's dual."""
        return F.hardtanh(values, -threshold, threshold)

    def split(self, values: Tensor, below: Any, above: Any) -> tuple[Tensor, Tensor]:
        """Split values into the sparse part, which is zero on [below, above], and ADMM's dual."""
        sparse = (values - above).relu_() - (below - values).relu_()
        return sparse, values - sparse

    @staticmethod
    @pointwise
    def positive(threshold: Tensor, values: Tensor, dual_gain: Tensor) -> tuple[Tensor, Tensor]:
        """Return w under w ≥ 0, and w − dual_gain·dual. The threshold may have either sign."""
        if values.requires_grad:  # the gradient of `minimum` takes a fifth of a training step
            sparse = (values - threshold).relu_()
            dual = values - sparse
        else:
            dual = values.minimum(threshold)
            sparse = values - dual
        return sparse, sparse.addcmul(dual, -dual_gain)
