"""Plain interpolation."""

from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.layers.fill import interpolate
from csc_hdr.methods.base import Reconstructor
from csc_hdr.methods.progress import Progress


class Interpolation(Reconstructor):
    """Keep unclipped samples; fill the rest by coarse-to-fine normalised convolution of logs."""

    def _reconstruct_tile(self, measurements: Measurements, progress: Progress) -> Tensor:
        return interpolate(measurements.in_colour(), curved=True)
