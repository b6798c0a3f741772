"""The one description of a sensor."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.colour_array import ColourArray, at_sites
from csc_hdr.camera.masks import (
    LARGEST_TILE,
    Mask,
    check_transmissivity,
    fit_mask,
    is_tile,
    tile_of,
)
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.camera.timing import check_timing
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import as_real_tensor, has_values, repeat_to

FINEST_BITS = 24  # as many as float32 holds
NO_MASK = Mask("interleaved", (1,))
LEVELS = ("black_level", "shot_noise", "read_noise", "white_level")
# Each of these is stated or unknown.
PARTS = ("cfa", "mask", "psf", "response", "bits", "sensor_range", *LEVELS, "coded_by")
_EXTRAS = ("dead", "white_balance", "color_matrix")  # None unless they are stated
_MOST_DEAD = 0.1

Level = Tensor | float


@dataclass(init=False, eq=False, repr=False)
class Calibration:
    """What is known of a sensor. Each part is stated, or else unknown.

    A part that is left out, or None, is unknown, and `unknown` lists it. It holds what assumes
    least: no mask, mosaic, blur, pedestal or noise, and a linear response from zero. A
    reconstructor or `self_calibrate` then estimates it. `first | second` has the stated parts of
    both, and those of the second where both have one.

    Levels are fractions of full scale, after undoing the response. Each is a number, or a tensor
    that broadcasts against the scene. A mask or a level of up to 16×16 is a tile, and repeats.

    Args:
        mask: a `Mask`, the name of one, or a (H, W), (C, H, W) or (B, C, H, W) tensor.
        bayer: the colour array, by its name or as a (3, h, w) tile of what each pixel passes of
            red, green and blue; or `none`.
        psf: a Gaussian's σ in pixels, which is 0 for no blur; or a (h, w) or (3, h, w) kernel.
        response: `linear`, `srgb`, `gamma:G` or a `Response`.
        bits: the converter's depth, from 8 to 24.
        sensor_range: (lo, hi), the radiance at the lowest and the highest code.
        black_level: what an unlit pixel reads. Half a code under zero is a converter that
            truncates, with no pedestal.
        white_level: where the sensor clips.
        shot_noise: the variance of a full pixel, which is 1 / (full-well electrons).
        read_noise: the standard deviation in the dark.
        coded_by: `time` if the mask's levels are exposure times, so that pixels see motion
            differently; `attenuation` for filters and gains.
        dead: (C, H, W) flags of pixels that say nothing, in the size of the measured frame.
        white_balance: gains of red, green and blue.
        color_matrix: nine numbers, row by row, from white-balanced values to linear sRGB.

    Raises:
        InputError: if a part is out of its range.

    Examples:
        >>> from csc_hdr.calibration import Calibration
        >>> sensor = Calibration("interleaved", bayer="RGGB", bits=10)
        >>> sensor.bits, "black_level" in sensor.unknown
        (10, True)
    """

    cfa: ColourArray | None
    mask: Mask | Tensor
    psf: Tensor
    response: Response
    bits: int
    sensor_range: tuple[float, float] | Tensor
    black_level: Level
    shot_noise: Level
    read_noise: Level
    white_level: Level
    coded_by: str
    dead: Tensor | None
    white_balance: tuple[float, ...] | None
    color_matrix: tuple[float, ...] | None
    unknown: tuple[str, ...]

    def __init__(
        self,
        mask: Mask | str | Tensor | None = None,
        *,
        bayer: ColourArray | str | Tensor | None = None,
        psf: Tensor | float | None = None,
        response: Response | str | None = None,
        bits: int | None = None,
        sensor_range: tuple[float, float] | Tensor | None = None,
        black_level: Level | None = None,
        white_level: Level | None = None,
        shot_noise: Level | None = None,
        read_noise: Level | None = None,
        coded_by: str | None = None,
        dead: Tensor | None = None,
        white_balance: Sequence[float] | None = None,
        color_matrix: Sequence[float] | np.ndarray | None = None,
    ) -> None:
        self.cfa = ColourArray.parse(bayer)
        self.mask = NO_MASK if mask is None else _as_mask(mask)
        self.psf = as_psf(psf)
        self.response = Response.parse("linear" if response is None else response)
        self.bits = FINEST_BITS if bits is None else bits
        self.sensor_range = (0.0, 1.0) if sensor_range is None else _as_range(sensor_range)
        self.black_level = 0.0 if black_level is None else black_level
        self.white_level = 1.0 if white_level is None else white_level
        self.shot_noise = 0.0 if shot_noise is None else shot_noise
        self.read_noise = 0.0 if read_noise is None else read_noise
        self.coded_by = coded_by or "attenuation"
        self.dead = dead
        self.white_balance = None if white_balance is None else _as_gains(white_balance)
        self.color_matrix = None if color_matrix is None else _as_matrix(color_matrix)
        levels = (black_level, shot_noise, read_noise, white_level)
        given = (bayer, mask, psf, response, bits, sensor_range, *levels, coded_by)
        self.unknown = tuple(part for part, one in zip(PARTS, given, strict=True) if one is None)
        if self.bits not in range(8, FINEST_BITS + 1):
            raise InputError(f"bits must be from 8 to {FINEST_BITS}, not {bits}")
        check_timing(self.coded_by)
        self.check_levels()

    @classmethod
    def of(cls, capture: Any) -> "Calibration":
        """Take the calibration of a `Capture`'s first image, with whatever repeats as its tile."""
        own: Calibration = capture[0].detach().cpu().calibration
        assert isinstance(own.mask, Tensor) and isinstance(own.sensor_range, Tensor)
        mask = own.mask[0].float()
        return own.holding(
            mask=_tile_if_any(mask),
            dead=mask == 0,
            psf=own.psf[0].float(),
            sensor_range=tuple(own.sensor_range[0].tolist()),
            **{name: _least_form(getattr(own, name)[0].float()) for name in LEVELS},
        )

    def __or__(self, other: "Calibration") -> "Calibration":
        extras = {name: getattr(other, name) for name in _EXTRAS}
        extras = {name: value for name, value in extras.items() if value is not None}
        dead = {"dead": other.dead} if other.states("mask") else {}
        return self.with_(**other.stated | extras | dead)

    def __repr__(self) -> str:
        parts = (f"{name}={summary_of(value)}" for name, value in self.stated.items())
        return f"Calibration({', '.join(parts)})"

    @property
    def stated(self) -> dict[str, Any]:
        """The parts that are not unknown, by name."""
        return {part: getattr(self, part) for part in PARTS if part not in self.unknown}

    @property
    def bayer(self) -> str | Tensor | None:
        """The colour array's name; or its (3, h, w) tile, if it has none."""
        if self.cfa is None:
            return None
        return self.cfa.name or torch.tensor(self.cfa.argument)

    @property
    def transmissivity(self) -> Tensor:
        """The mask as (C, H, W) values, or as their tile. A random one has the measured size."""
        if isinstance(self.mask, Tensor):
            return self.mask[(None,) * (3 - self.mask.ndim)]
        height, width = (LARGEST_TILE,) * 2 if self.dead is None else self.dead.shape[-2:]
        return self.mask.render(height, width)[None]

    def states(self, part: str) -> bool:
        """Return whether a part is known."""
        return part not in self.unknown

    def holding(self, **values: Any) -> "Calibration":
        """Replace values, which are not checked. What is unknown stays so, with a new guess."""
        other = object.__new__(Calibration)
        for name in (*PARTS, *_EXTRAS, "unknown"):
            setattr(other, name, values[name] if name in values else getattr(self, name))
        return other

    def with_(self, **parts: Any) -> "Calibration":
        """State parts, whose values are not checked."""
        unknown = tuple(part for part in self.unknown if part not in parts)
        return self.holding(**parts, unknown=unknown)

    def doubting(self, parts: Iterable[str]) -> "Calibration":
        """Make parts unknown. They keep their values, as a first guess."""
        doubted = (*self.unknown, *parts)
        return self.holding(unknown=tuple(part for part in PARTS if part in doubted))

    def camera(self, **overrides: Any) -> Any:
        """Make the `CodedCamera` that simulates this sensor, and interprets its frames."""
        from csc_hdr import CodedCamera  # the public name, which loads on first use

        return CodedCamera.of(self, **overrides)

    def arguments(self, *, tiled: bool = False) -> dict[str, Any]:
        """Return the stated parts as keyword arguments of `CodedCamera` and `read_capture`.

        They have the size of the frame that was measured, unless `tiled` lets a tile stay one.
        """
        own = self.without_dead_pixels()
        known = own.stated
        if "cfa" in known:
            known["bayer"] = known.pop("cfa")
        if tiled or self.dead is None:
            return known
        height, width = self.dead.shape[-2:]
        for name, planes in known.items():
            if name == "mask":
                known[name] = repeat_to(own.transmissivity, height, width)
            elif name in LEVELS and isinstance(planes, Tensor) and planes.ndim > 1:
                known[name] = _repeated(planes, height, width)
        return known

    def without_dead_pixels(self) -> "Calibration":
        """Return the calibration with its dead pixels as zeros of the mask."""
        if self.dead is None:
            return self
        whole = repeat_to(self.transmissivity, *self.dead.shape[-2:])
        is_changed = (self.dead & (whole > 0)).any()
        return self.holding(mask=whole * ~self.dead if is_changed else self.mask, dead=None)

    def laid_over(self, image: Tensor) -> "Calibration":
        """Give the mask, the PSF, the range and each level as a tensor for a (B, C, H, W) image.

        Each has the image's device and type, and a first axis of B or 1.
        """
        own, (batch, channels, height, width) = self.without_dead_pixels(), image.shape
        scene = (batch, 3 if self.cfa else channels, height, width)
        ends = self.sensor_range
        if not isinstance(ends, Tensor):  # made on the device, since an upload would wait for it
            ends = torch.cat([image.new_full((1, 1), end) for end in ends], 1)
        return own.holding(
            mask=at_sites(own.mask_over(image), self.cfa, height, width),
            psf=self.psf[(None,) * (4 - self.psf.ndim)].to(image),
            sensor_range=ends.to(image),
            **{name: _level_over(getattr(self, name), name, image, scene) for name in LEVELS},
        )

    def mask_over(self, image: Tensor) -> Tensor:
        """Return the mask with four axes that broadcast against the scene of an image."""
        batch, channels, height, width = image.shape
        mask = self.mask
        if isinstance(mask, Mask):
            mask = mask.render(height, width, image.device)
        return fit_mask(mask.to(image), (batch, 3 if self.cfa else channels, height, width))

    def check_levels(self) -> None:
        """Raise an `InputError` unless the levels and the noise are possible together."""
        if not has_values(self.psf):
            return
        black, shot, read, white = (
            torch.as_tensor(getattr(self, name), device="cpu").detach() for name in LEVELS
        )
        if not all(map(has_values, (black, white, shot, read))):
            return
        is_positive = all(level.min() >= 0 for level in (shot, read, black + 1 / 255))
        if not is_positive or max(shot.max(), read.max(), black.max()) >= 1:
            raise InputError("noise and black levels are fractions of full scale, from 0 to 1")
        if not black.max() < white.min() <= white.max() <= 1:
            raise InputError(
                f"the white level lies above black and at most at 1, not at {float(white.min()):g}"
            )


