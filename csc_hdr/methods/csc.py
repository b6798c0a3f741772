"""The public module."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.kinds import kind_of, still
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.errors import InputError, InputWarning
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import load_filters, save_filters
from csc_hdr.layers.filter_bank import FilterBank, StridedBank
from csc_hdr.methods.base import Reconstructor
from csc_hdr.methods.classical.solver import SETTINGS, ClassicalSolver
from csc_hdr.methods.model_files import load_models, load_shipped_models, save_models
from csc_hdr.methods.names import preset_files
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.trained import TrainedSolver
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.tensors import as_real_tensor, has_values, is_plain_inference, no_autocast
from csc_hdr.threads import can_pair

# On a CPU, larger tiles are no quicker, and smaller ones much slower. Between the two, a picture
# (at 16 bytes a pixel) and its tiles share this many bytes.
_CPU_TILE_PIXELS = (400_000, 900_000)
_CPU_BYTES = 780_000_000


class CSCHDRReconstructor(Reconstructor):
    """Radiance from one coded exposure, by convolutional sparse coding.

    The constructor solves Eq. 11 with the given filters; `pretrained` gives the trained stages.

    Args:
        filters: a `FilterBank`, (K, h, w) values or a file; by default the shipped bank.
        method: `admm`, which uses every sample, or `paper`, the method as published.
        iterations, beta, smoothness: override the method's iteration count, β and λ. A β or λ
            given as an `nn.Parameter` learns.
        tolerance: stop early once both relative residuals are below this.
        options: `camera`, `memory_budget`, `progress`, `differentiable` and `check`.

    >>> from csc_hdr import CodedCamera
    >>> CSCHDRReconstructor()(CodedCamera()(torch.rand(1, 3, 24, 32))).shape
    torch.Size([1, 3, 24, 32])
    """

    def __init__(
        self,
        filters: FilterBank | Tensor | np.ndarray | PathLike | TrainedSolver | None = None,
        *,
        method: str = "admm",
        iterations: int | None = None,
        beta: Tensor | float | None = None,
        smoothness: Tensor | float | None = None,
        tolerance: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.solver: ClassicalSolver | TrainedSolver
        if isinstance(filters, TrainedSolver):
            self.solver = filters
            return
        if method not in SETTINGS:
            raise InputError(
                f"unknown method {method!r}; choose from {', '.join(SETTINGS)}, or use pretrained()"
            )
        given: dict[str, Any] = {"iterations": iterations, "beta": beta, "smoothness": smoothness}
        settings = replace(
            SETTINGS[method], **{name: value for name, value in given.items() if value is not None}
        )
        if filters is None or isinstance(filters, (str, os.PathLike)):
            filters = load_filters(filters)
        bank = filters if isinstance(filters, FilterBank) else as_real_tensor(filters, "filters")
        self.solver = ClassicalSolver(bank, settings, tolerance)

    @classmethod
    def pretrained(
        cls,
        weights: PathLike | TrainedModel | None = None,
        *,
        preset: str = "default",
        precision: torch.dtype | None = None,
        **options: Any,
    ) -> "CSCHDRReconstructor":
        """The trained unrolled stages.

        Args:
            weights: a file from `save` or from `train/train_unrolled.py`, in place of the shipped.
            preset: of the shipped weights: `default`, or `fast` for video and batches.
            precision: of the convolutions; by default bfloat16 where the hardware has it.
            options: as for the constructor.
        """
        files = preset_files(preset)
        if weights and preset != "default":
            raise InputError("give either weights or a preset")
        if isinstance(weights, TrainedModel):
            models = {"colour": weights}
        else:
            models = load_models(weights) if weights else load_shipped_models(files)
        return cls(TrainedSolver(models, precision), **options)

    def save(self, path: PathLike) -> None:
        """Write the weights atomically: for `pretrained(path)`, or a classical solver's filters."""
        if isinstance(self.solver, ClassicalSolver):
            save_filters(path, FilterBank(self.solver.filters))
        else:
            save_models(path, self.solver.models)

    def export(self, path: PathLike, *, channels: int | None = None) -> None:
        """Write the trained solver with its `camera` built in, as `.onnx` or as `.pt2`.

        The file takes (N, C, H, W) codes over full scale, gives radiance, and loads without this
        package. C is `channels`: by default 1 for a mosaic, and otherwise 3.
        """
        from csc_hdr.methods.exporting import export_model

        if not isinstance(self.solver, TrainedSolver):
            raise InputError("only the trained solver can be exported; use pretrained()")
        if doubt := self._unsuited_to(self.camera):
            warnings.warn(doubt, InputWarning, stacklevel=2)
        export_model(path, self.solver.model_for(self.camera), self.camera, channels)

    def project(self) -> None:
        """After a training step, hold the filters to ‖d‖ ≤ 1 and the camera to what is physical."""
        for module in self.modules():
            if isinstance(module, (FilterBank, StridedBank, CodedCamera)):
                module.project()

    def solve(
        self, coded: Capture | Tensor, callback: Callable[[int, Tensor], None] | None = None
    ) -> Solution:
        """As the plain call, but untiled, and with the sparse maps, the offset and the residuals.

        `callback(iteration, residuals)` runs after each iteration, of each colour channel in turn
        for the classical solver.
        """
        capture = self._prepare(coded)
        with self._gradient_mode(capture), no_autocast(capture.device):
            unit = radiance_unit(capture, peak_exposure(capture))
            found = self.solver(measure(capture), keep_maps=True, callback=callback)
            maps = (
                found.maps * unit[..., None]
                if isinstance(self.solver, ClassicalSolver)
                else found.maps
            )
            return Solution(
                self._finish((found.radiance * unit).contiguous(), capture),
                found.offset * unit,
                maps,
                found.residuals,
            )

    def _tile_method(self, capture: Capture) -> Callable[[Measurements, Progress], Tensor]:
        solver = self.solver
        if isinstance(solver, ClassicalSolver):
            return self._reconstruct_tile
        system = solver.model_for(capture).system(capture.psf)
        return lambda measurements, _: solver(measurements, system=system).radiance

    def _reconstruct_tile(self, measurements: Measurements, progress: Progress) -> Tensor:
        assert isinstance(self.solver, ClassicalSolver)
        if not self.progress:
            return self.solver(measurements).radiance
        channels = 3 if measurements.bayer else measurements.value.shape[1]
        share = 0.999 / (self.solver.settings.iterations * channels)
        return self.solver(measurements, callback=lambda *_: progress.advance(share)).radiance

    def _finish(self, radiance: Tensor, capture: Capture) -> Tensor:
        if isinstance(self.solver, ClassicalSolver):
            return radiance
        return self.solver.model_for(capture).finish(radiance, capture)

    def _finishes_from(self, capture: Capture) -> bool:
        return isinstance(self.solver, TrainedSolver) and self.solver.model_for(capture).finishes

    def _pairs_tiles(self, capture: Capture) -> bool:
        plain = capture.device.type == "cpu" and is_plain_inference() and has_values(capture.image)
        return plain and isinstance(self.solver, TrainedSolver) and can_pair()

    def _halo(self, capture: Capture) -> int:
        solver = self.solver
        own = solver.halo if isinstance(solver, ClassicalSolver) else solver.model_for(capture).halo
        return own + max(0, max(capture.psf.shape[-2:]) - 9)

    def _tile_pixels(self, capture: Capture) -> int:
        if isinstance(self.solver, ClassicalSolver):
            return int(self.memory_budget / self.solver.bytes_per_pixel(capture.device))
        each = self.solver.model_for(capture).bytes_per_pixel
        pixels = int(self.memory_budget / each)
        if capture.device.type != "cpu":
            return pixels
        (height, width), (least, most) = capture.shape[2:], _CPU_TILE_PIXELS
        return min(pixels, most, max(least, (_CPU_BYTES - 16 * height * width) // each))

    def _unsuited_to(self, capture: Capture | CodedCamera) -> str | None:
        if isinstance(self.solver, ClassicalSolver):
            return super()._unsuited_to(capture)
        model, kind = self.solver.model_for(capture), kind_of(capture)
        if model.kinds and still(kind) not in map(still, model.kinds):
            return (
                f"these weights were trained on {' and '.join(model.kinds)} captures, and may do "
                f"far worse on this {kind} one; use the shipped weights, or train for this camera"
            )
        return None if model.knows_motion else super()._unsuited_to(capture)

    def _asks_for_gradients(self) -> bool:
        # Nobody makes β a parameter but to learn it.
        learns = isinstance(self.solver, ClassicalSolver) and self.solver.learns_its_weights
        return learns or super()._asks_for_gradients()
