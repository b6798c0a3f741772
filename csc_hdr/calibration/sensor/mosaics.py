"""The steps that find whether a capture has a mosaic, and whether it is the stated one."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.diagnostics import NO_MOSAIC, OTHER_MOSAIC
from csc_hdr.calibration.estimate import Estimate
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.held_out import BY_FAR, lowest_candidate
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.exposure.steps import (
    ROUGH_TRIPLETS,
    find_tile,
    fit_exposures,
    note_two_gains,
)
from csc_hdr.calibration.exposure.tiles import TooLittleShown, has_an_uncoded_colour, likely_tiles
from csc_hdr.camera.colour_array import ColourArray, colour_period, named
from csc_hdr.camera.masks import LARGEST_TILE
from csc_hdr.core.tensors import repeat_to

_TRIPLETS, _USUAL_IMBALANCE = 60000, 0.05
_ODD_SHIFTS = ((1, 0), (3, 0), (0, 1), (0, 3), (1, 1), (1, 3))  # into a Quad Bayer group
_PERIODS = (2, 4, 6, 8)  # of the usual arrays
_LEAST_PAIRS, _LEAST_SNR = 40, 4
_MUCH_ALIKE, _COLOURFUL_SHARE = 0.75, 0.2
_SAME_GREEN, _MOST_CAST = 0.08, 6.0


def require_a_mosaic(estimate: Estimate) -> Estimate:
    """Ask for the mosaic of one channel that shows one, or whose mask may be one."""
    if estimate.stated.shape[1] != 1 or not estimate.scope.must_find("cfa"):
        return estimate
    tile = estimate.found.tile
    if tile is None and not estimate.fit(ROUGH_TRIPLETS).follows_the_mask(estimate.fitted):
        return estimate  # a wrong mask leaves a pattern too
    if _repeats_in_colour(estimate.judged) or (tile is not None and may_be_a_cast(tile)):
        return estimate.unexplained(NO_MOSAIC)
    return estimate


def _repeats_in_colour(blocks: Blocks) -> bool:
    """Return whether, with the mask undone, pixels a period apart are more alike than nearer ones.

    In a grey picture, of a scene or of noise, they never are.
    """
    usable = blocks.unclipped & (blocks.light**2 > _LEAST_SNR**2 * blocks.light_variance)
    level = np.where(usable, np.log(np.abs(blocks.light) + 1e-12), np.nan)[:, 0]
    shown, judged = np.zeros((2, len(level)), bool)
    for lines in (level, level.swapaxes(1, 2)):
        for period in (period for period in _PERIODS if 2 * period < lines.shape[2]):
            near, far = (_mean_step(lines, lag) for lag in (period // 2, period))
            judged |= np.isfinite(near + far)
            shown |= far + 0.005 < _MUCH_ALIKE * near
    return bool(shown.sum() > _COLOURFUL_SHARE * judged.sum())


def _mean_step(lines: np.ndarray, lag: int) -> np.ndarray:
    """Return each block's mean step between pixels so far apart; NaN if it has too few."""
    steps = np.abs(lines[..., lag:] - lines[..., :-lag])
    count = np.isfinite(steps).sum((1, 2))
    return np.where(count >= _LEAST_PAIRS, np.nansum(steps, (1, 2)) / count.clip(1), np.nan)


