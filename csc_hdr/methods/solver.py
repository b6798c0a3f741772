"""The one protocol of all solvers and baselines."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.errors import InputError
from csc_hdr.core.precision import fastest_precision
from csc_hdr.io.files import PathLike
from csc_hdr.kernels.fusion import LEAST_PIXELS
from csc_hdr.layers.filter_bank import FilterBank, check_filters, filters_first
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.solution import Solution

NO_MOTION = (
    "the capture is coded by time, but this method takes all exposures for one instant, so "
    "whatever moved will show the mask; the shipped trained solver handles motion"
)


class Plan(NamedTuple):
    """How to solve one capture in tiles."""

    solve: Callable[[Measurements, Progress], Tensor]  # a tile, with whatever all tiles share
    halo: int  # how far from a tile's edge its result can be trusted, for a small PSF
    tile_pixels: int  # the most that a tile should have
    pairs_tiles: bool = False  # whether a CPU should solve two at once
    finish: Callable[[Tensor, Capture], Tensor] | None = None  # a last step, on the whole image
    least_fused: int = LEAST_PIXELS  # a picture with fewer pixels gets no kernels


class Solver(nn.Module):
    """The interface of all solvers. A call turns measurements into a `Solution` in their units."""

    maps_are_linear = False  # whether they scale with the scene
    asks_for_gradients = False
    loads_a_part = False  # whether the `state_dict` that is being loaded may leave things out
    shares_cores = False  # whether other threads read and write while it solves
    precision: torch.dtype | None = None  # of the networks, if the user stated one

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        raise NotImplementedError

    def serving(self, capture: Capture | Calibration) -> "Solver":
        """Return the solver for such a capture: this one, unless it must hand the capture on."""
        return self

    def precision_for(self, image: Tensor) -> torch.dtype:
        """Return the type in which networks compute for this image."""
        is_usual = image.dtype == torch.float32
        return self.precision or (fastest_precision(image.device) if is_usual else image.dtype)

    def to_load(self, state: Mapping[str, Any], prefix: str) -> "Solver":
        """Return the solver that a `state_dict` should be loaded into: as a rule, this one."""
        return self

    def plan(self, capture: Capture, budget: float) -> Plan:
        """Plan to solve a capture in so many bytes of working memory."""
        raise NotImplementedError

    def unsuited_to(self, capture: Capture | Calibration) -> str | None:
        """Return why this solver will do badly on such a capture, or None."""
        return NO_MOTION if capture.coded_by == "time" else None

    def save(self, path: PathLike) -> None:
        raise NotImplementedError

    def exportable(self, camera: CodedCamera) -> nn.Module:
        """Return a copy on the CPU that takes this camera's measurements, and gives radiance."""
        raise InputError("admm and paper cannot be exported; use log-admm or pretrained()")


class Baseline(Solver):
    """A solver with no iterations to show, which treats each filter's samples on their own."""

    bytes_per_pixel = 300

    def estimate(self, measurements: Measurements) -> Tensor:
        """Return the light in each channel of measurements that have no mosaic."""
        raise NotImplementedError

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        samples = measurements.lifted()
        light = samples.in_colour(self.estimate(samples.by_filter())).clamp_min(0)
        return Solution.of_radiance(light / samples.saturation)

    def plan(self, capture: Capture, budget: float) -> Plan:
        return Plan(lambda tile, _: self(tile).radiance, 32, int(budget / self.bytes_per_pixel))


class BankSolver(Solver):
    """A solver on the caller's own filters, which it shares and does not copy."""

    def __init__(self, filters: FilterBank | Tensor) -> None:
        super().__init__()
        self.bank: FilterBank | Tensor
        if isinstance(filters, (FilterBank, nn.Parameter)):
            self.bank = filters
        else:
            self.register_buffer("bank", filters)
        check_filters(self.filters)

    @property
    def filters(self) -> Tensor:
        return self.bank.weight if isinstance(self.bank, FilterBank) else filters_first(self.bank)

    def extra_repr(self) -> str:
        return "{} filters of {}×{}".format(*self.filters.shape)

    def callbacks(self, measurements: Measurements) -> int:
        """Count how often one solve calls back."""
        raise NotImplementedError

    def solve_tile(self, tile: Measurements, progress: Progress) -> Tensor:
        if progress.bar is None:
            return self(tile).radiance
        share = 0.999 / self.callbacks(tile)
        return self(tile, callback=lambda *_: progress.advance(share)).radiance
