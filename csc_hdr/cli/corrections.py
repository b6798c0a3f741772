"""Saying what self-calibration changed, as flags where there are any."""

import torch

from csc_hdr.calibration.periodic_masks import recipe_of
from csc_hdr.calibration.self_calibration import Correction
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask
from csc_hdr.cli.cameras import mask_flags


def describe(found: Correction, corrected: Capture, stated_mask: object) -> str:
    """Empty if nothing changed. `corrected` has the correction applied."""
    flags, remarks = _mask(found, stated_mask)
    if found.response:
        flags.append(f"--response {found.response.name}")
    if found.black_shift is not None:
        if black := float(corrected.black.mean()):
            flags.append(f"--black-level {black:.5g}")
        else:
            flags.append("--sensor-range {:.5g} {:.7g}".format(*corrected.sensor_range[0].tolist()))
    if found.white_level:
        flags.append(f"--white-level {found.white_level:.5g}")
    if found.noise:
        flags.append("--noise {:.3g} {:.3g}".format(*found.noise))
    if found.psf is not None:
        flags.append(f"--psf gaussian:{found.psf:g}" if found.psf else "--psf none")
    if found.stuck is not None:
        count = len(found.stuck[:, 1:].unique(dim=0))
        remarks.append(f"{count:,} stuck pixel{'s' * (count != 1)}")
    return "; ".join(filter(None, [" ".join(flags), *remarks]))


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
    return flags, remarks
