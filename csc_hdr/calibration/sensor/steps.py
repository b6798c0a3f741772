"""The steps that find the mosaic, the converter's rounding, the white level, noise and the PSF."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from csc_hdr.calibration.diagnostics import OTHER_MOSAIC
from csc_hdr.calibration.estimate import Estimate
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.held_out import BY_FAR, lowest_candidate, predicts_better
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.exposure.steps import (
    ROUGH_TRIPLETS,
    find_tile,
    fit_exposures,
    note_two_gains,
)
from csc_hdr.calibration.exposure.tiles import TooLittleShown, has_an_uncoded_colour, likely_tiles
from csc_hdr.calibration.sensor.noise import contradicting_noise, noise_by_gain
from csc_hdr.calibration.sensor.sharpness import narrower_psf
from csc_hdr.calibration.sensor.white_level import lower_white, white_by_field
from csc_hdr.camera.mosaic import colour_period, shift_pattern

_TRIPLETS, _USUAL_IMBALANCE = 60000, 0.05
_ODD_SHIFTS = ((1, 0), (3, 0), (0, 1), (0, 3), (1, 1), (1, 3))  # into a Quad Bayer group


def choose_mosaic(estimate: Estimate) -> Estimate:
    """Choose the mosaic that fits. Later steps use it, even if the stated one is kept."""
    stated = estimate.stated.capture.bayer
    if estimate.stated.shape[1] != 1 or not estimate.looks_at("bayer"):
        return estimate
    statement, others = estimate.statement, (_under(estimate, n) for n in _other_mosaics(stated))
    others = (c for c in others if not has_an_uncoded_colour(c.found.tile, c.found.bayer))
    candidates = [(c, h) for c in others if (h := _handicap(c, estimate)) is not None]
    if not candidates:
        return estimate
    blocks, handicaps = [c.judged for c, _ in candidates], [h for _, h in candidates]
    best = lowest_candidate(estimate.judged, blocks, handicaps)
    if best is None:
        return estimate
    winner = candidates[best][0]
    found = winner.found.bayer
    winner = fit_exposures(note_two_gains(find_tile(winner)))
    if statement.raw and found == f"quad-{stated}" and "bayer" not in statement.fixed:
        return winner
    return winner.noting(OTHER_MOSAIC._replace(mosaic=found))


def _handicap(candidate: Estimate, estimate: Estimate) -> float | None:
    """Return the share to add to another mosaic's held-out error; None if it is ruled out."""
    own, stated = (colour_period(one.nominal.capture.bayer) for one in (candidate, estimate))
    if own != stated:
        # A finer mosaic, or any at all, predicts a grey scene a little better than the true one.
        return BY_FAR * (2 if stated == 1 else own < stated)
    # Fine lines can predict better under a shifted mosaic, but its two greens then disagree.
    after, before = (_green_imbalance(one.judged) for one in (candidate, estimate))
    return None if after > before else -BY_FAR * (3 * after + _USUAL_IMBALANCE < before)


def _green_imbalance(blocks: Blocks) -> float:
    """Return by what share the greens of red rows and of blue rows differ, in the mean block."""
    triplets = Triplets.random(blocks, _TRIPLETS).among(blocks.unclipped & (blocks.colour == 1))
    in_red_rows = np.broadcast_to((blocks.colour == 0).any(3, keepdims=True), blocks.shape)
    effect, block = triplets.difference(in_red_rows), triplets.index[0] // blocks.code[0].size
    level = np.abs(triplets.take(blocks.light)).mean(0) + 1e-9
    total = np.bincount(block, effect * triplets.difference(blocks.light) / level)
    return float(np.abs(total).sum() / (effect @ effect + 1e-9))


def _under(estimate: Estimate, name: str) -> Estimate:
    """Return the estimate with another mosaic, and search again for a tile or a missing black."""
    candidate, tile = estimate.with_(bayer=name), estimate.found.tile
    if tile is not None:
        same = colour_period(name) == colour_period(estimate.stated.capture.bayer)
        period = tuple(tile.shape) * (same and tile.numel() > 1)
        with suppress(TooLittleShown):
            for own in likely_tiles(candidate.corrected, candidate.highest_reading, period)[-1:]:
                return candidate.with_(tile=own).with_exposures_as_stated(estimate.fitted.black)
    elif estimate.corrected.lacks_black and estimate.looks_at("black_level"):
        return candidate.with_exposures(candidate.fit(ROUGH_TRIPLETS).clear_changes(["black"]))
    return candidate


def _other_mosaics(stated: str | None) -> list[str]:
    """List the other mosaics, but for swaps of red and blue, which no picture can tell apart."""
    order = "RGGB" if stated is None else stated.removeprefix("quad-")[:4]
    names = [kind + name for kind in ("", "quad-") for name in (order, shift_pattern(order, 0, 1))]
    if colour_period(stated) == 4:
        names += [shift_pattern(f"quad-{order}", *at) for at in _ODD_SHIFTS]
    return [name for name in names if name != stated]


def choose_rounding(estimate: Estimate) -> Estimate:
    """Choose whether a converter with no pedestal rounds or truncates: is code 0 under ½, or 1?"""
    blocks, exposures = estimate.nominal, estimate.fitted
    half_code = blocks.capture.half_code
    at_zero = blocks.lacks_black and abs(exposures.black) < 2 * half_code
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
    if estimate.found.by_gain and estimate.statement.may_change("white_level"):
        return fit_exposures(estimate.with_(white_level=white_by_field(estimate.corrected)))
    return estimate.with_(white_level=lower_white(estimate.corrected))


def find_noise(estimate: Estimate) -> Estimate:
    if not estimate.looks_at("noise"):
        return estimate
    stated, has_border = estimate.with_(noise=None), estimate.statement.has_border
    by_gain = estimate.found.by_gain and estimate.statement.may_change("noise")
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
