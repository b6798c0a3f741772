"""Which of a file's pixels to use: not its padding, its bad pixels, or what the user crops away."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.calibration import LEVELS, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import is_tile
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import repeat_to
from csc_hdr.io.arrays import read_bad_pixels
from csc_hdr.io.files import PathLike

_SIDES = ("top", "bottom", "left", "right")
_PICTURE_LINES = 16  # longer than any mask's period
_LEAST_SIDE = 2 * _PICTURE_LINES


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int
    whole: tuple[int, ...]  # the file's height and width
    is_calibrated: bool = False  # whether a calibration was measured on this window alone

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def placed(self, sensor: Calibration) -> Calibration:
        """Return a calibration for the whole file, if it was measured on this window alone."""
        sensor = sensor.without_dead_pixels()
        mask, size = sensor.mask, self[2:4]
        if size == self.whole or not isinstance(mask, Tensor):
            return sensor
        if mask.shape[-2:] != size and not (self.is_calibrated and is_tile(mask)):
            return sensor
        placed: dict[str, Any] = {"mask": self._moved(mask, "constant")}
        for name in LEVELS:
            if isinstance(level := getattr(sensor, name), Tensor) and level.ndim > 1:
                placed[name] = self._moved(level, "replicate")
        return sensor.holding(
            **placed, cfa=sensor.cfa and sensor.cfa.shifted(-self.top, -self.left)
        )

    def _moved(self, planes: Tensor, mode: str) -> Tensor:
        if is_tile(planes):
            return planes.roll((self.top, self.left), (-2, -1))
        return self.padded(repeat_to(planes, *self[2:4]).reshape(-1, *self[2:4]), mode)

    def padded(self, planes: Tensor, mode: str = "constant") -> Tensor:
        """Pad planes from this window's size to the file's."""
        below = self.whole[0] - self.top - self.height
        beside = self.whole[1] - self.left - self.width
        margins = (self.left, beside, self.top, below)
        return F.pad(planes, margins, mode) if any(margins) else planes

    def of(self, capture: Capture) -> Capture:
        return capture if self[2:4] == self.whole else capture.crop(*self.slices)


@dataclass(frozen=True)
class Selection:
    """The crop and the bad pixels of a file. They count from its first pixel, as masks do."""

    crop: tuple[int, int, int, int] | None = None  # left, top, width and height
    bad_pixels: Tensor | np.ndarray | PathLike | None = None
    calibrated_size: tuple[int, ...] | None = None  # of the frame that a calibration measured
    finds_padding: bool = True
    margins: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)  # by frame size

    def survey(self, frames: Iterable[np.ndarray]) -> None:
        """Give a sequence one crop: the padding that some frame shows, and that all frames have."""
        shown: dict[tuple[int, ...], list[np.ndarray]] = {}
        for pixels in frames:
            shown.setdefault(pixels.shape[:2], []).append(np.array(_padding(pixels)))
        for size, found in shown.items():
            constant, is_abrupt = np.stack(found, 1)
            self.margins[size] = constant.min(0) * (is_abrupt * (constant == constant.min(0))).max(
                0
            )

    def window(self, pixels: np.ndarray, path: PathLike, may_be_padded: bool = True) -> Window:
        """Choose the window of (H, W, …) pixels to use: the crop, or all but the padding."""
        whole = pixels.shape[:2]
        if self.crop is not None:
            left, top, width, height = self.crop
            inside = 0 <= left < left + width <= whole[1] and 0 <= top < top + height <= whole[0]
            if not inside:
                raise InputError(
                    f"a crop of {width}×{height} at {left}, {top} does not lie inside "
                    f"{whole[1]}×{whole[0]} pixels"
                )
            return Window(top, left, height, width, whole, (height, width) == self.calibrated_size)
        margins = (
            self.margins.get(whole) if may_be_padded and self.finds_padding else np.zeros(4, int)
        )
        margins = np.prod(_padding(pixels), 0) if margins is None else margins
        top, bottom, left, right = margins.tolist()
        if margins.any():
            lines = [
                f"{count} {'row' if index < 2 else 'column'}{'s' * (count > 1)} at the {side}"
                for index, (count, side) in enumerate(zip(margins.tolist(), _SIDES, strict=True))
                if count
            ]
            message = f"{path}: constant padding is left out: {', '.join(lines)}; see `crop`"
            warnings.warn(message, InputWarning, stacklevel=4)
        size = (whole[0] - top - bottom, whole[1] - left - right)
        return Window(top, left, *size, whole, size == self.calibrated_size)

    def without_bad_pixels(
        self,
        capture: Capture,
        marked: np.ndarray | None = None,
        corner: tuple[int, int] | None = None,
    ) -> Capture:
        """Mark the listed pixels as missing, and also those that the file itself has `marked`.

        `corner` is the row and the column at which a clip's frame lies in its camera's buffer.
        """
        if marked is not None:
            capture = capture.holding(mask=capture.mask * torch.from_numpy(~marked))
        if self.bad_pixels is None:
            return capture
        listed, (height, width) = self._listed, capture.shape[2:]
        if isinstance(self.bad_pixels, (str, os.PathLike)) and _is_a_map(self.bad_pixels):
            if corner is None:
                raise InputError(
                    f"{self.bad_pixels} counts from the corner of the camera's buffer, which only "
                    "an MLV clip states; give `bad_pixels` as a list in this file's own pixels"
                )
            listed = listed - corner[::-1]
            listed = listed[((listed >= 0) & (listed < (width, height))).all(1)]
        if listed.shape == (height, width):
            bad = listed != 0
            bad = ~bad if bad.mean() > 0.5 else bad  # a picture of the good ones
        elif listed.ndim == 2 and listed.shape[1] in (2, 3):
            columns, rows = listed[:, :2].T
            outside = (columns < 0) | (columns >= width) | (rows < 0) | (rows >= height)
            if (wrong := outside | (listed[:, :2] % 1).any(1)).any():
                place = "{:g}, {:g}".format(*listed[wrong.argmax(), :2])
                raise InputError(f"the bad pixel at {place} is not one of {width}×{height} pixels")
            bad = np.zeros((height, width), bool)
            bad[rows.astype(int), columns.astype(int)] = True
        else:
            raise InputError(
                f"bad pixels are a list of columns and rows, or a picture of {width}×{height}, "
                f"not of shape {listed.shape}"
            )
        return capture.holding(mask=capture.mask * torch.from_numpy(~bad))

    @cached_property
    def _listed(self) -> np.ndarray:
        given = self.bad_pixels
        return (
            read_bad_pixels(given) if isinstance(given, (str, os.PathLike)) else np.asarray(given)
        )


def _is_a_map(path: PathLike) -> bool:
    """Return whether a list is one of MLV App's, of focus pixels or of bad ones."""
    return os.path.splitext(path)[1].lower() in (".fpm", ".bpm")


