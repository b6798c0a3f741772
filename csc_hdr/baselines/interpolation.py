"""Plain interpolation."""

from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.fill import interpolate
from csc_hdr.methods.base import Reconstructor
from csc_hdr.methods.progress import Progress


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

    def _reconstruct_tile(self, measurements: Measurements, progress: Progress) -> Tensor:
        return interpolate(measurements.in_colour(), curved=True)
