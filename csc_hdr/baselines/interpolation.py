"""Plain interpolation."""

from typing import Any

from torch import Tensor

from csc_hdr.solver.fill import interpolate
from csc_hdr.solver.measurements import Measurements
from csc_hdr.tiled import Reconstructor


class Interpolation(Reconstructor):
    """Keep unclipped samples; fill the rest by coarse-to-fine normalised convolution of logs."""

    def _reconstruct_tile(self, measurements: Measurements, bar: Any) -> Tensor:
        return interpolate(measurements, curved=True)
