"""What `CSCHDRReconstructor` needs of a solver."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.layers.filter_bank import FilterBank, check_filters
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.solution import Solution

TileMethod = Callable[[Measurements, Progress], Tensor]
NO_MOTION = (
    "the capture is coded by time, but this method takes all exposures for one instant, so "
    "whatever moved will show the mask; the shipped trained solver handles motion"
)


class Solver(nn.Module):
    """The interface of all solvers. A call turns measurements into a `Solution` in their units."""

    maps_are_linear = False  # whether they scale with the scene
    pairs_tiles = False  # whether a CPU should solve two at once
    asks_for_gradients = False
    loads_a_part = False  # whether the `state_dict` that is being loaded may leave things out

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        raise NotImplementedError

    def serving(self, capture: Capture | CodedCamera) -> "Solver":
        """Return the solver for such a capture: this one, unless it must hand the capture on."""
        return self

    def to_load(self, state: Mapping[str, Any], prefix: str) -> "Solver":
        """Return the solver that a `state_dict` should be loaded into: as a rule, this one."""
        return self

    def tile_method(self, capture: Capture) -> TileMethod:
        """Return the function that solves a tile, with whatever all tiles of this capture share."""
        raise NotImplementedError

    def halo(self, capture: Capture) -> int:
        """Return how far from a tile's edge its result can be trusted, for a small PSF."""
        raise NotImplementedError

    def tile_pixels(self, capture: Capture, budget: float) -> int:
        """Return the most pixels that a tile should have, for so many bytes of working memory."""
        raise NotImplementedError

    def finisher(self, capture: Capture) -> Callable[[Tensor, Capture], Tensor] | None:
        """Return a last step that needs the whole image and its capture, if there is one."""
        return None

    def unsuited_to(self, capture: Capture | CodedCamera) -> str | None:
        """Return why this solver will do badly on such a capture, or None."""
        return NO_MOTION if capture.coded_by == "time" else None

    def save(self, path: PathLike) -> None:
        raise NotImplementedError

    def exportable(self, camera: CodedCamera) -> nn.Module:
        """Return a copy on the CPU that takes this camera's measurements, and gives radiance."""
        raise InputError("admm and paper cannot be exported; use log-admm or pretrained()")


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
        return self.bank.weight if isinstance(self.bank, FilterBank) else self.bank

    def extra_repr(self) -> str:
        return "{} filters of {}×{}".format(*self.filters.shape)

    def callbacks(self, measurements: Measurements) -> int:
        """Count how often one solve calls back."""
        raise NotImplementedError

    def tile_method(self, capture: Capture) -> TileMethod:
        def solve(tile: Measurements, progress: Progress) -> Tensor:
            if progress.bar is None:
                return self(tile).radiance
            share = 0.999 / self.callbacks(tile)
            return self(tile, callback=lambda *_: progress.advance(share)).radiance

        return solve
