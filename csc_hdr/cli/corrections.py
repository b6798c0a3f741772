"""Saying what self-calibration changed, as flags where there are any."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import MOTION, Diagnostic
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.masks import Mask, recipe_of
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.evaluation.result_check import ResultCheck
from csc_hdr.io.camera_texts import mask_flags
from csc_hdr.raw.reader import CaptureReader, Shot


def findings_of(shot: Shot, reader: CaptureReader) -> dict[str, str]:
    """Return lines to print, each under a key that frames with the same finding share."""
    found, lines = shot.correction, {}
    if change := describe(found, shot.capture, reader.camera.get("mask", Mask())):
        lines[change.split(";")[0]] = f"self-calibration: {change}"
    if shot.sensor and (found.by_gain or reader.sensor.dual_iso):
        lines[str(shot.sensor.ratio)] = f"dual ISO: {dual_iso_flags(shot.sensor)}"
    if shot.is_ordinary:
        source = shot.name.partition(", frame ")[0]
        lines[source] = (
            f"{source}: has no pattern of exposures, and is developed as with --mask none"
        )
    return lines


def layout_of(path: Path, reader: CaptureReader) -> dict[str, str]:
    """Describe the layout of a dump or a clip, in the form that `findings_of` gives."""
    line = ""
    if clip := reader.clip_at(path):
        rate = f" at {float(clip.frame_rate):g} a second" if clip.frame_rate else ""
        size = f"{clip.width}×{clip.height} and {clip.bits} bits"
        line = f"{path}: {len(clip.numbers):,} frames of {size}{rate}"
    elif not reader.is_raw(path) and (dump := reader.files.dump_in(path)):
        line = f"layout: {dump[0].flags}; {dump[1]:,} frame{'s' * (dump[1] > 1)} in a file"
    return {line: line}


def warn_of(name: str, diagnostics: Iterable[Diagnostic], strict: bool = False) -> None:
    for diagnostic in diagnostics:
        message = f"{name}: {diagnostic.worded(for_the_command=True)}"
        if strict:
            raise InputError(message)
        warnings.warn(message, InputWarning, stacklevel=1)


def faults_of(shot: Shot, check: ResultCheck) -> list[Diagnostic]:
    """List a frame's diagnostics. A failed result names the calibration's first fault as cause."""
    if check.diagnostic is None or not shot.causes:
        return [*filter(None, [check.diagnostic]), *shot.diagnostics]
    symptom, cause = check.diagnostic.finding.split(";")[0], shot.causes[0]
    others = (one for one in shot.diagnostics if one != cause)
    return [cause._replace(finding=f"{cause.finding} ({symptom})"), *others]


def describe(found: Correction, corrected: Capture, stated_mask: object) -> str:
    """Word a correction as flags and remarks. `corrected` is the capture with it applied."""
    flags, remarks = ([], []) if found.by_gain else _mask(found, stated_mask)
    flags += [] if found.by_gain else _levels(found, corrected)
    if found.coded_by:
        flags.append(f"--coded-by {found.coded_by}")
        remarks.append(MOTION.finding)
    if found.site_gains is not None:
        spread = float(found.site_gains.max() / found.site_gains.min()) - 1
        remarks.append(f"sites of one exposure differ by up to {spread:.1%}")
    remarks += [f"banding of {('rows', 'columns')[axis - 2]}" for axis in found.banded]
    for name, places in (("focus", found.focus), ("stuck", found.stuck)):
        if places is not None:
            count = len((places[:, 1] << 32 | places[:, 2]).unique())
            remarks.append(f"{count:,} {name} pixel{'s' * (count != 1)}")
    return "; ".join(filter(None, [" ".join(flags), *remarks]))


def _levels(found: Correction, corrected: Capture) -> list[str]:
    flags = [f"--bayer {found.bayer}"] if found.bayer else []
    if found.response:
        flags.append(f"--response {found.response.name}")
    if found.black_shift is not None:
        if black := float(corrected.black.mean()):
            flags.append(f"--black-level {black:.5g}")
        else:
            flags.append("--sensor-range {:.5g} {:.7g}".format(*corrected.sensor_range[0].tolist()))
    if found.white_level:
        flags.append(f"--white-level {found.white_level:.5g}")
    if found.noise is not None:
        noise = (float(level.mean()) for level in (corrected.shot_noise, corrected.read_noise))
        flags.append("--noise {:.3g} {:.3g}".format(*noise))
    if found.psf is not None:
        flags.append(f"--psf gaussian:{found.psf:g}" if found.psf else "--psf none")
    return flags


def _mask(found: Correction, stated: object) -> tuple[list[str], list[str]]:
    def refined(levels: torch.Tensor) -> torch.Tensor:
        return found.mask.true_levels(levels) if found.mask else levels

    flags, remarks = [], []
    if found.tile is not None:
        tile = refined(found.tile)
        if recipe := recipe_of(tile):
            flags.append(mask_flags(recipe))
        else:
            rows = (",".join(f"{level:.5g}" for level in row) for row in tile.tolist())
            remarks.append(f"the mask repeats {' / '.join(rows)}{_shifted_name(tile)}")
    elif found.mask and found.mask.log_gains.any():
        if isinstance(stated, Mask) and stated.levels:
            levels = tuple(refined(torch.tensor(stated.levels)).tolist())
            flags.append(mask_flags(Mask(stated.kind, levels, stated.block, stated.seed)))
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
    return flags, remarks


def _shifted_name(tile: torch.Tensor) -> str:
    for rows, columns in np.ndindex(*tile.shape):
        if recipe := recipe_of(tile.roll((-rows, -columns), (0, 1))):
            name = mask_flags(recipe).removeprefix("--mask ")
            return f", which is {name} from row {rows} and column {columns} on"
    return ""


def dual_iso_flags(sensor: DualISO) -> str:
    """Return the flags that would reproduce an estimate."""

    def text(levels: Any) -> str:
        return ",".join(f"{round(number, 4):g}" for number in np.ravel(levels).tolist())

    flags = []
    for name, value in vars(sensor).items():
        pair = name in ("white", "shot_noise", "read_noise")
        words = " ".join(map(text, value)) if pair else text(value)
        # Only so does a parser take a list that starts with a minus for a value.
        joint = "=" if words.startswith("-") and "," in words else " "
        flags.append(f"--iso-{name.replace('_', '-')}{joint}{words}")
    return " ".join(flags)
