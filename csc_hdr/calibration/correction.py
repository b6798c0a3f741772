"""What a capture's own data say in place of its calibration."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.defects.banding import without_banding
from csc_hdr.calibration.diagnostics import Diagnostic
from csc_hdr.calibration.exposure.mask_model import MaskCorrection
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.optics import as_psf
from csc_hdr.camera.response import Response
from csc_hdr.core.tensors import repeat_to, unexpanded


@dataclass(frozen=True, eq=False)
class Correction:
    """The changes that self-calibration makes to a calibration. None leaves a part as it is. A
    sensor with two gains has arrays, with the low gain first."""

    cfa: ColourArray | None = None
    tile: Tensor | None = None  # one period of a mask that was found
    mask: MaskCorrection | None = None
    site_gains: Tensor | None = None  # a tile by which to multiply the mask
    column_gains: Tensor | None = None  # likewise
    stuck: Tensor | None = None  # (N, 3): channel, row and column
    focus: Tensor | None = None  # likewise
    banded: tuple[int, ...] = ()  # the axes whose lines have offsets
    response: Response | None = None
    black_shift: float | None = None
    black_gap: float = 0.0  # more at the high gain
    white_level: float | np.ndarray | None = None  # or (2, 3), by gain and colour
    noise: tuple[float, float] | np.ndarray | None = None  # shot and read, or (2, 2); NaN keeps one
    psf: float | None = None
    coded_by: str | None = None
    by_gain: bool = False
    quietest: float = 1.0  # the `quietest_over_noise` of the frames that gave it
    harmless_misfit: float = 0.0  # the largest `rough_misfit` of the frames that it has fitted
    is_explained: bool = True  # False if the mask is not this capture's at all
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def is_unmasked(self) -> bool:
        """Whether a mask was sought, and there is none."""
        return self.tile is not None and self.tile.numel() == 1

    @property
    def fails(self) -> bool:
        """Whether a result under the corrected calibration would be wrong."""
        return any(diagnostic.fails for diagnostic in self.diagnostics)

    def apply(self, capture: Capture) -> Capture:
        """Return whole frames with every change applied."""
        capture = capture.holding(cfa=self.cfa or capture.cfa)
        if self.tile is not None:  # a pixel that was missing stays so
            capture = _times(capture, self.tile, unexpanded(capture.mask) > 0)
        capture = self.apply_levels(capture)
        if self.mask is not None:
            capture = capture.with_(mask=self.mask.apply(capture.mask))
        for gains in (self.site_gains, self.column_gains):
            capture = capture if gains is None else _times(capture, gains, unexpanded(capture.mask))
        for places in (self.focus, self.stuck):
            capture = capture if places is None else without_pixels(capture, places)
        for axis in self.banded:
            capture = without_banding(capture, axis)
        return capture

    def apply_levels(self, capture: Capture) -> Capture:
        """Apply all changes but the mask's, to a capture that has its nominal mask."""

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
            capture = capture.with_(response=self.response, white=white)
        if self.white_level is not None:
            capture = capture.with_(white=level(self.white_level).minimum(capture.white))
        if self.black_shift is not None:
            capture = _with_black(capture, capture.black + self.black_shift)
        if self.black_gap:
            capture = capture.with_(black=capture.black + level(np.array([0, self.black_gap])))
        if self.noise is not None:
            read = capture.read_noise if np.isnan(self.noise[1]).any() else level(self.noise[1])
            capture = capture.with_(shot_noise=level(self.noise[0]), read_noise=read)
        if self.psf is not None:
            capture = capture.with_(psf=as_psf(self.psf).to(capture.psf))
        return capture.with_(coded_by=self.coded_by or capture.coded_by)


def _times(capture: Capture, tile: Tensor, mask: Tensor) -> Capture:
    """Give a capture the mask `tile × mask`. An axis along which neither varies takes no memory."""
    sides = (size if p > 1 else 1 for size, p in zip(capture.shape[2:], tile.shape, strict=True))
    product = repeat_to(tile.to(capture.mask), *sides) * mask
    return capture.with_(mask=product.expand(-1, -1, *capture.shape[2:]))


def is_high_gain(capture: Capture) -> Tensor:
    """Flag the rows that have the higher of two gains."""
    rows = unexpanded(capture.mask).amax(3, keepdim=True)
    return rows > 1.01 * rows[rows > 0].min()


def _with_black(capture: Capture, black: Tensor) -> Capture:
    """Set the black level. More than half a code under zero, it becomes the range's lower end."""
    if black.min() != black.max() or black.min() >= -1.01 * capture.half_code:
        return capture.with_(black=black)
    lo, hi = capture.sensor_range.T
    floor = lo / (hi - lo) - black.min()
    sensor_range = torch.stack([hi * floor / (1 + floor), hi], 1)
    return capture.with_(black=torch.zeros_like(black), sensor_range=sensor_range)


def without_pixels(capture: Capture, places: Tensor) -> Capture:
    """Mark the samples at (N, 3) channels, rows and columns as missing."""
    if len(places) == 0:
        return capture
    mask = capture.mask.expand(-1, capture.shape[1], -1, -1).clone()
    channel, row, column = places.to(mask.device).T
    mask[:, channel, row, column] = 0
    return capture.with_(mask=mask)
