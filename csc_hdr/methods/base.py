"""What all reconstructors share: the call, the calibration, the units and the tiling."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from csc_hdr.calibration.plausibility import CalibrationCheck
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.camera.optics import normalise_psf, one_if_all_equal, without_zero_rim
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import check_image, has_values, is_transformed, no_autocast
from csc_hdr.core.threads import in_pairs
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.solver import NO_MOTION
from csc_hdr.methods.tiling import Span, blend, plan_tiles

_WORTH_PAIRING = 400_000  # pixels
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
    """A method that turns a capture into radiance. Subclasses write `_reconstruct_tile`.

    Args:
        camera: the calibration of plain tensors; by default `CodedCamera()`.
        memory_budget: bytes of working memory, beside the input and the result. Larger images
            are tiled. By default 1e9, or a fifth of a CUDA device's memory.
        progress: show a progress bar.
        differentiable: whether to record a graph, which takes many times the memory. By default
            one is recorded only if the input requires gradients.
        check: refuse values that are not finite, and warn if a capture contradicts its
            calibration. Each waits for the device once.
    """

    def __init__(
        self,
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
        self.camera = camera or CodedCamera()
        self._stated_budget, self.progress = memory_budget, progress
        self.differentiable = differentiable
        self.check, self._check_calibration = check, CalibrationCheck()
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("_watchdog", None):  # pickled by release 0.3
            state["_stated_budget"] = state.pop("memory_budget")
            state["_check_calibration"] = CalibrationCheck()
        super().__setstate__(state)

    @property
    def _device(self) -> torch.device:
        return next(chain(self.parameters(), self.buffers(), [self.camera.psf])).device

    def train(self, mode: bool = True) -> Self:
        self._told_to_train = mode
        return super().train(mode)

    def named_modules(self, memo: Any = None, prefix: str = "", *args: Any, **kwargs: Any) -> Any:
        # Lightning never calls `train`. A prefix shows that a larger model lists these parameters.
        if prefix and not is_transformed():
            self._told_to_train |= self.training
        return super().named_modules(memo, prefix, *args, **kwargs)

    def forward(self, coded: Capture | Tensor) -> Tensor:
        """(B, C, H, W) radiance in the scene's units, on this module's device."""
        return self._in_tiles(self._prepare(coded), consume=False)

    @torch.no_grad()
    def consume(self, capture: Capture) -> Tensor:
        """Reconstruct a capture that is needed no more, and whose memory may take the result."""
        capture = self._prepare(capture)
        fits = capture.shape == capture.scene_shape and capture.image.is_contiguous()
        return self._in_tiles(capture, consume=fits and not self._finishes_from(capture))

    def _in_tiles(self, capture: Capture, consume: bool) -> Tensor:
        with self._gradient_mode(capture), no_autocast(capture.device):
            batch, _, height, width = capture.scene_shape
            most_pixels = self._tile_pixels(capture)
            paired = self._pairs_tiles(capture) and height * width > _WORTH_PAIRING
            tiles = plan_tiles(height, width, most_pixels, self._halo(capture), paired)
            peak = peak_exposure(capture)
            if is_transformed():  # whole, so that a traced graph takes a batch of any size
                parts = [(capture, peak)]
            else:
                together = max(1, most_pixels // (height * width))
                peak = peak.expand(batch, 1, 1, 1)
                groups = [slice(first, first + together) for first in range(0, batch, together)]
                parts = [(capture[images], peak[images]) for images in groups]
            progress = Progress(len(parts) * len(tiles), self.progress and not is_transformed())
            results = [self._reconstruct(*part, tiles, progress, paired, consume) for part in parts]
            progress.close()
            return results[0] if len(results) == 1 else torch.cat(results)

    def _reconstruct(
        self,
        capture: Capture,
        peak: Tensor,
        tiles: list[tuple[Span, Span]],
        progress: Progress,
        paired: bool,
        consume: bool,
    ) -> Tensor:
        unit = radiance_unit(capture, peak)
        reconstruct_tile = self._tile_method(capture)

        def solve(spans: tuple[Span, Span]) -> Tensor:
            window = capture.crop(spans[0].slice, spans[1].slice)
            return reconstruct_tile(measure(window, peak), progress)

        def solved() -> Iterator[Tensor]:
            for tile in (in_pairs if paired else map)(solve, tiles):
                progress.finish_one()
                yield tile * unit

        return self._finish(blend(tiles, solved(), capture.image if consume else None), capture)

    def _tile_method(self, capture: Capture) -> Callable[[Measurements, Progress], Tensor]:
        """Return the function that solves a tile, with whatever all tiles of this capture share."""

        def solve(tile: Measurements, progress: Progress) -> Tensor:
            tile = tile.lifted()
            return self._reconstruct_tile(tile, progress) / tile.saturation

        return solve

    def _reconstruct_tile(self, measurements: Measurements, progress: Progress) -> Tensor:
        """Return one tile's radiance, in the units of the measurements."""
        raise NotImplementedError

    def _finish(self, radiance: Tensor, capture: Capture) -> Tensor:
        """Apply any step that needs the whole image, after its tiles are joined."""
        return radiance

    def _finishes_from(self, capture: Capture) -> bool:
        """Return whether `_finish` reads the capture."""
        return False

    def _pairs_tiles(self, capture: Capture) -> bool:
        """Return whether two tiles are solved at once."""
        return False

    def _halo(self, capture: Capture) -> int:
        """Return how far from a tile's edge its result can be trusted."""
        return 32

    def _tile_pixels(self, capture: Capture) -> int:
        return int(self.memory_budget / 300)

    def _unsuited_to(self, capture: Capture | CodedCamera) -> str | None:
        """Return why this method will not do justice to such a capture."""
        return NO_MOTION if capture.coded_by == "time" else None

    def _asks_for_gradients(self) -> bool:
        """Return whether a plain tensor requires gradients. A parameter does so without being
        asked."""
        return any(
            tensor.requires_grad and not isinstance(tensor, nn.Parameter)
            for tensor in chain(self.parameters(), self.buffers())
        )

    def _prepare(self, coded: Capture | Tensor) -> Capture:
        """Check a capture, and move it to this module's device, in float32 or better."""
        if not isinstance(coded, (Capture, Tensor, np.ndarray)):
            raise InputError(f"expected a Capture or a tensor, not {type(coded).__name__}")
        if isinstance(capture := coded, Capture):
            check_image(capture.image, "a coded image", self.check)
        else:
            capture = self.camera.interpret(capture, check=self.check)
        device = self._device
        if getattr(self, "_is_replica", False) and capture.device != device:
            warnings.warn(_NOT_SCATTERED, InputWarning, stacklevel=2)
        if capture.dtype.itemsize == 2 and capture.dtype.is_floating_point:
            capture = _from_half_precision(capture)
        capture = replace(capture, psf=without_zero_rim(capture.psf))
        capture = capture.to(device, torch.promote_types(capture.dtype, torch.float32))
        capture = replace(capture, psf=one_if_all_equal(capture.psf))
        if not is_transformed() and (caveat := self._unsuited_to(capture)):
            warnings.warn(caveat, InputWarning, stacklevel=2)
        if self.check and has_values(capture.image) and (fault := self._check_calibration(capture)):
            warnings.warn(str(fault), InputWarning, stacklevel=2)
        return capture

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
    return replace(capture, image=capture.image + rounding, psf=normalise_psf(capture.psf))