def may_be_a_cast(tile: Tensor) -> bool:
    """Return whether a (H, W) mask or tile may be a Bayer pattern under light of one colour."""
    sides = (np.lcm(side, 12) if side <= LARGEST_TILE else side // 12 * 12 for side in tile.shape)
    stops = repeat_to(tile, *sides).log()
    stops = stops.masked_fill(stops.isinf(), torch.nan)
    for group in (1, 2, 3):
        cell = stops.unflatten(1, (-1, 2, group)).unflatten(0, (-1, 2, group)).nanmean((0, 2, 3, 5))
        greens = min(abs(cell[0, 0] - cell[1, 1]), abs(cell[0, 1] - cell[1, 0]))
        if greens < _SAME_GREEN and 2 * _SAME_GREEN < cell.max() - cell.min() < np.log(_MOST_CAST):
            return True
    return False


def choose_mosaic(estimate: Estimate) -> Estimate:
    """Choose the mosaic that fits. Later steps use it, even if the stated one is kept."""
    stated = estimate.stated.capture.cfa
    if estimate.stated.shape[1] != 1 or not estimate.looks_at("cfa"):
        return estimate
    if stated and stated.distance_to_red is None:  # only these have rivals that are often meant
        return estimate
    scope, others = estimate.scope, (_under(estimate, n) for n in _other_mosaics(stated))
    others = (c for c in others if not has_an_uncoded_colour(c.found.tile, c.found.cfa))
    candidates = [(c, h) for c in others if (h := _handicap(c, estimate)) is not None]
    if not candidates:
        return estimate
    blocks, handicaps = [c.judged for c, _ in candidates], [h for _, h in candidates]
    best = lowest_candidate(estimate.judged, blocks, handicaps)
    if best is None:
        return estimate
    winner = candidates[best][0]
    found = winner.found.cfa
    winner = fit_exposures(note_two_gains(find_tile(winner)))
    if scope.raw and stated and found == stated.in_groups(2) and "cfa" not in scope.fixed:
        return winner
    return winner.noting(OTHER_MOSAIC._replace(mosaic=found))


def _handicap(candidate: Estimate, estimate: Estimate) -> float | None:
    """Return the share to add to another mosaic's held-out error; None if it is ruled out."""
    own, stated = (colour_period(one.nominal.capture.cfa) for one in (candidate, estimate))
    if stated == 1:  # any mosaic predicts a grey scene a little better than none
        return 2 * BY_FAR
    # Fine lines can predict better under a wrong mosaic, but its two greens then disagree.
    after, before = (_green_imbalance(one.judged) for one in (candidate, estimate))
    if own > stated:  # a finer one has the same advantage over the true one
        return -BY_FAR / 2 if after < 2 * _USUAL_IMBALANCE else 0.0
    if after > before:
        return None
    if own < stated:
        return BY_FAR
    if 3 * after + _USUAL_IMBALANCE < before:
        return -BY_FAR
    return -BY_FAR / 2 if 2 * after + _USUAL_IMBALANCE / 2 < before else 0.0


def _green_imbalance(blocks: Blocks) -> float:
    """Return by what share the greens of red rows and of blue rows differ, in the mean block."""
    triplets = Triplets.random(blocks, _TRIPLETS).among(blocks.unclipped & (blocks.colour == 1))
    in_red_rows = np.broadcast_to((blocks.colour == 0).any(3, keepdims=True), blocks.shape)
    effect, block = triplets.difference(in_red_rows), triplets.index[0] // blocks.code[0].size
    level = np.abs(triplets.take(blocks.light)).mean(0) + 1e-9
    total = np.bincount(block, effect * triplets.difference(blocks.light) / level)
    return float(np.abs(total).sum() / (effect @ effect + 1e-9))


def _under(estimate: Estimate, cfa: ColourArray) -> Estimate:
    """Return the estimate with another mosaic, and search again for a tile or a missing black."""
    candidate, tile = estimate.with_(cfa=cfa), estimate.found.tile
    if tile is not None:
        same = cfa.period == colour_period(estimate.stated.capture.cfa)
        period = tuple(tile.shape) * (same and tile.numel() > 1)
        with suppress(TooLittleShown):
            for own in likely_tiles(candidate.corrected, candidate.highest_reading, period)[-1:]:
                return candidate.with_(tile=own).with_exposures_as_stated(estimate.fitted.black)
    elif estimate.corrected.lacks_black and estimate.looks_at("black_level"):
        return candidate.with_exposures(candidate.fit(ROUGH_TRIPLETS).clear_changes(["black"]))
    return candidate


def _other_mosaics(stated: ColourArray | None) -> list[ColourArray]:
    """List the other mosaics, but for swaps of red and blue, which no picture can tell apart."""
    order = named("RGGB" if stated is None else str(stated).removeprefix("quad-")[:4])
    arrays = [one.in_groups(side) for side in (1, 2) for one in (order, order.shifted(0, 1))]
    if stated and stated.is_quad_bayer:
        arrays += [order.in_groups(2).shifted(*at) for at in _ODD_SHIFTS]
    return [array for array in arrays if array != stated]
