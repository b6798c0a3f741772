"""The public module."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.measurements import measure, peak_exposure, radiance_unit
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import as_real_tensor, no_autocast
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import load_filters
from csc_hdr.layers.filter_bank import FilterBank, StridedBank
from csc_hdr.methods.classical.solver import SETTINGS, ClassicalSolver
from csc_hdr.methods.grain import with_grain
from csc_hdr.methods.log_admm.solver import LogSolver
from csc_hdr.methods.names import BANK_METHODS
from csc_hdr.methods.selection import select_models
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.solver import Solver
from csc_hdr.methods.trained import TrainedSolver
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.reconstructors.base import Reconstructor

Filters = FilterBank | Tensor | np.ndarray | PathLike


class CSCHDRReconstructor(Reconstructor):
    """Recovers radiance from one coded exposure, by convolutional sparse coding.

    The constructor runs unrolled ADMM on the given filters; `pretrained` gives the trained stages.
    A call takes a `Capture`, or (B, C, H, W) codes or floats in [0, 1], with their `mask=` or from
    its `camera`. What those leave unknown is estimated.

    Args:
        filters: a `FilterBank`, a file, or (K, h, w), (K, 1, h, w) or (h, w, K) values; by default
            the method's shipped bank.
        method: `log-admm`, the default, codes log radiance with the colours coupled. `admm` and
            `paper` solve Eq. 11 of Serrano et al. (2016) for each colour in linear light: the
            first uses every sample, and the second is the method as published.
        iterations: in place of the method's own count.
        beta: β of `admm` and `paper`. If it is an `nn.Parameter`, it learns.
        smoothness: their λ, likewise.
        tolerance: stop those two early, once both relative residuals are below this.
        **options: `camera`, the calibration of plain tensors; `memory_budget`, in bytes, past
            which images are tiled; `denoise`, from 0, which keeps the sensor's grain, to the
            default of 1; `progress`, for a bar; `differentiable`, to record a graph;
            and `check`, which is on by default, to estimate what is unknown, and to warn of what
            does not fit.

    Returns:
        When called, (B, C, H, W) radiance in the scene's units, with this module's device and type.

    Raises:
        InputError: if the arguments do not go together, or a capture is not finite.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera, CSCHDRReconstructor
        >>> CSCHDRReconstructor()(CodedCamera()(torch.rand(1, 3, 24, 32))).shape
        torch.Size([1, 3, 24, 32])
    """

    _loads_a_part = False

    def __init__(
        self,
        filters: Filters | Solver | None = None,
        *,
        method: str | None = None,
        iterations: int | None = None,
        beta: Tensor | float | None = None,
        smoothness: Tensor | float | None = None,
        tolerance: float | None = None,
        **options: Any,
    ) -> None:
        settings = (method, iterations, beta, smoothness, tolerance)
        if not isinstance(filters, Solver):
            filters = _bank_solver(filters, *settings)
        elif any(setting is not None for setting in settings):
            raise InputError(
                "method, iterations, beta, smoothness and tolerance are for a bank of filters, and "
                "not for the trained stages; use CSCHDRReconstructor(filters)"
            )
        super().__init__(filters, **options)

    @classmethod
    def pretrained(
        cls,
        weights: PathLike | TrainedModel | None = None,
        *,
        preset: str = "default",
        kind: str | None = None,
        precision: torch.dtype | None = None,
        **options: Any,
    ) -> "CSCHDRReconstructor":
        """Make a reconstructor from the trained unrolled stages.

        Args:
            weights: a file from `save` or from `train/train_unrolled.py`, in place of the shipped.
            preset: of the shipped weights: `default`, or `fast` for video and batches.
            kind: hold only the network for this kind of capture, in place of all six: `colour` (no
                mosaic), `bayer` (a Bayer mosaic with no PSF) or `mosaic` (any other). With `timed-`
                before it, for a sensor that codes by time.
            precision: of the convolutions; by default bfloat16 where the hardware has it.
            **options: as for the constructor.

        Returns:
            A reconstructor that chooses the network for each capture.

        Raises:
            InputError: if a name is unknown, or the file holds no trained model.
        """
        solver = TrainedSolver(select_models(weights, preset, kind), precision)
        # Weights that may have been trained further may know other PSFs.
        solver.knows_any_psf = bool(weights or options.get("differentiable"))
        options.setdefault("reading_step", preset)
        return cls(solver, **options)

    def save(self, path: PathLike) -> None:
        """Write the weights atomically, for `pretrained(path)`; or a bank, for the constructor."""
        self.solver.save(path)

    def export(self, path: PathLike, *, channels: int | None = None) -> None:
        """Write the solver with its `camera` built in, as `.onnx` or as `.pt2`.

        The file takes (N, C, H, W) codes over full scale, gives radiance, and loads without this
        package. C is `channels`: by default 1 for a mosaic, and otherwise 3.
        """
        from csc_hdr.methods.exporting import export_model

        sensor = self.camera.description()
        if caveat := self.solver.unsuited_to(sensor):
            warnings.warn(caveat, InputWarning, stacklevel=2)
        export_model(path, self.solver.serving(sensor), self.camera, channels, self.denoise)

    def project(self) -> None:
        """After a training step, hold the filters to ‖d‖ ≤ 1 and the camera to what is physical."""
        for module in self.modules():
            if isinstance(module, (FilterBank, StridedBank, CodedCamera)):
                module.project()

    def solve(
        self, coded: Capture | Tensor, callback: Callable[[int, Tensor], None] | None = None
    ) -> Solution:
        """Reconstruct without tiling, and keep the solver's variables.

        Args:
            coded: as for a plain call.
            callback: runs as `callback(iteration, residuals)` after each iteration; for `admm` and
                `paper`, of each colour channel in turn.

        Returns:
            A record of `radiance` and the smooth `offset`, both (B, C, H, W); the sparse `maps`;
            and (iterations, 2) `residuals`.
        """
        capture = self._prepare(coded)
        if capture.others:
            raise InputError(
                "`solve` shows the variables of one reading; give it `capture.alone()`"
            )
        with self._gradient_mode(capture), no_autocast(capture.device):
            unit = radiance_unit(capture, peak_exposure(capture))
            solver = self.solver.serving(capture)
            samples = measure(capture)
            found = solver(samples, keep_maps=True, callback=callback)
            maps = found.maps * unit[..., None] if solver.maps_are_linear else found.maps
            radiance = (with_grain(found.radiance, samples, self.denoise) * unit).contiguous()
            if finish := solver.plan(capture, self.memory_budget).finish:
                radiance = finish(radiance, capture)
            parts = (radiance, found.offset * unit, maps, found.residuals)
            return Solution(*(part.to(self._like.dtype) for part in parts))

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load a `state_dict`. With `strict`, the solver takes on the networks that it holds."""
        self._loads_a_part = not strict
        try:
            return super().load_state_dict(state_dict, strict, assign)
        finally:
            self._loads_a_part = False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.solver.extra_repr()})"

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self.solver = self.solver.to_load(state, f"{prefix}solver.")
        # Inside a larger module, only what is missing shows that a part is being loaded.
        self.solver.loads_a_part = self._loads_a_part or f"{prefix}camera.psf" not in state
        super()._load_from_state_dict(state, prefix, *args)


