"""A raw frame as a capture: first as its file and the user describe it, and then as it is."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.mask_model import knots_of
from csc_hdr.calibration.exposure.tiles import NoPattern, TooLittleShown, likely_tiles
from csc_hdr.calibration.sensor.white_level import safe_ceiling
from csc_hdr.calibration.statement import Statement
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import LEVELS, CodedCamera
from csc_hdr.camera.dual_iso import DualISO, row_pair_phase
from csc_hdr.camera.mosaic import colour_period
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import repeat_to, unexpanded
from csc_hdr.raw.frames import Mosaic

_FORCE = "to read it as dual ISO all the same, give --iso-phase and --iso-ratio"
_PARTS_OF_DUAL_ISO = {
    "mask": {"ratio"},
    "black_level": {"black_offset"},
    "white_level": {"white"},
    "noise": {"shot_noise", "read_noise"},
}


@dataclass
class RawSensor:
    """What the user states: arguments of `CodedCamera`, and fields of `DualISO`."""

    camera: Mapping[str, Any] = field(default_factory=dict)
    dual_iso: Mapping[str, Any] = field(default_factory=dict)
    last_phase: int | None = None

    def __post_init__(self) -> None:
        if self.dual_iso and "mask" in self.camera:
            raise InputError("give either a mask or the levels of dual ISO, not both")

    def nominal(self, mosaic: Mosaic) -> tuple[Capture, Statement]:
        """Return the capture before self-calibration, and what that is to find."""
        capture, known = _as_the_file_says(mosaic, dict(self.camera)), {"psf", "response"}
        statement = Statement(raw=True, has_border=mosaic.border is not None)
        if not self.dual_iso:
            unknown = frozenset({"mask"} - {*self.camera})
            return capture, replace(statement, known=frozenset(known), unknown=unknown)
        sensor = replace(DualISO.of(capture, *self._rough_rows(capture)), **self.dual_iso)
        known |= {part for part, names in _PARTS_OF_DUAL_ISO.items() if names <= {*self.dual_iso}}
        if capture.bayer is None:
            raise InputError("the levels of dual ISO are for a Bayer mosaic; give --mask")
        stated = sensor.capture(mosaic.counts, mosaic.white, capture.bayer)
        image = capture.image.mul_((2**capture.bits - 1) / (2**stated.bits - 1)).clamp_(max=1)
        top = stated.mask[..., :1].max()
        capture = replace(stated, image=image, psf=capture.psf, coded_by=capture.coded_by)
        capture.mask = (unexpanded(stated.mask) / top).expand(capture.shape)
        unknown = frozenset(() if "mask" in known else {"levels"})
        return capture, replace(statement, known=frozenset(known), unknown=unknown)

    def finished(self, capture: Capture) -> tuple[Capture, DualISO | None]:
        """Scale a capture to 1 at the file's white in the least exposed pixels, and find its dual
        ISO."""
        mask = unexpanded(capture.mask)
        if "sensor_range" not in self.camera:
            mask = mask / _level_near(mask, 0)
            capture = replace(capture, mask=mask.expand(capture.shape))
        phase = self.dual_iso.get("phase", row_pair_phase(capture.mask[0, 0]))
        if phase is None or colour_period(capture.bayer) != 2 or capture.coded_by == "time":
            return capture, None
        ratio = _level_near(mask, -1) / _level_near(mask, 0)
        sensor = replace(DualISO.of(capture, phase, ratio), **self.dual_iso)
        for name in {"shot_noise", "read_noise"} & {*self.dual_iso}:
            setattr(capture, name, sensor.by_row(name, capture.shape[2]) / (2**capture.bits - 1))
        return capture, sensor

    def _rough_rows(self, capture: Capture) -> tuple[int, float]:
        if "phase" in self.dual_iso:
            return self.dual_iso["phase"], 8.0
        try:
            with advice_for_raw_files():
                tiles = likely_tiles(blocks := Blocks.of(capture, 160), safe_ceiling(blocks))
                rows = [(p, t) for t in tiles if (p := row_pair_phase(t)) is not None]
                if not rows:
                    raise NoPattern
                phase, tile = rows[0]
        except TooLittleShown:
            if self.last_phase is None:
                raise
            return self.last_phase, 8.0
        self.last_phase = phase
        return phase, float(1 / tile.min())


class OrdinaryShot(InputError):
    """A raw file with no pattern of exposures."""


@contextmanager
def advice_for_raw_files() -> Iterator[None]:
    try:
        yield
    except NoPattern:
        raise OrdinaryShot(
            "not a dual-ISO shot, nor otherwise coded: its exposure does not repeat by rows or "
            f"cells. To demosaick and denoise it, give --mask none; {_FORCE}"
        ) from None
    except TooLittleShown as error:
        raise TooLittleShown(
            f"{error.with_flags}; or for dual ISO, --iso-phase and --iso-ratio"
        ) from None


def ceiling_of(capture: Capture) -> tuple[float, ...]:
    """Return the radiance at which red, green and blue clip in the least exposed pixels."""
    mask = unexpanded(capture.mask)
    row = int(mask[0, :, :8].amax((0, 2)).argmin())
    white = capture.white[0, :, min(row, capture.white.shape[2] - 1)].amax(1).expand(3)
    lo, hi = capture.sensor_range[0].tolist()
    signal = white - capture.black[0, :, min(row, capture.black.shape[2] - 1)].mean()
    return tuple(((lo + (hi - lo) * signal) / _level_near(mask, 0)).tolist())


def _level_near(mask: Tensor, end: int) -> float:
    """Return the lowest exposure (0) or the highest (−1), as the mean of its sites in the middle
    rows."""
    middle = mask.shape[2] // 2
    levels = knots_of(mask[..., max(0, middle - 32) : middle + 32, :].numpy())
    return float(levels[np.abs(np.log(levels / levels[end])) < np.log(DISTINCT_EXPOSURES)].mean())


def _as_the_file_says(mosaic: Mosaic, stated: dict[str, Any]) -> Capture:
    height, width = mosaic.counts.shape
    bits = stated.setdefault("bits", min(16, max(8, int(mosaic.white).bit_length())))
    top, border = 2**bits - 1, mosaic.border
    image = torch.from_numpy(mosaic.counts.astype(np.float32))[None, None]
    black, read = np.tile(mosaic.black, (4 // len(mosaic.black), 1)), np.zeros((4, 1))
    offsets = [] if mosaic.black_offsets is None else [mosaic.black_offsets]
    if border:
        black, read = border.black, border.read_noise[:, None]
        offsets = [border.rows[:, None], border.columns] if border.is_banded else offsets
    if offsets:
        corrected = image - torch.from_numpy(sum(offsets[1:], offsets[0]))
        image = torch.where(image < mosaic.white, corrected, image)
    if mosaic.white <= black.max() and "black_level" not in stated:
        raise InputError("the file's white level is not above the black level; see --iso-black")

    def plane(levels: np.ndarray) -> Tensor | float:
        """Repeat a period of four rows over the frame, as a share of full scale."""
        if np.ptp(levels) == 0:
            return float(levels.flat[0]) / top
        cell = torch.from_numpy(levels / top).float()
        return repeat_to(cell, height, width if np.ptp(levels, axis=1).any() else 1)

    levels = dict(
        zip(LEVELS, (plane(black), 0.0, plane(read), min(1, mosaic.white / top)), strict=True)
    )
    usual: dict[str, Any] = {
        "mask": torch.ones(1, 1).expand(height, width),
        "psf": None,
        "response": "linear",
    }
    usual |= {"bayer": mosaic.bayer, "sensor_range": (0, top / (mosaic.white - black.mean()))}
    usual |= levels
    return CodedCamera(**usual | stated).interpret(image.div_(top).clamp_(0, 1))
