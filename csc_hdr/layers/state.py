"""What changes while ADMM iterates."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class ADMMState:
    """The iterate, on the problem's grid. Duals are scaled by their penalties."""

    maps: Tensor  # w: (B, C, K, H, W)
    map_dual: Tensor
    image: Tensor  # u: (B, C, H, W)
    image_dual: Tensor
    offset: Tensor  # the spectrum of o
    coded: Tensor  # the spectrum of D(w − dual)
    residuals: Tensor  # (2,): the relative primal and dual residuals of the image split
