"""Plain interpolation."""

from typing import Any

from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.fill import interpolate
from csc_hdr.methods.solver import Baseline
from csc_hdr.reconstructors.base import Reconstructor


class Interpolation(Reconstructor):
    """A baseline that keeps unclipped samples, and fills the rest by normalised convolution of
    logs.

    It takes the `options` of `CSCHDRReconstructor`, and is called as that is.

    Returns:
        When called, (B, C, H, W) radiance in the scene's units.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.baselines import Interpolation
        >>> Interpolation()(CodedCamera()(torch.rand(1, 3, 16, 16))).shape
        torch.Size([1, 3, 16, 16])
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(_Fill(), **options)


class _Fill(Baseline):
    def estimate(self, measurements: Measurements) -> Tensor:
        return interpolate(measurements, curved=True)