def calibration_of(arguments: dict[str, Any]) -> Calibration:
    """Make a calibration from arguments of `CodedCamera`, where None is no blur or no mosaic."""
    spelled_out: dict[str, Any] = {"psf": 0.0, "bayer": "none"}
    return Calibration(
        **{name: spelled_out.get(name) if one is None else one for name, one in arguments.items()}
    )


def mean_of(level: Level) -> float:
    """Return a level's mean over the sensor."""
    return float(level.detach().mean()) if isinstance(level, Tensor) else level


def summary_of(value: object) -> str:
    """Format a value for a `repr`. A tensor shows only its shape, so no device is waited for."""
    if isinstance(value, Tensor):
        shape = "×".join(map(str, value.shape)) or "number"
        return f"<learned {shape}>" if isinstance(value, torch.nn.Parameter) else f"<{shape}>"
    if isinstance(value, (Response, ColourArray)) and value.name:
        return repr(value.name)
    return repr(value)


def _as_mask(mask: Any) -> Mask | Tensor:
    if isinstance(mask, (str, Mask)):
        return Mask(mask) if isinstance(mask, str) else mask
    mask = as_real_tensor(mask, "a mask")
    check_transmissivity(mask)
    return mask


def _as_range(sensor_range: Any) -> tuple[float, float]:
    """Read (lo, hi) from a pair, an array or a tensor, such as one capture's own."""
    ends: Any = sensor_range.flatten() if hasattr(sensor_range, "flatten") else sensor_range
    if not hasattr(ends, "__len__") or len(ends) != 2:
        raise InputError("a sensor_range is two numbers, lo and hi, for all images")
    first, second = ends[0], ends[1]
    if any(getattr(end, "requires_grad", False) for end in (first, second)):
        raise InputError("a sensor_range cannot learn; scale the radiance by a parameter instead")
    lo, hi = float(first), float(second)
    if not 0 <= lo < hi < math.inf:
        raise InputError(f"a sensor range needs 0 ≤ lo < hi, not {(lo, hi)}")
    return lo, hi


