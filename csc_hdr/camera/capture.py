"""One coded exposure, with all that is needed to invert it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.data_parallel import register_for_data_parallel
from csc_hdr.camera.interop import TENSORS, register
from csc_hdr.camera.masks import fit_mask
from csc_hdr.camera.mosaic import at_sites, check_bayer, mosaic, shift_pattern
from csc_hdr.camera.optics import check_psf_channels, one_if_all_equal
from csc_hdr.camera.response import Response
from csc_hdr.camera.timing import check_timing
from csc_hdr.core.errors import InputError


def summary_of(value: object) -> str:
    """Format a value for a `repr`. A tensor shows only its shape, so no device is waited for."""
    if isinstance(value, Tensor):
        shape = "×".join(map(str, value.shape)) or "number"
        return f"<learned {shape}>" if isinstance(value, torch.nn.Parameter) else f"<{shape}>"
    return repr(value.name if isinstance(value, Response) else value)


def _zero() -> Tensor:
    return torch.zeros(1, 1, 1, 1)


# Not frozen, since Lightning casts a batch by assigning to the fields of a copy.
@dataclass(eq=False, repr=False)
class Capture:
    """A batch of coded images with their calibration, as a `CodedCamera` makes it.

    With u = f⁻¹(image) − black, a pixel received `lo + (hi − lo)·u` of masked, blurred radiance,
    and u has the variance `shot_noise·u + read_noise²`. Every tensor's first axis is B or 1.

    Args:
        image: (B, C, H, W) codes divided by 2^bits − 1. A mosaic has C = 1.
        mask: (·, 1 or C, H, W) transmissivity. Zero marks a missing pixel.
        psf: (·, 1 or 3, h, w), of odd size and sum 1.
        sensor_range: (·, 2), lo and hi in the scene's units.
        response: the curve f.
        bits: the converter's depth.
        bayer: the colour filter array, as for `CodedCamera`; or None.
        black: four axes that broadcast against the scene, with full scale as 1.
        shot_noise: likewise, the variance at full scale.
        read_noise: likewise, the standard deviation in the dark.
        white: likewise, the f⁻¹(image) from which a sample is clipped.
        coded_by: `time` or `attenuation`, as for `CodedCamera`.

    Raises:
        InputError: if the mask, the PSF or the mosaic does not fit the image.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> capture = CodedCamera(bayer="RGGB")(torch.rand(2, 3, 16, 16))
        >>> capture[0].crop(slice(0, 8), slice(1, 9)).bayer
        'GRBG'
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
    white: Tensor = field(default_factory=lambda: _zero() + 1)
    coded_by: str = "attenuation"

    def __post_init__(self) -> None:
        if self.image.ndim != 4:
            raise InputError(f"a capture must be (B, C, H, W), not {tuple(self.image.shape)}")
        check_bayer(self.bayer)
        check_timing(self.coded_by)
        if self.bayer and self.image.shape[1] != 1:
            raise InputError(f"a Bayer capture has one channel, not {self.image.shape[1]}")
        check_psf_channels(self.psf, self.scene_shape[1])
        self.mask = fit_mask(self.mask, self.image.shape)

    def __repr__(self) -> str:
        names = ("image", "bits", "bayer", "response", "mask", "psf", "coded_by")
        parts = ", ".join(f"{name}={summary_of(getattr(self, name))}" for name in names)
        return f"Capture({parts}, device={str(self.device)!r})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "white" not in state:  # saved by release 0.1
            self.white = torch.ones_like(self.black[:1, :1, :1, :1])

    @property
    def shape(self) -> torch.Size:
        """The image's shape, (B, C, H, W)."""
        return self.image.shape

    @property
    def device(self) -> torch.device:
        """The device that holds the image."""
        return self.image.device

    @property
    def dtype(self) -> torch.dtype:
        """The image's floating-point type."""
        return self.image.dtype

    @property
    def scene_shape(self) -> tuple[int, int, int, int]:
        """The shape of the radiance that this capture shows."""
        batch, channels, height, width = self.image.shape
        return batch, 3 if self.bayer else channels, height, width

    @property
    def half_code(self) -> float:
        """Half a step of the converter, with full scale as 1."""
        return 0.5 / (2**self.bits - 1)

    @property
    def requires_grad(self) -> bool:
        return any(getattr(self, name).requires_grad for name in TENSORS)

    def to(self, *args: Any, **kwargs: Any) -> "Capture":
        """Move or cast every tensor, with the arguments of `Tensor.to`."""
        return self._move(lambda tensor: tensor.to(*args, **kwargs))

    def cuda(self, device: torch.device | int | None = None) -> "Capture":
        """Return the capture with every tensor on a GPU."""
        return self._move(lambda tensor: tensor.cuda(device))

    def cpu(self) -> "Capture":
        """Return the capture with every tensor on the CPU."""
        return self.to("cpu")

    def detach(self) -> "Capture":
        return self._map(Tensor.detach)

    def pin_memory(self) -> "Capture":
        return self._move(Tensor.pin_memory)

    def __len__(self) -> int:
        return self.image.shape[0]

    def __getitem__(self, index: int | slice) -> "Capture":
        """Return a part of the batch. One image stays a batch of one."""
        if isinstance(index, int):
            first = range(len(self))[index]
            index = slice(first, first + 1)
        return self._map(lambda tensor: tensor[index] if len(tensor) > 1 else tensor)

    def crop(self, rows: slice, columns: slice) -> "Capture":
        """Return the window that two slices of pixels select, with its mask and mosaic in phase."""

        def window(plane: Tensor) -> Tensor:
            plane = plane[..., rows, :] if plane.shape[-2] > 1 else plane
            return plane[..., columns] if plane.shape[-1] > 1 else plane

        planes: dict[str, Any] = {
            name: window(getattr(self, name))
            for name in TENSORS
            if name not in ("psf", "sensor_range")
        }
        top, left = range(self.shape[2])[rows].start, range(self.shape[3])[columns].start
        return replace(self, bayer=self.bayer and shift_pattern(self.bayer, top, left), **planes)

    def at_samples(self, level: Tensor) -> Tensor:
        """Expand a level that broadcasts against the scene to a value for each sample."""
        return at_sites(level, self.bayer, *self.shape[2:]).expand(self.shape)

    def expected_image(self, light: Tensor) -> Tensor:
        """Return the `image` that blurred radiance of `scene_shape` would give, but for noise."""
        lo, hi = self.sensor_range.T[..., None, None, None]
        exposure = self.mask * (mosaic(light, self.bayer) if self.bayer else light)
        reading = (exposure - lo) / (hi - lo) + self.at_samples(self.black)
        return self.response.encode(reading.minimum(self.at_samples(self.white)).clamp_min(0))

    def _move(self, function: Callable[[Tensor], Tensor]) -> "Capture":
        """Apply a transfer. A PSF that the batch repeats stays one, as a GPU's solver needs."""
        moved = replace(self, psf=one_if_all_equal(self.psf))._map(function)
        if moved.psf.shape != self.psf.shape:
            moved.psf = moved.psf.expand(self.psf.shape)
        return moved

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Capture":
        tensors: dict[str, Any] = {name: function(getattr(self, name)) for name in TENSORS}
        return replace(self, **tensors)


register(Capture)
register_for_data_parallel(Capture)
