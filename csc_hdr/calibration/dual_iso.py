"""Measuring a dual-ISO sensor from the picture that it took."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from csc_hdr.calibration.blocks import Blocks
from csc_hdr.calibration.exposures import ExposureFit
from csc_hdr.calibration.masked_border import Border
from csc_hdr.calibration.noise import fit_noise
from csc_hdr.calibration.patch_spectra import PatchSpectra
from csc_hdr.calibration.white_level import SAFE_SHARE, white_by_field
from csc_hdr.camera.dual_iso import DualISO, Levels, is_high_iso
from csc_hdr.errors import InputError

_LEAST_RATIO = 1.3
_LEAST_PAIRS, _MOST_COLUMNS = 100, 512
_ROUGH_TRIPLETS = 6000
# Blocks, patches for the noise, and triplets for the ratio.
_THOROUGH, _QUICK = (400, 1500, 200000), (150, 150, _ROUGH_TRIPLETS)
_FORCE = "to read it as one all the same, give --iso-phase and --iso-ratio"
_NOT_DUAL = f"not a dual-ISO shot: its rows do not alternate in pairs between two gains; {_FORCE}"


class TooLittleShown(InputError):
    """The frame may well be dual ISO, but is too clipped, dark or even to measure."""


@dataclass(frozen=True)
class Mosaic:
    """A raw frame's pixels, and what its file says of them."""

    counts: np.ndarray  # (H, W)
    black: np.ndarray  # 2×2, in the mosaic's layout
    white: float
    bayer: str
    border: Border | None


@dataclass(frozen=True)
class Estimate:
    sensor: DualISO
    ratio_error: float = 0.0  # relative

    def agrees_with(self, other: "Estimate") -> bool:
        """Whether two frames may have been shot at the same two ISOs."""
        first, second = self.sensor, other.sensor
        tolerance = 0.006 + 3 * math.hypot(self.ratio_error, other.ratio_error)
        noise = sorted(s.read_noise[1] ** 2 + 300 * s.shot_noise[1] + 1 for s in (first, second))
        return bool(
            abs(math.log(first.ratio / second.ratio)) < tolerance
            and np.abs(np.subtract(first.black, second.black)).max() < 1 + first.read_noise[0] / 2
            and (noise[1] < 6 * noise[0] or max(self.ratio_error, other.ratio_error) > 0.005)
        )


def estimate_dual_iso(frame: Mosaic, *, quick: bool = False, **stated: Any) -> Estimate:
    """Measure whatever field of `DualISO` is not stated. `quick` is enough to recognise it."""
    stated = {name: value for name, value in stated.items() if value is not None}
    if min(frame.counts.shape) < 32 and not {"phase", "ratio"} <= stated.keys():
        raise InputError(f"too small to tell whether it is dual ISO; {_FORCE}")
    phase = stated["phase"] if "phase" in stated else find_phase(frame)
    sensor = DualISO(**_before_the_picture(frame, phase) | stated)
    if {"ratio", "black_offset", "white", "shot_noise", "read_noise"} <= stated.keys():
        return Estimate(sensor)
    if "ratio" not in stated:
        sensor = replace(sensor, ratio=max(_rough_ratio(frame, phase), 1.1))
    blocks, patches, count = _QUICK if quick else _THOROUGH
    # On the scale of 16 bits throughout, whatever white turns out to be.
    start = Blocks.of(_unclipped(sensor).capture(frame.counts, frame.white, frame.bayer), blocks)

    def blocks_of(sensor: DualISO) -> Blocks:
        """Blocks start on a multiple of four rows, so the first few rows serve them all."""
        rows = np.zeros(start.shape[2:], np.uint16)
        model = _unclipped(sensor).capture(rows, frame.white, frame.bayer)
        own = sensor.capture(rows, frame.white, frame.bayer)
        white = own.white * (2**own.bits - 1) / (2**16 - 1)
        return start.with_(replace(model, image=start.capture.image, white=white))

    if "white" not in stated:
        rough, _ = _fit_gain(frame, blocks_of(sensor), sensor, stated, share=SAFE_SHARE)
        sensor = replace(sensor, white=_whites(blocks_of(_unclipped(rough)), frame.white))
    sensor, _ = _fit_gain(frame, blocks_of(sensor), sensor, stated)
    sensor = replace(
        sensor, **_fit_noise(blocks_of(sensor), sensor, frame.border, patches) | stated
    )
    sensor, error = _fit_gain(frame, blocks_of(sensor), sensor, stated, count)
    if "ratio" not in stated and error == math.inf:
        raise TooLittleShown(
            "the high-ISO rows are nearly all clipped or dark; "
            "give --iso-ratio and --iso-black-offset"
        )
    if "ratio" not in stated and sensor.ratio < _LEAST_RATIO:
        raise InputError(_NOT_DUAL)
    return Estimate(sensor, 0.0 if "ratio" in stated else error)


