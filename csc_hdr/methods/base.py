"""What all reconstructors share: the call, the calibration, the units and the tiling."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.calibration.plausibility import mask_explains
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.errors import InputError, InputWarning
from csc_hdr.methods.tiling import plan_tiles
from csc_hdr.tensors import check_image, has_values

DEFAULT_MEMORY_BUDGET = 1_000_000_000


class Reconstructor(nn.Module):
    """A method that turns a capture into radiance. Subclasses write `_reconstruct_tile`.

    Args:
        camera: the calibration of plain tensors; by default `CodedCamera()`.
        memory_budget: bytes of working memory, beside the input and the result. Larger images
            are tiled.
        progress: show a progress bar.
        differentiable: whether to record a graph, which takes many times the memory. By default
            one is recorded only if the input requires gradients.
    """

    def __init__(
        self,
        *,
        camera: CodedCamera | None = None,
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
        progress: bool = False,
        differentiable: bool | None = None,
    ) -> None:
        super().__init__()
        if not 0 < memory_budget < torch.inf:
            raise InputError(f"the memory budget must be a positive number, not {memory_budget}")
        self.camera = camera or CodedCamera()
        self.memory_budget, self.progress = memory_budget, progress
        self.differentiable = differentiable

    def forward(self, coded: Capture | Tensor) -> Tensor:
        """(B, C, H, W) radiance in the scene's units, on this module's device."""
        with self._prepared(coded) as capture:
            batch, _, height, width = capture.scene_shape
            most_pixels = self._tile_pixels(capture)
            tiles = plan_tiles(height, width, most_pixels, self._halo(capture))
            together = max(1, most_pixels // (height * width))
            peak = peak_exposure(capture).expand(batch, 1, 1, 1)
            result = capture.image.new_zeros(capture.scene_shape)
            jobs = [
                (slice(first, first + together), *tile)
                for first in range(0, batch, together)
                for tile in tiles
            ]
            with self._progress_bar(len(jobs)) as bar:
                for done, (images, rows, columns) in enumerate(jobs, 1):
                    window = capture[images].crop(rows.slice, columns.slice)
                    tile = self._reconstruct_tile(measure(window, peak[images]), bar)
                    if len(tiles) > 1:
                        tile = tile * torch.outer(rows.weights(tile), columns.weights(tile))
                    result[images, :, rows.slice, columns.slice] += tile
                    bar.update(done - bar.n)
            return result.mul_(radiance_unit(capture, peak))

    def _reconstruct_tile(self, measurements: Measurements, bar: Any) -> Tensor:
        """Radiance in the units of the measurements. `bar` may be advanced by up to one."""
        raise NotImplementedError

    def _halo(self, capture: Capture) -> int:
        """How far from a tile's edge its result can be trusted."""
        return 32

    def _tile_pixels(self, capture: Capture) -> int:
        return int(self.memory_budget / 300)

    def _wants_gradients(self, capture: Capture) -> bool:
        return capture.requires_grad

    @contextmanager
    def _prepared(self, coded: Capture | Tensor) -> Iterator[Capture]:
        """A checked capture on this module's device, with gradients on only if they are wanted."""
        if not isinstance(coded, (Capture, Tensor)):
            raise InputError(f"expected a Capture or a tensor, not {type(coded).__name__}")
        capture = coded if isinstance(coded, Capture) else self.camera.interpret(coded)
        check_image(capture.image, "a coded image")
        device = next(chain(self.parameters(), self.buffers())).device
        capture = capture.to(device, torch.promote_types(capture.image.dtype, torch.float32))
        if has_values(capture.image) and not mask_explains(capture):
            message = "the mask does not explain this capture; check the mask and its alignment"
            warnings.warn(message, InputWarning, stacklevel=2)
        wanted = (
            self._wants_gradients(capture) if self.differentiable is None else self.differentiable
        )
        # A caller's autocast would round the radiance itself.
        with (
            torch.set_grad_enabled(wanted and torch.is_grad_enabled()),
            torch.autocast(device.type, enabled=False),
        ):
            yield capture

    def _progress_bar(self, total: int) -> Any:
        from tqdm.auto import tqdm

        layout = "reconstructing {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        return tqdm(total=total, disable=not self.progress, leave=False, bar_format=layout)
