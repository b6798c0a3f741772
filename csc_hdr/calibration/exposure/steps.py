"""The steps that find the mask, its levels and its place, and the black level."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from csc_hdr.calibration.diagnostics import (
    NO_BLACK,
    UNCODED_COLOUR,
    UNRELATED_MASK,
    UNSTATED_MASK,
    Diagnostic,
    Severity,
)
from csc_hdr.calibration.estimate import Estimate
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.held_out import BY_FAR, SLIGHTLY, best_candidate, predicts_better
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.calibration.exposure.placement import SIMILARITY, Design, best_anchor, search
from csc_hdr.calibration.exposure.site_gains import fit_site_gains
from csc_hdr.calibration.exposure.tiles import (
    LONGEST_PERIOD,
    NoPattern,
    TooLittleShown,
    has_an_uncoded_colour,
    likely_tiles,
)
from csc_hdr.calibration.sensor.noise import (
    contradicting_noise,
    is_grainy,
    scatters_as_under_a_mask,
)
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.row_pairs import row_pair_phase
from csc_hdr.core.tensors import repeat_to

ROUGH_TRIPLETS, _TRIPLETS, _MOST_TRIPLETS = 4000, 16000, 200000
_FINE_ENOUGH, _MOST_LEVEL_ERROR, _MOST_BLACK_ERROR = 0.003, 0.1, 0.01
_ROW_PAIRS = [torch.tensor([[1], [1], [1 / 8], [1 / 8]]).roll(rows, 0) for rows in range(4)]
_LARGEST_GAP, _CLEAR_BLACK = 13 / 2**14, 2.5  # of full scale; and in standard errors
_FLOAT_ZERO, _MOST_DEAD = 1e-6, 0.002
_FAR_OFF = 0.3  # the log of a level's error, past which the mask is hardly the stated one


def find_tile(estimate: Estimate) -> Estimate:
    """Find the mask's tile. Search again once the black level is known, which biases it."""
    if "mask" not in estimate.scope.unknown:
        return estimate
    best = replace(estimate, exposures=None, design=None).with_(tile=torch.ones(1, 1), mask=None)
    best = best.with_(black_shift=None, black_gap=0.0)
    bare = blocks = best.nominal
    for _ in range(1 + bare.lacks_black):
        tiles = likely_tiles(blocks, best.highest_reading)
        is_bayer = estimate.scope.raw and colour_period(bare.capture.cfa) == 2
        if is_bayer and all(row_pair_phase(tile) is None for tile in tiles):
            tiles = [*_ROW_PAIRS, *tiles]  # where the high gain is clipped, no ratio shows it
        tiles = [tile for tile in tiles if _layout(tile) != _layout(best.found.tile)]
        candidates = [_with_tile(best, tile) for tile in tiles]
        winner = best_candidate(best.judged, (candidate.judged for candidate in candidates))
        if winner is None and candidates and best.found.tile.numel() == 1:  # type: ignore[union-attr]
            # In the dark, the right mask predicts better only if the noise is known too.
            noise = contradicting_noise(PatchSpectra(candidates[-1].corrected), False)
            stated, *others = (one.with_(noise=noise).judged for one in (best, *candidates))
            winner = best_candidate(stated, others)
        if winner is None:
            break
        best = candidates[winner]
        blocks = bare.with_(bare.capture.with_(black=best.corrected.capture.black))
    return best


def _layout(tile: torch.Tensor | None) -> object:
    """Describe which sites of a tile share a level, and in what order."""
    return None if tile is None else tile.unique(return_inverse=True)[1].tolist()


def _with_tile(estimate: Estimate, tile: torch.Tensor) -> Estimate:
    estimate = replace(estimate, exposures=None).with_(tile=tile)
    free = ["black"] * estimate.looks_at("black_level")
    return estimate.with_exposures(estimate.fit(ROUGH_TRIPLETS).clear_changes(free, ["levels"]))


def require_a_tile(estimate: Estimate) -> Estimate:
    """Refuse a capture with no tile, unless one block shows a tile that is slightly rotated."""
    if estimate.found.tile is None or estimate.found.tile.numel() > 1:
        return estimate
    anchor = best_anchor(estimate.stated)
    with suppress(TooLittleShown):
        near = likely_tiles(estimate.nominal[anchor : anchor + 1], estimate.highest_reading)
        for tile in () if estimate.scope.raw else near[:1]:
            if tile.numel() > 2 * LONGEST_PERIOD:  # one block cannot settle more sites
                break
            placed = find_placement(estimate.with_(tile=tile).with_exposures_as_stated(), True)
            if placed.design is not None and predicts_better(placed.judged, estimate.judged):
                return placed
    raise NoPattern


def note_two_gains(estimate: Estimate) -> Estimate:
    """Note whether a raw file's row pairs are two gains, each with its own levels and noise."""
    capture, tile = estimate.nominal.capture, estimate.found.tile
    is_bayer = colour_period(capture.cfa) == 2
    if not (estimate.scope.raw and is_bayer and capture.coded_by != "time"):
        return estimate.with_(by_gain=False)
    phase = row_pair_phase(estimate.mask[0, 0] if tile is None else tile)
    return estimate.with_(by_gain=phase is not None)