def _padding(pixels: np.ndarray) -> tuple[list[int], list[bool]]:
    """Count the constant lines at the top, bottom, left and right, and say which are padding."""
    counts, is_padding = [0] * 4, [False] * 4
    # Twice, since padding at one side may have another value than that at the next.
    for side in (0, 1, 2, 3) * 2 if min(pixels.shape[:2]) >= _LEAST_SIDE else ():
        top, bottom, left, right = np.multiply(counts, is_padding)
        rows = pixels[:, left : pixels.shape[1] - right]
        columns = pixels[top : len(pixels) - bottom]
        lines = rows if side < 2 else columns.swapaxes(0, 1)
        counts[side], is_padding[side] = _constant_lines(lines[::-1] if side % 2 else lines)
    return counts, is_padding


def _constant_lines(lines: np.ndarray) -> tuple[int, bool]:
    """Count the constant lines at the start, and say whether they end as abruptly as padding."""
    value, count = lines[0].flat[0], 0
    while count < len(lines) - _LEAST_SIDE and (lines[count] == value).all():
        count += 1
    picture = lines[count : count + _PICTURE_LINES].reshape(_PICTURE_LINES, -1)
    # A blown sky goes on in the longer exposures, and a black area in the shorter ones.
    most = 0.05 if value >= picture.max() else 0.7
    return count, bool((picture == value).mean(1).max() < most and np.ptp(picture, axis=1).any())
