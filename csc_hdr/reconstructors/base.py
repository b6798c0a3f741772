"""What all reconstructors share: the call, the calibration, the device and the gradients."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from csc_hdr.calibration.plausibility import CalibrationCheck
from csc_hdr.calibration.unknowns import Estimator
from csc_hdr.camera.calibration import calibration_of
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask, check_transmissivity
from csc_hdr.camera.optics import normalise_psf, one_if_all_equal, without_zero_rim
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import (
    as_real_tensor,
    check_image,
    has_values,
    is_transformed,
    no_autocast,
)
from csc_hdr.methods.solver import Solver
from csc_hdr.methods.tiling import solve_in_tiles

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
        progress: bool = False,
        differentiable: bool | None = None,
        check: bool = True,
    ) -> None:
        super().__init__()
        if memory_budget is not None and not 0 < memory_budget < torch.inf:
            raise InputError(f"the memory budget must be a positive number, not {memory_budget}")
        self.camera, self.solver = camera or CodedCamera(), solver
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
            coded: a `Capture`; or (B, C, H, W) integer codes, or floats in [0, 1].
            mask: the tensor's own: (H, W) or (C, H, W), or (B, ·, H, W) with one for each image.
                The tensor is then linear, unless its response is stated.
            **sensor: other arguments of `Calibration`, in place of the `camera`'s.

        Returns:
            (B, C, H, W) radiance in the scene's units, with this module's device and type.

        Raises:
            InputError: if something is unknown, and the picture does not show it.
        """
        return self._in_tiles(self._prepare(coded, mask, sensor), consume=False)

    @torch.no_grad()
    def consume(self, capture: Capture) -> Tensor:
        """Reconstruct a capture that is needed no more, and whose memory may take the result."""
        return self._in_tiles(self._prepare(capture), consume=True)

    def _in_tiles(self, capture: Capture, consume: bool) -> Tensor:
        with self._gradient_mode(capture), no_autocast(capture.device):
            plan = self.solver.serving(capture).plan(capture, self.memory_budget)
            return solve_in_tiles(capture, plan, self.progress, consume).to(self._like.dtype)

    def _asks_for_gradients(self) -> bool:
        """Return whether a plain tensor requires gradients. A parameter does so without being
        asked."""
        return self.solver.asks_for_gradients or any(
            tensor.requires_grad and not isinstance(tensor, nn.Parameter)
            for tensor in chain(self.parameters(), self.buffers())
        )

    def _capture_of(
        self, coded: Capture | Tensor, mask: Mask | Tensor | None, sensor: dict[str, Any]
    ) -> Capture:
        if isinstance(coded, Capture):
            if mask is not None or sensor:
                raise InputError("a Capture has its own calibration; `mask=` is for a plain tensor")
            check_image(coded.image, "a coded image", self.check)
            return coded
        if not isinstance(coded, (Tensor, np.ndarray)):
            raise InputError(f"expected a Capture or a tensor, not {type(coded).__name__}")
        if mask is None and not sensor:
            return self.camera.interpret(coded, check=self.check)
        if mask is not None and not isinstance(mask, Mask):
            mask = _with_batch_axis(as_real_tensor(mask, "a mask"), coded.shape, self.check)
        calibration = self.camera.description(mask)
        calibration = calibration | calibration_of(sensor) if sensor else calibration
        return Capture.of_codes(coded, calibration, check=self.check)

    def _prepare(
        self,
        coded: Capture | Tensor,
        mask: Mask | Tensor | None = None,
        sensor: dict[str, Any] | None = None,
    ) -> Capture:
        """Check a capture, move it to this module's device in float32 or better, and estimate
        what it leaves unknown."""
        capture = self._capture_of(coded, mask, sensor or {})
        device = self._device
        if getattr(self, "_is_replica", False) and capture.device != device:
            warnings.warn(_NOT_SCATTERED, InputWarning, stacklevel=2)
        if capture.dtype.itemsize == 2 and capture.dtype.is_floating_point:
            capture = _from_half_precision(capture)
        capture = capture.holding(psf=without_zero_rim(capture.psf))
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


def _from_half_precision(capture: Capture) -> Capture:
    """Undo, as far as can be, a cast such as Lightning's `bf16-true`."""
    if capture.bits > (8 if capture.dtype == torch.bfloat16 else 11) and not is_transformed():
        message = f"{capture.dtype} cannot hold {capture.bits}-bit codes; keep captures in float32"
        warnings.warn(message, InputWarning, stacklevel=3)
    capture, top = capture.to(torch.float32), 2**capture.bits - 1
    rounding = ((capture.image * top).round() / top - capture.image).detach()
    return capture.holding(image=capture.image + rounding, psf=normalise_psf(capture.psf))


def _with_batch_axis(mask: Tensor, shape: Sequence[int], check: bool) -> Tensor:
    """Give its channel axis to a (B, H, W) stack of masks, as a `DataLoader` makes one."""
    if check:
        check_transmissivity(mask)
    if mask.ndim != 3 or len(mask) == 1 or len(mask) != shape[0]:
        return mask
    if len(mask) == shape[1]:
        raise InputError(
            "three masks may be for the three images or the three colours; give `mask=` four axes"
        )
    return mask[:, None]
