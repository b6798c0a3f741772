"""What a capture's own data say in place of its calibration."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.defects.banding import without_banding
from csc_hdr.calibration.doubts import Doubt
from csc_hdr.calibration.exposure.mask_model import MaskCorrection
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.tensors import repeat_to, unexpanded


@dataclass(eq=False)
class Correction:
    """None leaves a part as it is. A sensor with two gains has arrays, with the low gain first."""

    bayer: str | None = None
    cell: Tensor | None = None  # one period of a mask that was found
    mask: MaskCorrection | None = None
    stuck: Tensor | None = None  # (N, 3): channel, row and column
    focus: Tensor | None = None  # likewise
    banded: tuple[int, ...] = ()  # the axes whose lines have offsets
    response: Response | None = None
    black_shift: float | None = None
    black_gap: float = 0.0  # more at the high gain
    white_level: float | np.ndarray | None = None  # or (2, 3), by gain and colour
    noise: tuple[float, float] | np.ndarray | None = None  # shot and read; or (2, 2), by gain too
    psf: float | None = None
    coded_by: str | None = None
    by_gain: bool = False
    lacks_black: bool = False  # none was stated, and the picture cannot give one
    is_explained: bool = True  # False if the mask is not this capture's at all
    is_overruled: bool = False  # in some part that the user keeps
    doubts: list[Doubt] = field(default_factory=list)

    def apply(self, capture: Capture) -> Capture:
        """To whole frames."""
        capture = self.apply_levels(self.with_cell(capture))
        if self.mask is not None:
            capture = replace(capture, mask=self.mask.apply(capture.mask))
        for places in (self.focus, self.stuck):
            capture = capture if places is None else without_pixels(capture, places)
        for axis in self.banded:
            capture = without_banding(capture, axis)
        return capture

    def with_cell(self, capture: Capture) -> Capture:
        """A pixel that was missing stays so."""
        capture = replace(capture, bayer=self.bayer or capture.bayer)
        if self.cell is None:
            return capture
        sides = [
            size if period > 1 else 1
            for size, period in zip(capture.shape[2:], self.cell.shape, strict=True)
        ]
        mask = repeat_to(self.cell.to(capture.mask), *sides) * (unexpanded(capture.mask) > 0)
        return replace(capture, mask=mask.expand(-1, -1, *capture.shape[2:]))

    def apply_levels(self, capture: Capture) -> Capture:
        """All that is not the mask's, to a capture with its nominal mask."""

        def level(value: float | np.ndarray) -> Tensor:
            values = capture.black.new_tensor(value)
            if values.ndim == 0:
                return values.view(1, 1, 1, 1)
            if values.ndim == 2 and (values == values[:, :1]).all():
                values = values[:, 0]
            low, high = values.view(2, 1, -1, 1, 1)
            return torch.where(is_high_gain(capture), high, low)

        if self.response is not None:
            white = self.response.decode(capture.response.encode(capture.white))
            capture = replace(capture, response=self.response, white=white)
        if self.white_level is not None:
            capture = replace(capture, white=level(self.white_level).minimum(capture.white))
        if self.black_shift is not None:
            capture = _with_black(capture, capture.black + self.black_shift)
        if self.black_gap:
            capture = replace(capture, black=capture.black + level(np.array([0, self.black_gap])))
        if self.noise is not None:
            capture = replace(
                capture, shot_noise=level(self.noise[0]), read_noise=level(self.noise[1])
            )
        if self.psf is not None:
            capture = replace(capture, psf=as_psf(self.psf).to(capture.psf))
        return replace(capture, coded_by=self.coded_by or capture.coded_by)


def is_high_gain(capture: Capture) -> Tensor:
    """By rows."""
    rows = unexpanded(capture.mask).amax(3, keepdim=True)
    return rows > 1.01 * rows[rows > 0].min()


def _with_black(capture: Capture, black: Tensor) -> Capture:
    """A black level under zero is a sensor whose lowest code lies above no light."""
    if black.min() != black.max() or black.min() >= 0:
        return replace(capture, black=black)
    lo, hi = capture.sensor_range.T
    floor = lo / (hi - lo) - black.min()
    sensor_range = torch.stack([hi * floor / (1 + floor), hi], 1)
    return replace(capture, black=torch.zeros_like(black), sensor_range=sensor_range)


def without_pixels(capture: Capture, places: Tensor) -> Capture:
    """With the samples at (N, 3) channels, rows and columns missing."""
    if len(places) == 0:
        return capture
    mask = capture.mask.expand(-1, capture.shape[1], -1, -1).clone()
    channel, row, column = places.to(mask.device).T
    mask[:, channel, row, column] = 0
    return replace(capture, mask=mask)
