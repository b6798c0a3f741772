"""Small blocks from all over a capture. Every estimate is made from these, whatever its size."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.interop import TENSORS, collate
from csc_hdr.camera.measurements import is_saturated
from csc_hdr.core.tensors import ceil_div, on_cpu, repeat_to

SIDE = 32
_BLANK_SNR = 6
_GRID = 4  # regions along each side of the frame
_BRIGHTEST_SHARE = 8  # one block in this many is chosen for its highlights


@dataclass(frozen=True)
class Blocks:
    """A batch of windows on the CPU. Its properties are NumPy arrays with a value per sample."""

    capture: Capture
    origins: np.ndarray  # (N, 2): each block's first row and column
    frame: tuple[int, ...]  # the height and width of the whole
    errors: dict[int, np.ndarray] = field(default_factory=dict)  # held-out ones, once worked out

    @classmethod
    def of(cls, capture: Capture, count: int) -> "Blocks":
        """Choose up to `count` blocks that cover the capture's range of brightness."""
        height, width = (min(SIDE, side) for side in capture.shape[2:])
        chosen = _choose(capture.image.detach(), height, width, count, colour_period(capture.cfa))
        return cls._gathered(capture.detach(), *chosen, height, width)

    @classmethod
    def at(cls, capture: Capture, origins: np.ndarray, height: int, width: int) -> "Blocks":
        """Cut windows from the first image of a capture, at (N, 2) rows and columns."""
        row, column = torch.from_numpy(origins).to(capture.device).T
        return cls._gathered(capture.detach(), 0 * row, row, column, height, width)

    @classmethod
    def _gathered(
        cls, capture: Capture, image: Tensor, row: Tensor, column: Tensor, height: int, width: int
    ) -> "Blocks":
        rows = (row[:, None] + torch.arange(height, device=row.device))[:, None, :, None]
        columns = (column[:, None] + torch.arange(width, device=row.device))[:, None, None]

        def gather(name: str, tensor: Tensor) -> Tensor:
            images = image if len(tensor) > 1 else torch.zeros_like(image)
            if name in ("psf", "sensor_range"):
                return tensor[images]
            channels = torch.arange(tensor.shape[1], device=row.device).view(1, -1, 1, 1)
            down, across = (
                index if side > 1 else index[:1, :, :1, :1] * 0
                for index, side in zip((rows, columns), tensor.shape[2:], strict=True)
            )
            return tensor[images.view(-1, 1, 1, 1), channels, down, across]

        parts = [gather(name, getattr(capture, name)) for name in TENSORS]
        origins, *parts = on_cpu([torch.stack([row, column], 1), *parts])
        blocks = capture.holding(**dict(zip(TENSORS, parts, strict=True)))
        return cls(blocks, origins.long().numpy(), tuple(capture.shape[2:]))

    @classmethod
    def joined(cls, several: Iterable["Blocks"]) -> "Blocks":
        several = list(several)
        origins = np.concatenate([blocks.origins for blocks in several])
        return cls(collate([blocks.capture for blocks in several]), origins, several[0].frame)

    @property
    def lacks_black(self) -> bool:
        """Whether the sensor is linear and has no black level, which is usually an omission."""
        return self.capture.response.kind == "linear" and not self.capture.black.any()

    @property
    def is_blank(self) -> bool:
        """Whether no light shows above the noise, so that any calibration gives a black picture."""
        squared_snr = (self.light**2 / self.light_variance)[self.mask > 0]
        return bool(np.mean(squared_snr > _BLANK_SNR**2) < 1e-4 and np.mean(squared_snr) < 4)

    def with_(self, capture: Capture) -> "Blocks":
        return Blocks(capture, self.origins, self.frame)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.capture.shape)

    def up_to(self, ceiling: float) -> "Blocks":
        """Return the blocks as if the sensor clipped at this reading, if not before."""
        capture = self.capture
        image = capture.image.minimum(capture.response.encode(torch.tensor(min(ceiling, 1.0))))
        return self.with_(capture.with_(image=image, white=capture.white.clamp_max(ceiling)))

    def __getitem__(self, which: slice | np.ndarray) -> "Blocks":
        count = len(self.origins)
        tensors = {name: getattr(self.capture, name) for name in TENSORS}
        chosen = {name: tensor[which] for name, tensor in tensors.items() if len(tensor) == count}
        return Blocks(self.capture.holding(**chosen), self.origins[which], self.frame)

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's row and column in the frame, to broadcast against the samples."""
        rows, columns = (self.origins[:, [a]] + np.arange(self.shape[2 + a]) for a in (0, 1))
        return rows[:, None, :, None], columns[:, None, None]

    def tiled(self, tile: Tensor) -> Tensor:
        """Return the values that a tile, repeated over the frame, has in the blocks, as (N, 1, h,
        w)."""
        rows, columns = map(torch.from_numpy, self.places)
        return tile[rows % tile.shape[0], columns % tile.shape[1]]

    def place_of(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Convert indices into the flattened samples to rows and columns of the frame."""
        block, _, row, column = np.unravel_index(index, self.shape)
        return row + self.origins[block, 0], column + self.origins[block, 1]

    def region_of(self, index: np.ndarray) -> np.ndarray:
        row, column = self.place_of(index)
        return row * _GRID // self.frame[0] * _GRID + column * _GRID // self.frame[1]

    def at_samples(self, level: Tensor) -> np.ndarray:
        return self.capture.at_samples(level).contiguous().numpy()

    @cached_property
    def code(self) -> np.ndarray:
        return self.capture.image.numpy()

    @cached_property
    def reading(self) -> np.ndarray:
        """The linear reading f⁻¹(image), with full scale as 1."""
        return self.capture.response.decode(self.capture.image).numpy()

    @cached_property
    def zero(self) -> np.ndarray:
        """What no light at all would read: below `black`, if the sensor has a floor."""
        lo, hi = self.capture.sensor_range.T[..., None, None, None]
        return self.at_samples(self.capture.black - lo / (hi - lo))

    @cached_property
    def mask(self) -> np.ndarray:
        return self.at_samples(self.capture.mask)

    @cached_property
    def shortest(self) -> np.ndarray:
        """Flags for each block's least exposed samples."""
        present = np.where(self.mask > 0, self.mask, np.inf)
        return present < DISTINCT_EXPOSURES * present.min((1, 2, 3), keepdims=True)

    @cached_property
    def longest(self) -> np.ndarray:
        return self.mask * DISTINCT_EXPOSURES > self.mask.max((1, 2, 3), keepdims=True)

    @cached_property
    def clipping(self) -> np.ndarray:
        """The side on which each sample clips: +1 if saturated, −1 at the lowest code, or 0."""
        dark = self.code <= self.capture.half_code
        return is_saturated(self.capture).numpy().astype(np.int8) - dark

    @cached_property
    def unclipped(self) -> np.ndarray:
        return (self.clipping == 0) & (self.mask > 0)

    @cached_property
    def light(self) -> np.ndarray:
        return (self.reading - self.zero) / self.mask.clip(1e-9)

    @cached_property
    def light_variance(self) -> np.ndarray:
        shot, read = map(self.at_samples, (self.capture.shot_noise, self.capture.read_noise))
        noise = self.rounding + shot * (self.reading - self.zero).clip(0) + read**2
        return noise / self.mask.clip(1e-9) ** 2

    @cached_property
    def colour(self) -> np.ndarray:
        _, channels, height, width = self.shape
        if self.capture.cfa is None:
            return np.broadcast_to(np.arange(channels)[:, None, None], self.shape)
        cell = torch.tensor(self.capture.cfa.cell)
        return np.broadcast_to(repeat_to(cell, height, width).numpy(), self.shape)

    @property
    def colours(self) -> range:
        """The values that `colour` may have."""
        return range(len(self.capture.cfa.filters) if self.capture.cfa else 3)

    @cached_property
    def rounding(self) -> np.ndarray:
        """The variance that quantisation gives each reading."""
        return (
            self.capture.response.code_width(self.capture.image, self.capture.bits).numpy() ** 2
            / 12
        )


def _choose(
    image: Tensor, height: int, width: int, count: int, period: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the image, row and column of each block. Blocks start a multiple of `period` apart."""
    # Means of a few pixels, so that a small lamp stands out and a stuck pixel does not.
    cell = (4 if height == SIDE else height, 4 if width == SIDE else width)
    cells = torch.stack([F.avg_pool2d(one, cell).mean(0) for one in image])
    inside = (height // cell[0], width // cell[1])
    grid = math.lcm(4, period)
    stride = ceil_div(SIDE, grid) * grid
    mean, peak = (pool(cells, inside, stride // 4) for pool in (F.avg_pool2d, F.max_pool2d))
    chosen = torch.arange(mean.numel(), device=image.device)
    if len(chosen) > count:
        brightest = peak.flatten().topk(count // _BRIGHTEST_SHARE).indices
        last = len(chosen) - len(brightest) - 1
        ranks = torch.linspace(0, last, count - len(brightest), device=image.device)
        others = mean.flatten().index_fill(0, brightest, torch.inf).argsort(stable=True)
        chosen = torch.cat([brightest, others[ranks.long()]]).sort().values
    _, rows, columns = mean.shape
    return chosen // (rows * columns), chosen // columns % rows * stride, chosen % columns * stride
