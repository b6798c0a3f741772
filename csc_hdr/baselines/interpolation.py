"""Plain interpolation."""

from typing import Any

from torch import Tensor

from csc_hdr.camera.measurements import Measurements
from csc_hdr.methods.base import Reconstructor
from csc_hdr.methods.fill import interpolate


class Interpolation(Reconstructor):
    """Keep unclipped samples; fill the rest by coarse-to-fine normalised convolution of logs."""

    def _reconstruct_tile(self, measurements: Measurements, bar: Any) -> Tensor:
        return interpolate(measurements, curved=True)
