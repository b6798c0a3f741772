"""What frames of one scene at different exposures show of their sensor.

Their histograms are matched, so they need not be aligned: at any rank,
`bright − black = ratio · (dark − black)`.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from csc_hdr.calibration.sensor.white_level import foot_of_a_pile
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.core.tensors import plainly_on_cpu, unexpanded

_RANKS = np.linspace(0.02, 0.98, 49)
_BLOCKS = 2**12  # the means that are ranked; their size removes the noise
_SAFE_SHARE = 0.5  # of the highest reading; in a block that is brighter, some samples may clip
_LEAST_RANKS, _LEAST_SPAN = 8, 2.0  # the ratio of light over which a line gives black
_MOST_MISFIT = 0.15  # relative; the views of a hand-held bracket differ


class Bracket(NamedTuple):
    exposures: tuple[float, ...]  # of each frame, over the first one's
    levels: Calibration  # black and white, if the frames leave them unknown and show them


class _Histogram(NamedTuple):
    ranked: np.ndarray  # (sites of the mosaic, ranks)
    highest: float
    pile: float | None  # the foot of one at the top
    black: float
    unit: float  # the radiance of a full reading
    sensor: Calibration

    @classmethod
    def of(cls, frame: Capture) -> "_Histogram":
        readings, period = frame.response.decode(frame.image), colour_period(frame.cfa)
        height, width = (side - side % period for side in readings.shape[2:])
        sites = F.pixel_unshuffle(readings[..., :height, :width], period)[0]
        side = max(4, int((sites[0].numel() / _BLOCKS) ** 0.5))
        means = F.avg_pool2d(sites, min(side, *sites.shape[1:])).flatten(1).numpy()
        black, (lo, hi) = float(frame.black.mean()), frame.sensor_range[0].tolist()
        some = readings.flatten()[:: 1 + 2 * (readings.numel() // 2**21)].numpy()
        return cls(
            np.quantile(means, _RANKS, axis=1).T,
            float(np.quantile(some, 0.9995)),
            foot_of_a_pile(some, black),
            black,
            (hi - lo) / float(unexpanded(frame.mask).max()),
            frame.calibration.holding(mask=Calibration().mask),
        )


def bracket_of(frames: Iterable[Capture]) -> Bracket:
    """Measure frames of one sensor. Each is looked at once, and none is kept."""
    with plainly_on_cpu():
        each = [_Histogram.of(frame[0].detach().cpu().to(torch.float32)) for frame in frames]
    order = sorted(range(len(each)), key=lambda index: each[index].ranked.mean())
    pairs = [(each[dark], each[bright]) for dark, bright in pairwise(order)]
    sensor, black, white = each[0].sensor, None, None
    if not sensor.states("black_level") and sensor.response.kind in ("linear", "table"):
        found = [level for pair in pairs if (level := _black_level(*pair)) is not None]
        black = max(0.0, float(np.median(found))) if found else None

    exposures = np.ones(len(each))
    for (dark, bright), before, index in zip(pairs, order, order[1:], strict=False):
        zero = dark.black if black is None else black
        ratio = _ratio(dark, bright, zero)
        exposures[index] = exposures[before] * ratio * bright.unit / dark.unit
        clips = ratio * (dark.highest - zero) > DISTINCT_EXPOSURES * (bright.highest - zero)
        if clips and bright.pile and not sensor.states("white_level"):
            white = min(white or 1, bright.pile)
    levels = Calibration(black_level=black, white_level=white)
    return Bracket(tuple((exposures / exposures[0]).tolist()), levels)


def with_shared_levels(readings: list[Capture]) -> list[Capture]:
    """Give the readings of one sensor the levels that they leave unknown, and show together."""
    first = readings[0]
    is_one_sensor = all(
        (one.bits, one.response) == (first.bits, first.response) for one in readings
    )
    if not is_one_sensor or any(one.calibration.states("black_level") for one in readings):
        return readings
    found = bracket_of(readings).levels.stated
    levels = {
        name.removesuffix("_level"): first.black.new_full((1, 1, 1, 1), level)
        for name, level in found.items()
    }
    return [one.with_(**levels) for one in readings]


def _unclipped(dark: _Histogram, bright: _Histogram) -> tuple[np.ndarray, np.ndarray]:
    lowest = bright.ranked.min()
    safe = bright.ranked <= lowest + _SAFE_SHARE * (bright.highest - lowest)
    return dark.ranked[safe], bright.ranked[safe]


def _ratio(dark: _Histogram, bright: _Histogram, black: float) -> float:
    low, high = (part - black for part in _unclipped(dark, bright))
    clearest = high >= np.median(high)
    return float(np.median(high[clearest].clip(1e-9) / low[clearest].clip(1e-9)))


def _black_level(dark: _Histogram, bright: _Histogram) -> float | None:
    """Return the reading at which the line through the matched ranks has both frames alike."""
    low, high = _unclipped(dark, bright)
    if len(low) < _LEAST_RANKS or np.ptp(low) == 0:
        return None
    weight = np.ones_like(low)
    for _ in range(4):  # so that errors are relative, and the shadows count
        slope, offset = np.polyfit(high, low, 1, w=weight)
        if not 0 < slope < 1 / DISTINCT_EXPOSURES:
            return None
        black = offset / (1 - slope)
        light = (high - black).clip(0)
        weight = 1 / (light + np.median(light) / 2 + 1e-9)
    misfit = np.median(np.abs((low - offset) / slope - high) * weight)
    is_shown = misfit < _MOST_MISFIT and light.max() > _LEAST_SPAN * light.min()
    return float(black) if is_shown else None
