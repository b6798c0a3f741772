"""What all reconstructors share: the call, the calibration, the device and the gradients."""

import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from csc_hdr.calibration.brackets import with_shared_levels
from csc_hdr.calibration.exposure.adaptive import with_the_coding_to_solve
from csc_hdr.calibration.plausibility import CalibrationCheck
from csc_hdr.calibration.unknowns import Estimator
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.measurements import Measurements
from csc_hdr.camera.optics import one_if_all_equal, without_zero_rim
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import (
    has_values,
    is_transformed,
    no_autocast,
)
from csc_hdr.io.files import PathLike
from csc_hdr.kernels.fusion import fusing_for
from csc_hdr.methods.grain import check_denoise, with_grain
from csc_hdr.methods.names import DEFAULT_NEIGHBOURS, PRESETS
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.readings.alignment import Alignment, align_all
from csc_hdr.methods.readings.merging import load_step, merge, shipped_step
from csc_hdr.methods.readings.reading import Reading
from csc_hdr.methods.readings.step import ReadingStep
from csc_hdr.methods.solver import Solver
from csc_hdr.methods.tiling import OnRows, solve_in_tiles
from csc_hdr.reconstructors.inputs import capture_of, from_half_precision

DEFAULT_MEMORY_BUDGET = 1_000_000_000
_SHARE_OF_A_GPU = 0.2  # the rest is left to the caller
_NO_GRAPH = (
    "the reconstructor is being trained, but records no graph, so its parameters get no gradient; "
    "pass differentiable=True to train them, or differentiable=False to keep them fixed"
)
_NOT_SCATTERED = (
    "this replica was given a whole Capture, not its share; use nn.DataParallel, and make it after "
    "Capture has been imported"
)