def _bank_solver(
    filters: Filters | None,
    method: str | None,
    iterations: int | None,
    beta: Tensor | float | None = None,
    smoothness: Tensor | float | None = None,
    tolerance: float | None = None,
) -> Solver:
    of_eq_11 = any(value is not None for value in (beta, smoothness, tolerance))
    method = method or "log-admm"
    if method not in BANK_METHODS:
        raise InputError(
            f"unknown method {method!r}; choose from {', '.join(BANK_METHODS)}, or use pretrained()"
        )
    bank = filters
    if filters is None:
        bank = load_filters(preset=BANK_METHODS[method])
    elif isinstance(filters, (str, os.PathLike)):
        bank = load_filters(filters)
    elif isinstance(filters, np.ndarray):  # doubles by habit, and not by choice
        bank = as_real_tensor(filters, "filters").to(torch.get_default_dtype())
    bank = bank if isinstance(bank, FilterBank) else as_real_tensor(bank, "filters")
    if method in SETTINGS:
        given: dict[str, Any] = {"iterations": iterations, "beta": beta, "smoothness": smoothness}
        given = {name: value for name, value in given.items() if value is not None}
        return ClassicalSolver(bank, replace(SETTINGS[method], **given), tolerance or 0.0)
    if of_eq_11:
        raise InputError(
            'beta, smoothness and tolerance are not for log-admm; give `method="admm"` or "paper"'
        )
    return LogSolver(bank, iterations)