def _unclipped(sensor: DualISO) -> DualISO:
    return replace(sensor, white=(2**16 - 1, 2**16 - 1))


def _before_the_picture(frame: Mosaic, phase: int) -> dict[str, Any]:
    """What the masked border says, or else the file's tags."""
    offset: Levels = 0.0
    black, read = _alike(frame.black, 0), (0.0, 0.0)
    if border := frame.border:
        high = is_high_iso(np.arange(4), phase)
        # Each field has one even row and one odd row.
        low_rows, high_rows = (
            sorted(np.flatnonzero(f), key=lambda r: r % 2) for f in (~high, high)
        )
        black = _alike(border.black[low_rows], 2.5 * border.error[low_rows].max())
        offset = _alike(
            border.black[high_rows] - np.reshape(np.broadcast_to(black, 4), (2, 2)),
            3 * border.error.max(),
        )
        read = tuple(
            float(np.sqrt(max(np.mean(border.noise[f] ** 2) - 1 / 12, 0))) for f in (~high, high)
        )  # type: ignore[assignment]
    return {
        "phase": phase,
        "ratio": 1.0,
        "black": black,
        "black_offset": offset,
        "white": (frame.white, frame.white),
        "shot_noise": (0.0, 0.0),
        "read_noise": read,
    }


def _alike(levels: np.ndarray, tolerance: float) -> Levels:
    """One number, if several do not clearly differ."""
    if np.abs(levels - levels.mean()).max() <= tolerance:
        return float(levels.mean())
    return tuple(levels.ravel().astype(float).tolist())


def _row_steps(frame: Mosaic) -> list[tuple[np.ndarray, np.ndarray]]:
    """For rows 0 and 1 modulo 4: the log ratio to two rows down, and whether both are unclipped.

    Only pairs count that could differ, since the darker is neither black nor near the top.
    """
    height, width = frame.counts.shape[0] // 4 * 4, frame.counts.shape[1] // 2 * 2
    cells = frame.counts[:height, :width].reshape(-1, 4, width // 2, 2)[
        :, :, :: 1 + width // _MOST_COLUMNS
    ]
    black = frame.border.black if frame.border else np.tile(frame.black, (2, 1))
    signal = cells - black[:, None].astype(np.float32)
    top = max(float(np.quantile(signal[::2], 0.995)), 1.0)
    steps = []
    for first, second in ((signal[:, 0], signal[:, 2]), (signal[:, 1], signal[:, 3])):
        usable = (first + second > max(0.01 * top, 8)) & (np.minimum(first, second) < 0.7 * top)
        first, second = (part[usable].clip(0) + 0.5 for part in (first, second))
        steps.append((np.log(first / second), np.maximum(first, second) < 0.9 * top))
    return steps


