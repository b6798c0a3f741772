"""One coded exposure, with all that is needed to invert it."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from csc_hdr.camera.masks import fit_mask
from csc_hdr.camera.mosaic import check_bayer, shift_pattern
from csc_hdr.camera.optics import check_psf_channels, pad_psf
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError

_TENSORS = ("image", "mask", "psf", "sensor_range", "black", "shot_noise", "read_noise")


def _zero() -> Tensor:
    return torch.zeros(1, 1, 1, 1)


@dataclass(frozen=True, eq=False)
class Capture:
    """A batch of coded images and their calibration. `CodedCamera` makes these.

    With u = f⁻¹(image) − black, a pixel received `lo + (hi − lo)·u` of masked, blurred radiance,
    and u has the variance `shot_noise·u + read_noise²`. Every tensor's first axis is B or 1.

    Attributes:
        image: (B, C, H, W) codes divided by 2^bits − 1. A Bayer mosaic has C = 1.
        mask: (·, 1 or C, H, W) transmissivity. Zero marks a pixel that says nothing.
        psf: (·, 1 or 3, h, w), of odd size and sum 1.
        sensor_range: (·, 2), lo and hi in the scene's units.
        black, shot_noise, read_noise: four axes that broadcast against the image.
    """

    image: Tensor
    _: KW_ONLY
    mask: Tensor
    psf: Tensor
    sensor_range: Tensor
    response: Response
    bits: int = 8
    bayer: str | None = None
    black: Tensor = field(default_factory=_zero)
    shot_noise: Tensor = field(default_factory=_zero)
    read_noise: Tensor = field(default_factory=_zero)

    def __post_init__(self) -> None:
        if self.image.ndim != 4:
            raise InputError(f"a capture must be (B, C, H, W), not {tuple(self.image.shape)}")
        check_bayer(self.bayer)
        if self.bayer and self.image.shape[1] != 1:
            raise InputError(f"a Bayer capture has one channel, not {self.image.shape[1]}")
        check_psf_channels(self.psf, self.scene_shape[1])
        object.__setattr__(self, "mask", fit_mask(self.mask, self.image.shape))

    @property
    def scene_shape(self) -> tuple[int, int, int, int]:
        """The shape of the radiance that this capture shows."""
        batch, channels, height, width = self.image.shape
        return batch, 3 if self.bayer else channels, height, width

    @property
    def requires_grad(self) -> bool:
        return any(getattr(self, name).requires_grad for name in _TENSORS)

    def to(self, *args: Any, **kwargs: Any) -> "Capture":
        """As `Tensor.to`."""
        return self._map(lambda tensor: tensor.to(*args, **kwargs))

    def cuda(self, device: torch.device | int | None = None) -> "Capture":
        return self._map(lambda tensor: tensor.cuda(device))

    def cpu(self) -> "Capture":
        return self.to("cpu")

    def detach(self) -> "Capture":
        return self._map(Tensor.detach)

    def pin_memory(self) -> "Capture":
        return self._map(Tensor.pin_memory)

    def __len__(self) -> int:
        return self.image.shape[0]

    def __getitem__(self, index: int | slice) -> "Capture":
        """Part of the batch. One image stays a batch of one."""
        if isinstance(index, int):
            first = range(len(self))[index]
            index = slice(first, first + 1)
        return self._map(lambda tensor: tensor[index] if len(tensor) > 1 else tensor)

    def crop(self, rows: slice, columns: slice) -> "Capture":
        """A window that keeps the phase of the mask and the mosaic."""

        def window(plane: Tensor) -> Tensor:
            plane = plane[..., rows, :] if plane.shape[-2] > 1 else plane
            return plane[..., columns] if plane.shape[-1] > 1 else plane

        planes: dict[str, Any] = {
            name: window(getattr(self, name))
            for name in _TENSORS
            if name not in ("psf", "sensor_range")
        }
        top, left = rows.indices(self.image.shape[2])[0], columns.indices(self.image.shape[3])[0]
        return replace(self, bayer=self.bayer and shift_pattern(self.bayer, top, left), **planes)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Capture":
        tensors: dict[str, Any] = {name: function(getattr(self, name)) for name in _TENSORS}
        return replace(self, **tensors)


def _collate(captures: Sequence[Capture], **_: Any) -> Capture:
    """Join captures along the batch axis."""
    if len({(c.image.shape[1:], c.response, c.bits, c.bayer) for c in captures}) > 1:
        raise InputError("captures in a batch must share their size, response, bits and mosaic")
    size = max(max(capture.psf.shape[-2:]) for capture in captures)
    captures = [replace(capture, psf=pad_psf(capture.psf, size)) for capture in captures]
    joined: dict[str, Any] = {}
    for name in _TENSORS:
        parts = [getattr(capture, name) for capture in captures]
        shape = torch.broadcast_shapes(*(part.shape[1:] for part in parts))
        joined[name] = torch.cat(
            [p.expand(len(c), *shape) for p, c in zip(parts, captures, strict=True)]
        )
    return replace(captures[0], **joined)


default_collate_fn_map[Capture] = _collate
