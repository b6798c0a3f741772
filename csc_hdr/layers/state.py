"""What changes while ADMM iterates."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class ADMMState:
    """The variables that `ADMMIteration` passes on. They lie on the problem's padded H × W grid.

    Attributes:
        maps: the sparse maps w, (B, C, K, H, W).
        map_dual: their scaled dual.
        image: the blurred image u, (B, C, H, W).
        image_dual: its scaled dual.
        offset: the `rfft2` of the smooth offset o.
        coded: the `rfft2` of D(w − dual).
        residuals: (2,), the relative primal and dual residuals of the image's split.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import ADMMIteration, FilterBank, Problem
        >>> problem = Problem.of(CodedCamera()(torch.rand(1, 3, 16, 16)), FilterBank.random(4, 3))
        >>> ADMMIteration()(problem).residuals.shape
        torch.Size([2])
    """

    maps: Tensor
    map_dual: Tensor
    image: Tensor
    image_dual: Tensor
    offset: Tensor
    coded: Tensor
    residuals: Tensor
