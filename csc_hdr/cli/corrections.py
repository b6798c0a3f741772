"""Saying what self-calibration changed, as flags where there are any."""

from typing import Any

import numpy as np
import torch

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.doubts import MOTION, Doubt
from csc_hdr.calibration.exposure.periodic_masks import recipe_of
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.masks import Mask
from csc_hdr.io.camera_texts import mask_flags

_REMEDIES = {
    "calibration": "check --mask, --black-level and --response, or give a --calibration",
    "mask": "check --mask, or try --mask auto",
    "mask_or_black": "check --mask, or try --mask auto, and give --black-level",
    "mask_or_response": "check --mask and --response",
    "black_level": "give --black-level",
    "response": "give the camera's own table with --response",
    "inverse_response": "a table of the exposure at each value is given as --response inverse:FILE",
    "bayer": "give one of those with --bayer",
    "coded_by": "give --coded-by time",
}


def advice(doubt: Doubt) -> str:
    return f"{doubt.finding}; {_REMEDIES[doubt.remedy]}" if doubt.remedy else doubt.finding


def describe(found: Correction, corrected: Capture, stated_mask: object) -> str:
    """Empty if nothing changed. `corrected` has the correction applied."""
    flags, remarks = ([], []) if found.by_gain else _mask(found, stated_mask)
    flags += [] if found.by_gain else _levels(found, corrected)
    if found.coded_by:
        flags.append(f"--coded-by {found.coded_by}")
        remarks.append(MOTION.finding)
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
        flags.append("--noise {:.3g} {:.3g}".format(*found.noise))
    if found.psf is not None:
        flags.append(f"--psf gaussian:{found.psf:g}" if found.psf else "--psf none")
    return flags


def _mask(found: Correction, stated: object) -> tuple[list[str], list[str]]:
    def refined(levels: torch.Tensor) -> torch.Tensor:
        return found.mask.true_levels(levels) if found.mask else levels

    flags, remarks = [], []
    if found.cell is not None:
        cell = refined(found.cell)
        if recipe := recipe_of(cell):
            flags.append(mask_flags(recipe))
        else:
            rows = (",".join(f"{level:.5g}" for level in row) for row in cell.tolist())
            remarks.append(f"the mask repeats {' / '.join(rows)}")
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


def dual_iso_flags(sensor: DualISO) -> str:
    """The flags that would reproduce an estimate."""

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