def fit_exposures(estimate: Estimate, triplets: int = ROUGH_TRIPLETS) -> Estimate:
    """Fit levels, blur and black by regression. Keep only changes that predict better."""
    scope, by_gain = estimate.scope, estimate.found.by_gain
    if scope.mask_adapts:
        return estimate.with_exposures_as_stated()
    free, always = [], ["levels"] * scope.finds_levels
    if estimate.looks_at("mask"):
        shape = ["blur", *SIMILARITY] if estimate.design else ["blur", "skew"]
        is_sharp = scope.raw or (estimate.found.tile is not None and not estimate.design)
        free += ["levels", *([] if is_sharp else shape)]
    if estimate.looks_at("black_level"):
        level = "gap" if by_gain and not scope.doubts_the_black_tag else "black"
        free.append(level)
        if by_gain and not (scope.has_border or scope.is_measured):
            always.append(level)
    fit = estimate.fit(triplets)
    proposal = estimate.with_exposures(fit.clear_changes(free, always))
    unstated = {*always, *["black"] * scope.finds_levels}
    if proposal.fitted.changed <= unstated or estimate.design:
        return proposal
    # Beside a black level that is far off, any change of the mask would predict better.
    simplest = ["black"] if proposal.fitted.changed > {"black", *always} else []
    least = estimate.with_exposures(fit.clear_changes(simplest, always))
    if simplest and "black" not in unstated:  # that change must earn its place too
        stated = estimate.with_exposures(fit.clear_changes([], always))
        least = least if predicts_better(least.judged, stated.judged, SLIGHTLY) else stated
    is_better = predicts_better(proposal.judged, least.judged, SLIGHTLY)
    return proposal if is_better else replace(least, is_unconfirmed=True)


def refine_exposures(estimate: Estimate) -> Estimate:
    """Fit again to more triplets, and to still more if that is not enough, as in a dim scene."""
    estimate = fit_exposures(estimate, _TRIPLETS)
    if not _FINE_ENOUGH < estimate.fitted.level_error < 1:
        return estimate
    return estimate.with_exposures(estimate.fit(_MOST_TRIPLETS).refined(estimate.fitted))


def split_black(estimate: Estimate) -> Estimate:
    """Keep a black tag that is not clearly wrong. Take a small error for the gains' own offset.

    No picture can tell the two apart. But such an offset is only a few counts, and any error of
    the black level shows as one that is many times as large.
    """
    exposures = estimate.fitted
    if not (estimate.found.by_gain and "black" in exposures.changed):
        return estimate
    fit, rest = estimate.fit(_TRIPLETS), exposures.changed - {"black"}
    evidence = abs(exposures.black) / fit.black_error(exposures, rest)
    levels = exposures.mask.true_levels(torch.from_numpy(exposures.mask.knots))
    gap = -exposures.black * float(levels[-1] / levels[0] - 1)
    as_tagged = replace(exposures, black=0.0, changed=rest)
    if abs(gap) <= _LARGEST_GAP and evidence > 1:  # most cameras have one
        return estimate.with_exposures(replace(as_tagged, gap=gap, changed=rest | {"gap"}))
    if evidence > _CLEAR_BLACK:
        return estimate
    return estimate.with_exposures(fit.refined(as_tagged) if rest else as_tagged)


def find_placement(estimate: Estimate, surely: bool = False) -> Estimate:
    """Find a mask that is shifted, rotated or scaled, if the stated one is in doubt."""
    scope, plain, tile = estimate.scope, estimate.fitted, estimate.found.tile
    if scope.raw or scope.mask_changes or estimate.design or not estimate.looks_at("mask"):
        return estimate
    follows = estimate.fit(ROUGH_TRIPLETS).follows_the_mask(plain)
    in_doubt = plain.changed - {"black"} or estimate.is_unconfirmed
    if follows and not (surely or scope.finds_levels or in_doubt):
        return estimate
    if tile is not None and tile.numel() == 4 and 4 in tile.shape:
        # Pairs of lines that lie a little off show as four levels.
        tile = torch.where(tile > tile.median(), 1, tile.min())
    frame = estimate.stated.frame
    design = Design.of(estimate.mask) if tile is None else Design(tile[None].numpy(), frame)
    blocks = estimate.nominal if plain.mask.flattens() else estimate.corrected
    rough = search(blocks, design, best_anchor(blocks))
    if np.abs(rough).sum() < 0.05:
        return estimate
    candidate = replace(estimate, design=design).with_(tile=tile)
    placed = candidate.fit(ROUGH_TRIPLETS, rough).clear_changes(
        ["levels", "black", "blur", *SIMILARITY]
    )
    if not placed.mask.placement.any() or placed.mask.flattens():
        return estimate
    candidate = candidate.with_exposures(placed)
    if not (follows or placed.changed & {*SIMILARITY}):  # a whole shift is the simpler account
        return estimate if predicts_better(estimate.judged, candidate.judged) else candidate
    return candidate if predicts_better(candidate.judged, estimate.judged, SLIGHTLY) else estimate