def find_phase(frame: Mosaic) -> int:
    """Rows two apart share their colours, so in a dual-ISO shot they differ by the gain alone."""
    steps = [step for step, _ in _row_steps(frame)]
    if min(map(len, steps)) >= _LEAST_PAIRS:
        brighter = [float(np.median(step)) for step in steps]
        if min(map(abs, brighter)) > math.log(_LEAST_RATIO):
            return _phase_of(*brighter)
        lit = np.quantile(frame.counts[::3, ::3], 0.9) - frame.black.mean()
        if lit > 0.003 * frame.white + (4 * frame.border.noise.max() if frame.border else 0):
            raise InputError(_NOT_DUAL)
    raise TooLittleShown(_NOT_DUAL)


def phase_in_the_border(frame: Mosaic) -> int | None:
    """The high ISO has more noise."""
    if frame.border is None:
        return None
    noise = np.log(frame.border.noise.mean(1) + 0.1)
    steps = noise[:2] - noise[2:]
    return _phase_of(*steps) if np.abs(steps).min() > 0.12 else None


def _phase_of(first: float, second: float) -> int:
    """From how much higher rows 0 and 1 are than rows 2 and 3."""
    return [[2, 1], [3, 0]][int(first > 0)][int(second > 0)]


def _rough_ratio(frame: Mosaic, phase: int) -> float:
    signs = np.where(is_high_iso(np.arange(2), phase), 1, -1)
    steps = [
        sign * step[unclipped]
        for sign, (step, unclipped) in zip(signs, _row_steps(frame), strict=True)
    ]
    pooled = np.concatenate(steps)
    return float(np.exp(np.median(pooled))) if len(pooled) >= _LEAST_PAIRS else 8.0


def _whites(blocks: Blocks, stated: float) -> tuple[Levels, Levels]:
    low, high = (
        np.minimum(np.round(levels * (2**16 - 1)), stated) for levels in white_by_field(blocks)
    )
    low_white, high_white = (
        float(white.min())
        if np.ptp(white) < 0.01 * white.max()
        else tuple(white.astype(float).tolist())
        for white in (low, high)
    )
    return low_white, high_white


def _fit_gain(
    frame: Mosaic,
    blocks: Blocks,
    sensor: DualISO,
    stated: dict[str, Any],
    count: int = _ROUGH_TRIPLETS,
    share: float | None = None,
) -> tuple[DualISO, float]:
    """The ratio and the black offset, and the ratio's relative error.

    With a `share`, only readings up to that share of the highest ones count.
    """
    ceiling = 1.0
    if share:
        black = float(blocks.zero.mean())
        ceiling = black + share * (
            float(np.quantile(blocks.reading.reshape(-1)[::5], 0.995)) - black
        )
    always = [] if "ratio" in stated else ["levels"]
    # The border's word on the offset stands, unless the picture clearly contradicts it.
    free = [] if "black_offset" in stated else ["gap"]
    found = ExposureFit(blocks, count, ceiling).clear_changes(
        free, always + (free if frame.border is None else [])
    )
    ratio = max(1.0, sensor.ratio / math.exp(found.mask.log_gains[0]))
    offset = _alike(np.add(sensor.black_offset, found.gap * (2**16 - 1)), 0)
    return replace(sensor, ratio=ratio, black_offset=offset), found.level_error


def _fit_noise(
    blocks: Blocks, sensor: DualISO, border: Border | None, patches: int
) -> dict[str, Any]:
    """Shot noise scales with the gain, and the high ISO has at least the low one's read noise."""
    spectra = PatchSpectra(blocks, patches)
    if not spectra.usable:
        return {}
    top, gain = 2**16 - 1, spectra.take(blocks.mask)
    high = (gain > 1).double()
    known = (sensor.read_noise[0] ** 2 * (1 - high) + sensor.read_noise[1] ** 2 * high) / top**2
    shot, floor, extra = fit_noise(spectra, [spectra.signal * gain, high * 0 + 1, high], known)
    measured, more = np.square(sensor.read_noise), np.array([floor, floor + extra]) * top**2
    if border:  # texture makes the picture a far worse witness
        more *= more > 3 * measured
    read = np.sqrt(measured + more).tolist()
    return {"shot_noise": (shot * top, shot * top * sensor.ratio), "read_noise": tuple(read)}
