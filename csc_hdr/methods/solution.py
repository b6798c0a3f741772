"""What a solver found."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Solution:
    """The result of `CSCHDRReconstructor.solve`.

    Attributes:
        radiance: (B, C, H, W), in the scene's units.
        offset: (B, C, H, W), the smooth part o, in the scene's units. For a bank with no schedule,
            it also holds the fine detail that `log-admm` codes by filters of its own.
        maps: the sparse maps. Those of `admm` and `paper` are (B, C, K, H, W), in the scene's
            units. The others code the log of radiance over the offset: `log-admm`'s are
            (B, C, K, H, W), for brightness and two differences of colours, and the trained stages'
            are (B, K, ⌈H/2⌉, ⌈W/2⌉).
        residuals: (iterations, 2). For `admm` and `paper`, the relative primal and dual residuals
            of the image split, in the worst channel. For the others, each iteration's RMS data step
            and RMS change of the estimate, in log radiance.
    """

    radiance: Tensor
    offset: Tensor
    maps: Tensor
    residuals: Tensor

    @classmethod
    def of_radiance(cls, radiance: Tensor) -> "Solution":
        """Make a solution that holds radiance alone, with its other fields empty."""
        nothing = radiance.new_empty(0)
        return cls(radiance, nothing, nothing, radiance.new_empty(0, 2))


def residuals_of(step: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Return an iteration's RMS data step, and its RMS change of the estimate."""
    changes = (step.to(after.dtype), after - before)
    return torch.stack([change.detach().square().mean().sqrt() for change in changes])
