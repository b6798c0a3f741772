"""Saying what self-calibration found, as the settings that would state it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import MOTION
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask, recipe_of
from csc_hdr.core.errors import setting
from csc_hdr.io.camera_texts import mask_settings, mask_text
from csc_hdr.raw.dual_iso import DualISO
from csc_hdr.raw.reader import CaptureReader
from csc_hdr.raw.shots import RawShot

# The shares from which it matters: a lamp is small, and shadows hide their faults.
_CLIPPING = {"too bright": 0.001, "too dark": 0.01}


def findings_of(shot: RawShot, reader: CaptureReader) -> dict[str, str]:
    """Return sentences, each under a key that frames with the same finding share."""
    found, sensor, lines = shot.correction, reader.options.sensor, {}
    if change := describe(found, shot.capture, sensor.stated.get("mask", Mask())):
        lines[change.split(";")[0]] = f"self-calibration: {change}"
    if shot.sensor and (found.by_gain or reader.options.dual_iso):
        lines[str(shot.sensor.ratio)] = f"dual ISO: {dual_iso_settings(shot.sensor)}"
    if shot.light and shot.light != reader.options.illuminant:
        line = f"estimated white balance: {setting('white_balance', shot.light)}"
        lines[line] = line
    if found.is_unmasked:
        line = f'{shot.source}: has no pattern of exposures, and is developed as with `mask="none"`'
        lines[line] = line
    return lines


def layout_of(path: Path, reader: CaptureReader) -> dict[str, str]:
    """Describe the layout of a dump or a clip, in the form that `findings_of` gives."""
    if clip := reader.clip_at(path):
        rate = f" at {float(clip.frame_rate):g} a second" if clip.frame_rate else ""
        size = f"{clip.width}×{clip.height} and {clip.bits} bits"
        line = f"{path}: {len(clip.numbers):,} frames of {size}{rate}"
    elif not reader.is_raw(path) and (dump := reader.files.dump_in(path)):
        line = f"layout: {dump[0].settings}; {dump[1]:,} frame{'s' * (dump[1] > 1)} in a file"
    else:
        return {}
    return {line: line}


def clipping_line(shares: Sequence[Sequence[float]]) -> dict[str, str]:
    """Say how much of some frames is too bright, and too dark, for every exposure."""
    worst = [max(column) for column in zip(*shares, strict=True)]
    parts = [
        f"{'up to ' * (len(shares) > 1)}{share:.1%} of the picture is {fault}"
        for (fault, least), share in zip(_CLIPPING.items(), worst, strict=False)
        if share >= least
    ]
    where = 'there the result is a guess (see preview `view="clipping"`)'
    line = f"clipped at every exposure: {', and '.join(parts)}; {where}"
    return {line: line} if parts else {}


def describe(found: Correction, corrected: Capture, stated_mask: object) -> str:
    """Word a correction as settings and remarks. `corrected` is the capture with it applied."""
    settings, remarks = ([], []) if found.by_gain else _mask(found, stated_mask)
    settings += [] if found.by_gain else _levels(found, corrected)
    if found.coded_by:
        settings.append(setting("coded_by", found.coded_by))
        remarks.append(MOTION.finding)
    if found.site_gains is not None:
        spread = float(found.site_gains.max() / found.site_gains.min()) - 1
        remarks.append(f"sites of one exposure differ by up to {spread:.1%}")
    if found.column_gains is not None:
        spread = float(found.column_gains.max() / found.column_gains.min()) - 1
        remarks.append(f"gains that repeat every eight columns differ by up to {spread:.1%}")
    remarks += [f"banding of {('rows', 'columns')[axis - 2]}" for axis in found.banded]
    for name, places in (("focus", found.focus), ("stuck", found.stuck)):
        if places is not None:
            count = len((places[:, 1] << 32 | places[:, 2]).unique())
            remarks.append(f"{count:,} {name} pixel{'s' * (count != 1)}")
    return "; ".join(filter(None, [" ".join(settings), *remarks]))


def _levels(found: Correction, corrected: Capture) -> list[str]:
    settings = [setting("bayer", str(found.cfa))] if found.cfa else []
    if found.response:
        settings.append(setting("response", found.response.name))
    if found.black_shift is not None:
        if black := float(corrected.black.mean()):
            settings.append(f"`black_level={black:.5g}`")
        else:
            settings.append(
                "`sensor_range=({:.5g}, {:.7g})`".format(*corrected.sensor_range[0].tolist())
            )
    if found.white_level:
        settings.append(f"`white_level={found.white_level:.5g}`")
    if found.noise is not None:
        noise = (float(level.mean()) for level in (corrected.shot_noise, corrected.read_noise))
        settings.append("`noise=({:.3g}, {:.3g})`".format(*noise))
    if found.psf is not None:
        settings.append(setting("psf", f"gaussian:{found.psf:g}" if found.psf else "none"))
    return settings


def _mask(found: Correction, stated: object) -> tuple[list[str], list[str]]:
    def refined(levels: torch.Tensor) -> torch.Tensor:
        return found.mask.true_levels(levels) if found.mask else levels

    settings, remarks = [], []
    if found.tile is not None and not found.is_unmasked:
        tile = refined(found.tile)
        if recipe := recipe_of(tile):
            settings.append(mask_settings(recipe))
        else:
            rows = (",".join(f"{level:.5g}" for level in row) for row in tile.tolist())
            remarks.append(f"the mask repeats {' / '.join(rows)}{_shifted_name(tile)}")
    elif found.mask and found.mask.log_gains.any():
        if isinstance(stated, Mask) and stated.levels:
            levels = tuple(refined(torch.tensor(stated.levels)).tolist())
            settings.append(mask_settings(Mask(stated.kind, levels, stated.block, stated.seed)))
        else:
            nominal = torch.from_numpy(found.mask.knots)
            pairs = zip(nominal.tolist(), refined(nominal).tolist(), strict=True)
            remarks.append("mask levels " + ", ".join(f"{a:.4g} → {b:.4g}" for a, b in pairs))
    if found.mask and found.mask.blur.any():
        remarks.append(f"{found.mask.spill:.1%} of the mask is blurred into its neighbours")
    if found.mask and found.mask.placement.any():
        down, across, turn, scale = found.mask.placement
        remarks.append(f"the mask lies {down:.2f} pixels lower and {across:.2f} to the right")
        if turn or scale:
            remarks[-1] += (
                f", and its turn and scale move the corners by {np.hypot(turn, scale):.2f}"
            )
    return settings, remarks


def _shifted_name(tile: torch.Tensor) -> str:
    for rows, columns in np.ndindex(*tile.shape):
        if recipe := recipe_of(tile.roll((-rows, -columns), (0, 1))):
            name = mask_text(recipe)
            return f", which is {name} from row {rows} and column {columns} on"
    return ""


def dual_iso_settings(sensor: DualISO) -> str:
    """Return the settings that would reproduce an estimate."""

    def text(levels: Any) -> str:
        """Word one number, or several that belong together, with no space between them."""
        numbers = [f"{round(number, 4):g}" for number in np.ravel(levels).tolist()]
        return numbers[0] if len(numbers) == 1 else f"({','.join(numbers)})"

    words = []
    for name, value in vars(sensor).items():
        is_a_pair = name in ("white", "shot_noise", "read_noise")
        own = f"({', '.join(map(text, value))})" if is_a_pair else text(value)
        words.append(f"`iso_{name}={own}`")
    return " ".join(words)