def _as_gains(white_balance: Sequence[float]) -> tuple[float, ...]:
    gains = np.array(white_balance, float).ravel()
    if gains.shape != (3,) or not (np.isfinite(gains).all() and gains.min() > 0):
        raise InputError("a white balance is three positive gains, for red, green and blue")
    return tuple(gains.tolist())


def _as_matrix(color_matrix: Sequence[float] | np.ndarray) -> tuple[float, ...]:
    numbers = np.array(color_matrix, float).ravel()
    if numbers.shape != (9,) or not np.isfinite(numbers).all():
        raise InputError("a colour matrix is nine numbers, row by row")
    matrix = numbers.reshape(3, 3)
    if np.abs(matrix.sum(1) - 1).max() > 0.1 or abs(np.linalg.det(matrix)) < 1e-3:
        raise InputError(
            "a colour matrix takes white-balanced values to sRGB, so it can be inverted and each "
            f"row sums to 1; these sum to {', '.join(f'{row:.3g}' for row in matrix.sum(1))}"
        )
    return tuple(numbers.tolist())


def _level_over(level: Level, name: str, image: Tensor, scene: tuple[int, ...]) -> Tensor:
    if not isinstance(level, Tensor):
        return image.new_full((1, 1, 1, 1), level)
    planes = level[(None,) * (4 - level.ndim)].to(image)
    if is_tile(planes) and planes.shape[-2:] != (1, 1):
        planes = _repeated(planes, *scene[2:])
    if planes.ndim > 4 or any(a != 1 and a != b for a, b in zip(planes.shape, scene, strict=True)):
        raise InputError(f"a {name} of shape {tuple(level.shape)} does not fit {scene}")
    return planes


