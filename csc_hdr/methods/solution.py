"""What a solver found."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Solution:
    """The result of `CSCHDRReconstructor.solve`.

    Attributes:
        radiance: (B, C, H, W), in the scene's units.
        offset: (B, C, H, W), the smooth part o, in the scene's units.
        maps: the sparse maps. Classical: (B, C, K, H, W), in the scene's units. Trained:
            (B, K, ⌈H/2⌉, ⌈W/2⌉), coding the log of radiance over the offset.
        residuals: (iterations, 2). Classical: the relative primal and dual residuals of the image
            split, of the worst channel. Trained: each stage's RMS data step and RMS change of the
            estimate, in log radiance.
    """

    radiance: Tensor
    offset: Tensor
    maps: Tensor
    residuals: Tensor

    @classmethod
    def of_radiance(cls, radiance: Tensor) -> "Solution":
        """With the rest left empty."""
        nothing = radiance.new_empty(0)
        return cls(radiance, nothing, nothing, radiance.new_empty(0, 2))
