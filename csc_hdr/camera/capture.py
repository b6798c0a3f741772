"""One coded exposure, with all that is needed to invert it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from csc_hdr.camera.calibration import Calibration, summary_of
from csc_hdr.camera.colour_array import ColourArray, at_sites
from csc_hdr.camera.data_parallel import register_for_data_parallel
from csc_hdr.camera.interop import TENSORS, register
from csc_hdr.camera.masks import fit_mask
from csc_hdr.camera.optics import check_psf_channels, one_if_all_equal
from csc_hdr.camera.response import Response
from csc_hdr.camera.timing import check_timing
from csc_hdr.core.errors import InputError, check_version
from csc_hdr.core.tensors import as_real_tensor, check_image, finite_range, has_values

_STATE_VERSION = 2
_WORD_BITS = 16  # of integer codes whose depth is not stated
_PART_NAMES = {"black": "black_level", "white": "white_level", "bayer": "cfa"}


# Not frozen, since Lightning casts a batch by assigning to the fields of a copy.
@dataclass(init=False, eq=False, repr=False)
class Capture:
    """A batch of coded images with their `Calibration`, as a `CodedCamera` makes it.

    With u = f⁻¹(image) − black, a pixel received `lo + (hi − lo)·u` of masked, blurred radiance,
    and u has the variance `shot_noise·u + read_noise²`. The calibration's parts are attributes of
    the capture too, laid over its image. Every tensor's first axis is B or 1.

    Args:
        image: (B, C, H, W) codes divided by 2^bits − 1. A mosaic has C = 1.
        calibration: the sensor. By default it has 8 bits, and all else is unknown.
        others: further readings of the same scenes, as `with_readings` adds them.
        **parts: any of the attributes, in place of the calibration's.

    Attributes:
        mask: (·, 1 or C, H, W) transmissivity. Zero marks a missing pixel.
        psf: (·, 1 or 3, h, w), of odd size and sum 1.
        sensor_range: (·, 2), lo and hi in the scene's units.
        response: the curve f.
        bits: the converter's depth.
        bayer: the colour array's name or tile; or None.
        black: four axes that broadcast against the scene, with full scale as 1.
        shot_noise: likewise, the variance at full scale.
        read_noise: likewise, the standard deviation in the dark.
        white: likewise, the f⁻¹(image) from which a sample is clipped.
        coded_by: `time` or `attenuation`.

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
    calibration: Calibration
    others: tuple["Capture", ...]

    def __init__(
        self,
        image: Tensor,
        calibration: Calibration | None = None,
        others: Sequence["Capture"] = (),
        **parts: Any,
    ) -> None:
        if image.ndim != 4:
            raise InputError(f"a capture must be (B, C, H, W), not {tuple(image.shape)}")
        if unknown := [name for name in parts if name not in _ATTRIBUTES]:
            raise TypeError(f"a capture has no {unknown[0]!r}")
        calibration = (calibration or Calibration(bits=8)).with_(**_as_parts(parts))
        self._hold(image, calibration.laid_over(image), tuple(others))

    @classmethod
    def of_codes(cls, codes: Any, calibration: Calibration, *, check: bool = True) -> "Capture":
        """Make a capture of (B, C, H, W) integer codes, or of floats in [0, 1].

        With `check=False`, the values are not looked at, so a device is not waited for.
        """
        codes = as_real_tensor(codes, "a coded image")
        check_image(codes, "a coded image", values=False)
        if not (codes.is_floating_point() or calibration.states("bits")):
            calibration = calibration.with_(bits=8 if codes.element_size() == 1 else _WORD_BITS)
        top = 1 if codes.is_floating_point() else 2**calibration.bits - 1
        image = codes.to(torch.float64 if codes.dtype == torch.float64 else torch.float32)
        if check and has_values(image):
            least, most = finite_range(image, "a coded image")
            if least < 0 or most > top:
                kind = "floats" if top == 1 else f"{top.bit_length()}-bit codes"
                raise InputError(f"coded {kind} lie in [0, {top}], not in [{least:g}, {most:g}]")
        return cls(image if top == 1 else image / top, calibration)

    def with_(self, **changes: Any) -> "Capture":
        """Return the capture with another `image`, or with other attributes, which are stated."""
        image = changes.pop("image", self.image)
        return self._of(image, self.calibration.with_(**_as_parts(changes)), self.others)

    def holding(self, **changes: Any) -> "Capture":
        """Change the capture as `with_` does, but leave unknown what is so."""
        image, others = changes.pop("image", self.image), changes.pop("others", self.others)
        return self._of(image, self.calibration.holding(**_as_parts(changes)), others)

    def with_readings(self, *others: "Capture") -> "Capture":
        """Add other readings of the same scenes, such as neighbouring frames or a bracket.

        Each has its own mask, exposure and noise, and the size of this capture. A reconstructor
        finds their places and relative exposures, and gives one picture in this capture's view.
        """
        for other in others:
            if not isinstance(other, Capture) or other.scene_shape != self.scene_shape:
                raise InputError(f"each reading must be a Capture of {self.scene_shape} radiance")
        more = tuple(one for other in others for one in (other.alone(), *other.others))
        return self.holding(others=self.others + more)

    def alone(self) -> "Capture":
        """Return the capture without its other readings."""
        return self.holding(others=())

    def _of(
        self, image: Tensor, calibration: Calibration, others: tuple["Capture", ...]
    ) -> "Capture":
        capture = object.__new__(type(self))
        capture._hold(image, calibration, others)
        return capture

    def _hold(self, image: Tensor, calibration: Calibration, others: tuple["Capture", ...]) -> None:
        check_timing(calibration.coded_by)
        if calibration.cfa and image.shape[1] != 1:
            raise InputError(f"a mosaic has one channel, not {image.shape[1]}")
        check_psf_channels(calibration.psf, 3 if calibration.cfa else image.shape[1])
        mask = fit_mask(cast(Tensor, calibration.mask), image.shape)
        self.image, self.calibration, self.others = image, calibration.holding(mask=mask), others

    def __repr__(self) -> str:
        names = ("image", "bits", "bayer", "response", "mask", "psf", "coded_by")
        parts = ", ".join(f"{name}={summary_of(getattr(self, name))}" for name in names)
        parts += f", readings={1 + len(self.others)}" if self.others else ""
        return f"Capture({parts}, device={str(self.device)!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _STATE_VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "version" not in state:
            from csc_hdr.legacy.captures import upgraded_state

            state = upgraded_state(state)
        check_version(state["version"], _STATE_VERSION, "a saved capture")
        self.image, self.calibration = state["image"], state["calibration"]
        self.others = state["others"]

    @property
    def mask(self) -> Tensor:
        return cast(Tensor, self.calibration.mask)

    @property
    def psf(self) -> Tensor:
        return self.calibration.psf

    @property
    def sensor_range(self) -> Tensor:
        return cast(Tensor, self.calibration.sensor_range)

    @property
    def response(self) -> Response:
        return self.calibration.response

    @property
    def bits(self) -> int:
        return self.calibration.bits

    @property
    def cfa(self) -> ColourArray | None:
        return self.calibration.cfa

    @property
    def bayer(self) -> str | Tensor | None:
        return self.calibration.bayer

    @property
    def black(self) -> Tensor:
        return cast(Tensor, self.calibration.black_level)

    @property
    def white(self) -> Tensor:
        return cast(Tensor, self.calibration.white_level)

    @property
    def shot_noise(self) -> Tensor:
        return cast(Tensor, self.calibration.shot_noise)

    @property
    def read_noise(self) -> Tensor:
        return cast(Tensor, self.calibration.read_noise)

    @property
    def coded_by(self) -> str:
        return self.calibration.coded_by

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
        return batch, 3 if self.cfa else channels, height, width

    @property
    def half_code(self) -> float:
        """Half a step of the converter, with full scale as 1."""
        return 0.5 / (2**self.bits - 1)

    @property
    def requires_grad(self) -> bool:
        readings = (self, *self.others)
        return any(getattr(one, name).requires_grad for one in readings for name in TENSORS)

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
        if isinstance(index, slice) and not range(len(self))[index]:
            raise IndexError(f"this slice holds none of the capture's {len(self)} image(s)")
        return self._map(lambda tensor: tensor[index] if len(tensor) > 1 else tensor)

    def crop(self, rows: slice, columns: slice) -> "Capture":
        """Return the window that two slices of pixels select, with its mask and mosaic in phase."""
        down, across = range(self.shape[2])[rows], range(self.shape[3])[columns]
        if not (down and across) or down.step != 1 or across.step != 1:
            raise InputError("a crop is some whole rows and columns, with no step between them")

        def window(plane: Tensor) -> Tensor:
            plane = plane[..., rows, :] if plane.shape[-2] > 1 else plane
            return plane[..., columns] if plane.shape[-1] > 1 else plane

        planes: dict[str, Any] = {
            name: window(getattr(self, name))
            for name in TENSORS
            if name not in ("psf", "sensor_range")
        }
        cfa = self.cfa and self.cfa.shifted(down.start, across.start)
        others = tuple(other.crop(rows, columns) for other in self.others)
        return self.holding(cfa=cfa, others=others, **planes)

    def at_samples(self, level: Tensor) -> Tensor:
        """Expand a level that broadcasts against the scene to a value for each sample."""
        return at_sites(level, self.cfa, *self.shape[2:]).expand(self.shape)

    def expected_image(self, light: Tensor) -> Tensor:
        """Return the `image` that blurred radiance of `scene_shape` would give, but for noise."""
        lo, hi = self.sensor_range.T[..., None, None, None]
        exposure = self.mask * (self.cfa.sample(light) if self.cfa else light)
        reading = (exposure - lo) / (hi - lo) + self.at_samples(self.black)
        return self.response.encode(reading.minimum(self.at_samples(self.white)).clamp_min(0))

    def _move(self, function: Callable[[Tensor], Tensor]) -> "Capture":
        """Apply a transfer. A PSF that the batch repeats stays one, as a GPU's solver needs."""
        moved = self.holding(psf=one_if_all_equal(self.psf))._map(function)
        if moved.psf.shape != self.psf.shape:
            return moved.holding(psf=moved.psf.expand(self.psf.shape))
        return moved

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Capture":
        tensors = {name: function(getattr(self, name)) for name in TENSORS}
        return self.holding(others=tuple(other._map(function) for other in self.others), **tensors)


_ATTRIBUTES = (*TENSORS, "response", "bits", "bayer", "cfa", "coded_by")


def _as_parts(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert a capture's attributes to the parts of its calibration."""
    parts = {_PART_NAMES.get(name, name): value for name, value in attributes.items()}
    if "cfa" in parts:
        parts["cfa"] = ColourArray.parse(parts["cfa"])
    return parts


register(Capture)
register_for_data_parallel(Capture)