def _repeated(tile: Tensor, height: int, width: int) -> Tensor:
    """Repeat a tile along the axes on which it varies."""
    return repeat_to(tile, height if tile.shape[-2] > 1 else 1, width if tile.shape[-1] > 1 else 1)


def _least_form(level: Tensor) -> Level:
    """Reduce a (C, H, W) level to a number or a tile, if it is one."""
    if level.min() == level.max():
        return level.max().item()
    return tile.clone() if is_tile(tile := tile_of(level)) else level


def _tile_if_any(mask: Tensor) -> Tensor:
    """Return the tile of a (C, H, W) mask that repeats but for dead pixels, or else the mask."""
    corner = mask[:, : 4 * LARGEST_TILE, : 4 * LARGEST_TILE]
    periods = (range(1, min(LARGEST_TILE, side // 2) + 1) for side in corner.shape[1:])
    for rows, columns in sorted(product(*periods), key=math.prod):
        cells = corner.unfold(1, rows, rows).unfold(2, columns, columns)
        tile = cells.amax((1, 2))
        if all(_repeats(tile, part) for part in (corner, mask)):
            return tile
    return mask


def _repeats(tile: Tensor, mask: Tensor) -> bool:
    """Return whether a mask repeats a tile, but for zeros that are few enough to be dead pixels."""
    other = repeat_to(tile, *mask.shape[1:]) != mask
    return bool(other.count_nonzero() <= _MOST_DEAD * mask.numel() and not mask[other].any())
