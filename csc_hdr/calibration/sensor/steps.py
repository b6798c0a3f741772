"""The steps that find the converter's rounding, the white level, noise and the PSF."""

from dataclasses import replace

import numpy as np

from csc_hdr.calibration.estimate import Estimate
from csc_hdr.calibration.evidence.held_out import predicts_better
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.calibration.exposure.steps import (
    ROUGH_TRIPLETS,
    fit_exposures,
)
from csc_hdr.calibration.sensor.noise import contradicting_noise, noise_by_gain
from csc_hdr.calibration.sensor.sharpness import narrower_psf
from csc_hdr.calibration.sensor.white_level import lower_white, white_by_field


def choose_rounding(estimate: Estimate) -> Estimate:
    """Choose whether a converter with no pedestal rounds or truncates: is code 0 under ½, or 1?"""
    blocks, exposures = estimate.nominal, estimate.fitted
    half_code = blocks.capture.half_code
    at_zero = blocks.lacks_black and abs(exposures.black) < 2 * half_code
    at_zero &= not estimate.scope.mask_adapts
    if not (at_zero and estimate.looks_at("black_level") and (blocks.code == 0).any()):
        return estimate
    fit, rest = estimate.fit(ROUGH_TRIPLETS), exposures.changed - {"black"}
    rounds, truncates = (
        fit.refined(replace(exposures, black=black, changed=rest)) for black in (0.0, -half_code)
    )
    truncates = replace(truncates, changed=rest | {"black"})
    by_fit = (truncates, rounds) if exposures.black < -half_code / 2 else (rounds, truncates)
    own, other = (
        estimate.with_exposures(replace(one, level_error=exposures.level_error)) for one in by_fit
    )
    return other if predicts_better(other.judged, own.judged) else own


def find_white(estimate: Estimate) -> Estimate:
    estimate = replace(estimate, ceiling=1.0)
    if not estimate.looks_at("white_level"):
        return estimate
    if estimate.found.by_gain and estimate.scope.may_change("white_level"):
        return fit_exposures(estimate.with_(white_level=white_by_field(estimate.corrected)))
    return estimate.with_(white_level=lower_white(estimate.corrected, estimate.scope))


def find_noise(estimate: Estimate) -> Estimate:
    if not estimate.looks_at("noise"):
        return estimate
    stated, has_border = estimate.with_(noise=None), estimate.scope.has_border
    by_gain = estimate.found.by_gain and estimate.scope.may_change("noise")
    fit = noise_by_gain if by_gain else contradicting_noise
    if (noise := fit(PatchSpectra(stated.corrected), has_border)) is None:
        return stated
    # Texture that is as fine as noise passes for it, and is then smoothed away.
    estimate = stated.with_(noise=noise)
    for times in (2, 4, 8):
        less = (noise[0] / times**2, noise[1] / times)
        quieter = stated.with_(noise=np.array(less) if by_gain else less)
        if not predicts_better(quieter.judged, estimate.judged):
            break
        estimate = quieter
    return estimate


def narrow_psf(estimate: Estimate) -> Estimate:
    if not estimate.looks_at("psf"):
        return estimate
    return estimate.with_(psf=narrower_psf(estimate.corrected))