def check_the_mask_is_there(estimate: Estimate) -> Estimate:
    """End the estimate if no mask, or another tile, explains the capture better."""
    if estimate.scope.mask_adapts:
        return estimate
    exposures, masked = estimate.fitted, estimate.judged
    if not exposures.mask.flattens() and not _has_another_tile(estimate):
        bare = masked.with_(masked.capture.with_(mask=(masked.capture.mask > 0).float()))
        follows = estimate.fit(ROUGH_TRIPLETS).follows_the_mask(exposures)
        if follows or not (estimate.found.cfa or predicts_better(bare, masked)):
            return estimate
    if "mask" in estimate.scope.unknown:
        raise NoPattern
    cause = "mask_or_black" if estimate.stated.lacks_black else "mask"
    return estimate.unexplained(UNRELATED_MASK._replace(cause=cause))


def check_for_an_unstated_mask(estimate: Estimate) -> Estimate:
    """End the estimate if the mask is stated as even, and the capture shows one."""
    if len(estimate.fitted.mask.knots) > 1 or not estimate.looks_at("mask"):
        return estimate
    if scatters_as_under_a_mask(estimate.corrected) or _predicts_better_under_a_tile(estimate):
        return estimate.unexplained(UNSTATED_MASK)
    return estimate


def _has_another_tile(estimate: Estimate) -> bool:
    """Return whether another tile predicts better. A wrong mask can pass for a wrong mosaic."""
    if estimate.found.tile is not None or not (estimate.found.cfa or estimate.found.mask):
        return False
    return _predicts_better_under_a_tile(estimate)


def _predicts_better_under_a_tile(estimate: Estimate) -> bool:
    plain = replace(estimate, design=None).with_(cfa=None)
    with suppress(TooLittleShown):
        tiles = likely_tiles(plain.corrected, plain.highest_reading)
        candidates = (_with_tile(plain, tile).judged for tile in tiles)
        return best_candidate(estimate.judged, candidates, BY_FAR) is not None
    return False


def find_site_gains(estimate: Estimate) -> Estimate:
    """Fit small differences between the sites of one level, such as unequal greens."""
    if estimate.design or estimate.scope.mask_changes or not estimate.looks_at("mask"):
        return estimate
    estimate, tile = estimate.with_(site_gains=None), estimate.found.tile
    nominal = torch.from_numpy(Design.of(estimate.mask).pattern[0]) if tile is None else tile
    gains = fit_site_gains(estimate.corrected, nominal, is_rough=tile is not None)
    candidate = estimate.with_(site_gains=gains)
    if gains is None or not predicts_better(candidate.judged, estimate.judged, 3 * SLIGHTLY):
        return estimate
    if tile is None or gains.max() < DISTINCT_EXPOSURES * gains.min():
        return candidate
    # The tile has more levels than were told apart, as when a mask lies between the pixels.
    finer = repeat_to(estimate.fitted.mask.true_levels(tile), *gains.shape) * gains
    estimate = estimate.with_(tile=finer / finer.max())
    return refine_exposures(estimate.with_exposures_as_stated(estimate.fitted.black))


def check_levels_are_known(estimate: Estimate) -> Estimate:
    scope, exposures = estimate.scope, estimate.fitted
    if scope.finds_levels and exposures.level_error > _MOST_LEVEL_ERROR:
        raise TooLittleShown(
            "nearly all of one exposure is clipped or dark, so this picture "
            "cannot give the mask's levels; give `mask` with them"
        )
    if not scope.finds_levels and np.abs(exposures.mask.log_gains).max() > _FAR_OFF:
        name = estimate.nominal.capture.response.name
        finding = f"under the response {name}, the mask's levels are far from the stated ones"
        return estimate.noting(Diagnostic(finding, "mask_or_response", Severity.REMARK))
    if has_an_uncoded_colour(estimate.found.tile, estimate.nominal.capture.cfa):
        return estimate.noting(UNCODED_COLOUR)
    return estimate


def require_a_black_level(estimate: Estimate) -> Estimate:
    """Ask for an unknown black level, unless the exposures show it, or there is no pedestal.

    Under a gamma, the camera has taken the pedestal off.
    """
    blocks, exposures = estimate.nominal, estimate.fitted
    may_have_one = blocks.capture.response.kind in ("linear", "table")
    if not (estimate.scope.must_find("black_level") and may_have_one):
        return estimate
    if estimate.found.black_shift is not None or _reaches_zero(blocks):
        return estimate
    if len(exposures.mask.knots) > 1 and estimate.looks_at("mask"):
        levels = ["levels"] * estimate.scope.finds_levels
        error = estimate.fit(_TRIPLETS).black_error(exposures, levels)
        if error <= _MOST_BLACK_ERROR or not is_grainy(estimate.stated):
            return estimate
    return estimate.noting(NO_BLACK)


def _reaches_zero(blocks: Blocks) -> bool:
    """Return whether more than a few dead pixels read the lowest codes, as no pedestal allows."""
    lowest = max(3 * blocks.capture.half_code, _FLOAT_ZERO)
    return bool(np.mean(blocks.code[blocks.mask > 0] <= lowest) > _MOST_DEAD)
