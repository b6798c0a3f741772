"""A raw frame as its file describes it, and the scale of its radiance."""

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.exposure.mask_model import knots_of
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.calibration import Calibration, Level
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import unexpanded
from csc_hdr.raw.frames import Mosaic

_CAUTION = 0.1  # of the range; makers state white up to so far under where the sensor clips
_LEAST_AREA = 8


def nominal_capture(mosaic: Mosaic, stated: Calibration) -> Capture:
    """Return a frame with the levels of its tags and its border, but for those that are stated."""
    runs_past = _runs_past_its_white(mosaic)
    highest = int(mosaic.counts.max() if runs_past else mosaic.white)
    bits = stated.stated.get("bits", mosaic.bits or min(16, max(8, highest.bit_length())))
    top, border = 2**bits - 1, mosaic.border
    white = top if runs_past else min(mosaic.white, top)
    image = torch.from_numpy(mosaic.counts.astype(np.float32))[None, None]
    black = border.black if border else mosaic.black
    offsets = [] if mosaic.black_offsets is None else [mosaic.black_offsets]
    if border and border.is_banded:
        offsets = [border.rows[:, None], border.columns]
    if offsets:
        corrected = image - torch.from_numpy(sum(offsets[1:], offsets[0]))
        image = torch.where(image < white, corrected, image)
    if mosaic.white <= black.max() and not stated.states("black_level"):
        raise InputError("the file's white level is not above the black level; see `black_level`")

    def level(counts: np.ndarray) -> Level:
        """Convert a tile of counts to a share of full scale."""
        if np.ptp(counts) == 0:
            return float(counts.flat[0]) / top
        tile = counts if np.ptp(counts, axis=1).any() else counts[:, :1]
        return torch.from_numpy(tile / top).float()

    own = Calibration().with_(
        cfa=mosaic.cfa,
        response=Calibration().response,
        bits=bits,
        sensor_range=(0.0, top / max(1, min(mosaic.white, top) - black.mean())),
        black_level=level(black),
        white_level=white / top,
        **({"read_noise": level(border.read_noise[:, None])} if border else {}),
    )
    if runs_past or mosaic.white > top:
        own = own.doubting(["white_level"])
    sensor = own.holding(mask=torch.ones(1, 1).expand(mosaic.counts.shape)) | stated
    sensor.check_levels()
    return Capture(image.div_(top).clamp_(0, 1), sensor)


def _runs_past_its_white(mosaic: Mosaic) -> bool:
    """Return whether areas, and not just stuck pixels, read well over the file's white level."""
    rows, limit = mosaic.counts[::3], mosaic.white + _CAUTION * (mosaic.white - mosaic.black.max())
    return int(np.count_nonzero((rows[:, 2:] > limit) & (rows[:, :-2] > limit))) >= _LEAST_AREA


def in_units_of_white(capture: Capture) -> Capture:
    """Scale a capture, so that the file's white is 1 in the least exposed pixels."""
    mask = unexpanded(capture.mask) / exposure_at_an_end(capture, 0)
    return capture.with_(mask=mask.expand(capture.shape))


def ceiling_of(capture: Capture) -> tuple[float, ...]:
    """Return the radiance at which red, green and blue clip in the least exposed pixels."""
    mask = unexpanded(capture.mask)
    row = int(mask[0, :, :8].amax((0, 2)).argmin())
    white = capture.white[0, :, min(row, capture.white.shape[2] - 1)].amax(1).expand(3)
    lo, hi = capture.sensor_range[0].tolist()
    signal = white - capture.black[0, :, min(row, capture.black.shape[2] - 1)].mean()
    return tuple(((lo + (hi - lo) * signal) / exposure_at_an_end(capture, 0)).tolist())


def exposure_at_an_end(capture: Capture, end: int) -> float:
    """Return the lowest exposure (0) or the highest (−1), as the mean of its sites in the middle
    rows."""
    mask: Tensor = unexpanded(capture.mask)
    middle = mask.shape[2] // 2
    levels = knots_of(mask[..., max(0, middle - 32) : middle + 32, :].numpy())
    return float(levels[np.abs(np.log(levels / levels[end])) < np.log(DISTINCT_EXPOSURES)].mean())
