"""The PU21 error as something to train on."""

import math

import torch
from torch import Tensor, nn

from csc_hdr.core.errors import InputError
from csc_hdr.metrics import pu21

DARK_SLOPE = 50.0  # PU21 units per cd/m², about that of the curve at its dark end


def pu21_error(estimate: Tensor, truth: Tensor, dark_slope: Tensor | float = DARK_SLOPE) -> Tensor:
    """Return the signed error of each value, for images in cd/m².

    The metric clamps both ends, where a wrong estimate would get no gradient. Here errors beyond
    them still count a little.
    """
    past_white = (truth > pu21.BRIGHTEST) & (estimate > pu21.BRIGHTEST)
    softened = pu21.BRIGHTEST * (estimate.clamp_min(1) / truth.clamp_min(1)) ** 0.1
    estimate = torch.where(past_white, softened, estimate)
    below = estimate.clamp_max(pu21.DARKEST) - truth.clamp_max(pu21.DARKEST)
    return pu21.curve(estimate.clamp_min(pu21.DARKEST)) - pu21.encode(truth) + dark_slope * below


class PU21Loss(nn.Module):
    """The mean squared error in PU21 units, of (B, C, H, W) radiance against its truth.

    Args:
        white: the radiance that is shown at 1000 cd/m². By default it is the 99.9th percentile of
            each true image, as in the scores. Give it for crops, whose own white means little.
        log: average log(1 + error) over the images, so that one hard image cannot drown the rest.

    Returns:
        When called with an estimate and its truth, one differentiable number.

    Raises:
        InputError: if the shapes differ.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import PU21Loss
        >>> estimate = torch.full((1, 3, 8, 8), 0.5, requires_grad=True)
        >>> PU21Loss(white=1.0)(estimate, torch.ones(1, 3, 8, 8)).backward()
        >>> bool((estimate.grad < 0).all())
        True
    """

    def __init__(self, white: float | None = None, *, log: bool = False) -> None:
        super().__init__()
        if white is not None and not 0 < white < math.inf:
            raise InputError(f"white must be a positive number, not {white}")
        self.white, self.log = white, log

    def forward(self, estimate: Tensor, truth: Tensor) -> Tensor:
        pu21.check_pair(estimate, truth)
        estimate, truth = (
            x.to(torch.promote_types(x.dtype, torch.float32)) for x in (estimate, truth)
        )
        gain = pu21.display_gains(truth.detach()) if self.white is None else pu21.WHITE / self.white
        errors = pu21_error(estimate * gain, truth * gain).square().flatten(1).mean(1)
        return (errors.log1p() if self.log else errors).mean()
