"""The differentiable parts from which the solvers are built. See docs/layers.md."""

from csc_hdr.layers.admm import ADMMIteration
from csc_hdr.layers.data_step import DataStep, LogDataStep
from csc_hdr.layers.filter_bank import FilterBank, StridedBank
from csc_hdr.layers.problem import Problem
from csc_hdr.layers.sample_step import SampleStep
from csc_hdr.layers.shrinkage import Shrinkage
from csc_hdr.layers.spectral import SpectralSolve
from csc_hdr.layers.stack import ADMMStack
from csc_hdr.layers.state import ADMMState

__all__ = [
    "ADMMIteration",
    "ADMMStack",
    "ADMMState",
    "DataStep",
    "FilterBank",
    "LogDataStep",
    "Problem",
    "SampleStep",
    "Shrinkage",
    "SpectralSolve",
    "StridedBank",
]