class Reconstructor(nn.Module):
    """A module that turns a capture into radiance.

    Args:
        solver: the method itself.
        camera: the calibration of plain tensors; by default `CodedCamera()`.
        memory_budget: bytes of working memory, beside the input and the result. Larger images
            are tiled. By default 1e9, or a fifth of a CUDA device's memory.
        denoise: from 0, which keeps all of the sensor's grain in the brightness, to 1 for none.
        reading_step: the weights that join several readings: a preset's name, or a file.
        progress: show a progress bar.
        differentiable: whether to record a graph, which takes many times the memory. By default
            one is recorded only if the input requires gradients.
        check: refuse values that are not finite, estimate what a capture leaves unknown, and
            warn if it contradicts what is stated. Each waits for the device.
    """

    def __init__(
        self,
        solver: Solver,
        *,
        camera: CodedCamera | None = None,
        memory_budget: float | None = None,
        denoise: float = 1.0,
        reading_step: ReadingStep | PathLike = "default",
        progress: bool = False,
        differentiable: bool | None = None,
        check: bool = True,
    ) -> None:
        super().__init__()
        if memory_budget is not None and not 0 < memory_budget < torch.inf:
            raise InputError(f"the memory budget must be a positive number, not {memory_budget}")
        check_denoise(denoise)
        self.camera, self.solver, self.denoise = camera or CodedCamera(), solver, denoise
        # The shipped ones are no part of the module, so that a `state_dict` holds the solver alone.
        is_a_file = not (isinstance(reading_step, ReadingStep) or reading_step in PRESETS)
        self.reading_step = load_step(reading_step) if is_a_file else reading_step  # type: ignore[arg-type]
        self._stated_budget, self.progress = memory_budget, progress
        self.differentiable = differentiable
        self.check, self._check_calibration = check, CalibrationCheck()
        self._estimator = Estimator()
        self._told_to_train = self._warned_of_no_graph = False

    @property
    def memory_budget(self) -> float:
        if self._stated_budget is not None:
            return self._stated_budget
        if self._device.type != "cuda" or not torch.cuda.is_available():
            return DEFAULT_MEMORY_BUDGET
        return torch.cuda.get_device_properties(self._device).total_memory * _SHARE_OF_A_GPU

    @memory_budget.setter
    def memory_budget(self, budget: float) -> None:
        self._stated_budget = budget

    @property
    def _like(self) -> Tensor:
        """A tensor with this module's device and type."""
        return next(chain(self.solver.parameters(), self.solver.buffers(), [self.camera.psf]))

    @property
    def _device(self) -> torch.device:
        return self._like.device

    def train(self, mode: bool = True) -> Self:
        self._told_to_train = mode
        return super().train(mode)

    def named_modules(self, memo: Any = None, prefix: str = "", *args: Any, **kwargs: Any) -> Any:
        # Lightning never calls `train`. A prefix shows that a larger model lists these parameters.
        if prefix and not is_transformed():
            self._told_to_train |= self.training
        return super().named_modules(memo, prefix, *args, **kwargs)

    def forward(
        self, coded: Capture | Tensor, mask: Mask | Tensor | None = None, **sensor: Any
    ) -> Tensor:
        """Reconstruct a capture, or a plain tensor.

        Args:
            coded: a `Capture`, which may hold several readings; or (B, C, H, W) integer codes, or
                floats in [0, 1].
            mask: the tensor's own: (H, W) or (C, H, W), or (B, ·, H, W) with one for each image.
                The tensor is then linear, unless its response is stated.
            **sensor: other arguments of `Calibration`, in place of the `camera`'s.

        Returns:
            (B, C, H, W) radiance in the scene's units, with this module's device and type.

        Raises:
            InputError: if something is unknown, and the picture does not show it.
        """
        capture = self._prepare(coded, mask, sensor)
        if not capture.others:
            return self._in_tiles(capture, self.denoise).to(self._like.dtype)
        with self._gradient_mode(capture):
            first, *others = map(self._solved, (capture.alone(), *capture.others))
        return self.merge(first, others)[0]

    def stream(
        self, frames: Iterable[Capture | Tensor], neighbours: int = DEFAULT_NEIGHBOURS
    ) -> Iterator[Tensor]:
        """Reconstruct the frames of a clip, each with the samples of those around it.

        Args:
            frames: in their order, each as for a plain call. Only a few are held at a time.
            neighbours: how many on each side a frame uses.

        Yields:
            Each frame's (B, C, H, W) radiance, once its later neighbours have been given.
        """
        if neighbours < 0:
            raise InputError(f"`neighbours` is 0 or more, not {neighbours}")
        window: deque[Reading | None] = deque([None] * neighbours, 2 * neighbours + 1)
        for latest in chain(map(self.reading_of, frames), [None] * neighbours):
            window.append(latest)
            if len(window) == window.maxlen and (own := window[neighbours]):
                near = [other for other in window if other and other is not own]
                yield self.merge(own, [n for n in near if n.root.shape == own.root.shape])[0]

    def reading_of(self, coded: Capture | Tensor) -> Reading:
        """Solve a capture alone, for `merge`."""
        capture = self._prepare(coded)
        if capture.others:
            raise InputError("give the readings of a frame one by one")
        return self._solved(capture)

    def merge(self, first: Reading, others: Sequence[Reading]) -> tuple[Tensor, list[Alignment]]:
        """Return the first reading's radiance, given the others too; and where they were found."""
        step = self.reading_step
        if not isinstance(step, ReadingStep):
            step = shipped_step(str(step), self._device)
        whole = first.capture.with_readings(*(one.capture for one in others))
        with self._gradient_mode(whole), no_autocast(self._device), fusing_for(whole.image):
            found = align_all(first, others)
            readings, precision = [first, *others], self.solver.precision_for(first.root)
            radiance = merge(step, readings, found, self.memory_budget, self.denoise, precision)
        return radiance.to(self._like.dtype), found

    @torch.no_grad()
    def consume(self, capture: Capture, on_rows: OnRows | None = None) -> Tensor:
        """Reconstruct a capture that is needed no more, and whose memory may take the result."""
        if capture.others:
            return self(capture)
        radiance = self._in_tiles(self._prepare(capture), self.denoise, True, on_rows)
        return radiance.to(self._like.dtype)

    def _solved(self, capture: Capture) -> Reading:
        with self._gradient_mode(capture), no_autocast(capture.device), fusing_for(capture.image):
            return Reading.of(capture, self._in_tiles(capture, denoise=1))

    def _in_tiles(
        self, capture: Capture, denoise: float, consume: bool = False, on_rows: OnRows | None = None
    ) -> Tensor:
        with self._gradient_mode(capture), no_autocast(capture.device):
            plan = self.solver.serving(capture).plan(capture, self.memory_budget)

            def solve(tile: Measurements, progress: Progress) -> Tensor:
                return with_grain(plan.solve(tile, progress), tile, denoise)

            whole = plan._replace(solve=solve)
            return solve_in_tiles(capture, whole, self.progress, consume, on_rows)

    def _asks_for_gradients(self) -> bool:
        """Return whether a plain tensor requires gradients. A parameter does so without being
        asked."""
        return self.solver.asks_for_gradients or any(
            tensor.requires_grad and not isinstance(tensor, nn.Parameter)
            for tensor in chain(self.parameters(), self.buffers())
        )

    def _prepare(
        self,
        coded: Capture | Tensor,
        mask: Mask | Tensor | None = None,
        sensor: dict[str, Any] | None = None,
    ) -> Capture:
        """Check a capture, move it to this module's device in float32 or better, and estimate
        what it leaves unknown."""
        capture = capture_of(coded, self.camera, mask, sensor or {}, self.check)
        if capture.others:
            readings = [capture.alone(), *capture.others]
            if self.check and has_values(capture.image):
                readings = with_shared_levels(readings)
            first, *others = map(self._prepare, readings)
            return first.with_readings(*others)
        device = self._device
        if getattr(self, "_is_replica", False) and capture.device != device:
            warnings.warn(_NOT_SCATTERED, InputWarning, stacklevel=2)
        if capture.dtype.itemsize == 2 and capture.dtype.is_floating_point:
            capture = from_half_precision(capture)
        capture = capture.holding(psf=without_zero_rim(capture.psf))
        if self.check or capture.device.type == "cpu":
            capture = with_the_coding_to_solve(capture)
        precision = torch.promote_types(capture.dtype, self._like.dtype)
        capture = capture.to(device, torch.promote_types(precision, torch.float32))
        capture = capture.holding(psf=one_if_all_equal(capture.psf))
        if self.check and capture.calibration.unknown:
            capture = self._estimated(capture, is_plain=not isinstance(coded, Capture))
        elif (
            self.check and has_values(capture.image) and (fault := self._check_calibration(capture))
        ):
            warnings.warn(str(fault), InputWarning, stacklevel=2)
        if not is_transformed() and (caveat := self.solver.unsuited_to(capture)):
            warnings.warn(caveat, InputWarning, stacklevel=2)
        return capture

    def _estimated(self, capture: Capture, is_plain: bool) -> Capture:
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            from csc_hdr.calibration.traced_estimates import with_estimated_levels

            return with_estimated_levels(capture, is_plain)
        return self._estimator(capture, is_plain)

    def _gradient_mode(self, capture: Capture) -> AbstractContextManager[Any]:
        if torch.compiler.is_exporting():  # a saved program cannot hold a change of mode
            return nullcontext()
        return torch.set_grad_enabled(self._records_graph(capture))

    def _records_graph(self, capture: Capture) -> bool:
        if not torch.is_grad_enabled():
            return False
        if self.differentiable is not None:
            return self.differentiable
        # Under `vmap`, no tensor admits to requiring gradients.
        mapped = is_transformed() and not torch.compiler.is_compiling()
        if mapped or capture.requires_grad or self._asks_for_gradients():
            return True
        unheard = self._told_to_train and not (self._warned_of_no_graph or is_transformed())
        if unheard and any(parameter.requires_grad for parameter in self.parameters()):
            self._warned_of_no_graph = True
            warnings.warn(_NO_GRAPH, InputWarning, stacklevel=2)
        return False
