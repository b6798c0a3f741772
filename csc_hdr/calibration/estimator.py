"""Finding a correction in blocks of a capture, each part with the earlier ones put right."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.doubts import FLICKER, MOTION, UNRELATED_MASK, Doubt, other_mosaic
from csc_hdr.calibration.evidence.agreement import explains_better
from csc_hdr.calibration.evidence.blocks import SIDE, Blocks
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.calibration.exposure.exposures import ExposureFit
from csc_hdr.calibration.exposure.motion import motion_in, without_motion
from csc_hdr.calibration.exposure.parameters import Exposures
from csc_hdr.calibration.exposure.periodic_masks import NoPattern, TooLittleShown, find_cell
from csc_hdr.calibration.exposure.placement import FREEDOMS, Design, best_anchor, search
from csc_hdr.calibration.sensor.mosaics import likelier_mosaic
from csc_hdr.calibration.sensor.noise import contradicting_noise, is_grainy, noise_by_gain
from csc_hdr.calibration.sensor.response_check import (
    MOST_BEND,
    bend,
    better_response,
    fits_the_inverse_better,
)
from csc_hdr.calibration.sensor.sharpness import narrower_psf
from csc_hdr.calibration.sensor.white_level import lower_white, safe_ceiling, white_by_field
from csc_hdr.camera.dual_iso import row_pair_phase
from csc_hdr.camera.mosaic import colour_period
from csc_hdr.errors import InputError

_ROUGH_TRIPLETS, _TRIPLETS, _MOST_TRIPLETS, _PATCHES = 4000, 16000, 200000, 1000
_LEAST_MISFIT = 0.3  # the log of a level's error, past which the mask is hardly the stated one
_FINE_ENOUGH, _MOST_LEVEL_ERROR, _MOST_BLACK_ERROR = 0.003, 0.1, 0.01


@dataclass(frozen=True)
class Brief:
    """What is to be found.

    Attributes:
        keep: parts that stay as stated, with a doubt if the data contradict them.
        known: parts that are not even looked at.
        find_mask: the capture's own mask says only which pixels are missing.
        raw: of a raw file. Its pattern is the sensor's own, so it is sharp and in place, and pairs
            of rows are two gains. Its mosaic may have quad colours without saying so.
    """

    keep: Collection[str] = ()
    known: Collection[str] = ()
    find_mask: bool = False
    rough_levels: bool = False  # the mask's are no more than a first guess
    raw: bool = False
    has_border: bool = False  # black and read noise were measured where no light falls


class Estimator:
    def __init__(self, blocks: Blocks, mask: Tensor, brief: Brief) -> None:
        """`mask` is that of a whole frame."""
        self.stated, self.whole_mask, self.brief, self.found = blocks, mask, brief, Correction()
        self.rough = brief.find_mask or brief.rough_levels
        self.placed: tuple[Design, np.ndarray] | None = None
        self.is_local = False  # whether the mask was found only in one block

    def run(self) -> Correction:
        found, brief = self.found, self.brief
        self._check_mosaic(knows_mask=False)
        if brief.find_mask:
            self._find_mask()
        mask = self.whole_mask[0, 0] if found.cell is None else found.cell
        found.by_gain = (
            brief.raw
            and colour_period(self.stated.capture.bayer) == 2
            and self.stated.capture.coded_by != "time"
            and row_pair_phase(mask) is not None
        )
        ceiling = safe_ceiling(self.stated)
        if not brief.find_mask and fits_the_inverse_better(self.stated, ceiling):
            finding = "the capture fits its response table better when read the other way round"
            return Correction(is_overruled=True, doubts=[Doubt(finding, "inverse_response")])
        self._fit_exposures(ceiling, first=True)
        if self._is_unrelated():
            remedy = "mask_or_black" if self.fit.blocks.lacks_black else "mask"
            doubts = found.doubts or [UNRELATED_MASK._replace(remedy=remedy)]
            return Correction(found.bayer, found.cell, is_explained=False, doubts=doubts)
        responded = self._check_response(ceiling)
        self._find_white()
        self._find_noise_and_exposures()
        self._check_levels_are_known()
        if self.stated.capture.bayer == self.mosaic:
            self._check_mosaic(knows_mask=True)
        if self._looks_at("coded_by") and not (found.by_gain and brief.has_border):
            self._check_motion()
        timed = (found.coded_by or self.stated.capture.coded_by) == "time"
        sigma = narrower_psf(self._blocks()) if self._looks_at("psf") else None
        if sigma is not None and self._may_change(
            "psf", "the capture is sharper than its PSF allows"
        ):
            found.psf = sigma
        if timed and self.stated.shape[2:] == (SIDE, SIDE):
            self._estimate_where_calm()
        if not responded and self._looks_at("response") and (doubt := self._remaining_doubt()):
            # What is amiss even where all is calm made the exposures disagree, and not motion.
            found.coded_by, found.doubts = None, [d for d in found.doubts if d != FLICKER] + [doubt]
        return found

    def _looks_at(self, part: str) -> bool:
        return part not in self.brief.known

    def _may_change(self, part: str, finding: str) -> bool:
        if part in self.brief.keep:
            name = {"psf": "PSF", "coded_by": "coding"}.get(part, part.replace("_", " "))
            self.found.doubts.append(Doubt(f"the stated {name} is kept, but by the data {finding}"))
            self.found.is_overruled |= part in ("mask", "black_level", "response")
        return part not in self.brief.keep

    def _nominal(self) -> Blocks:
        """Under the correction so far, but for the exposures."""
        found = replace(self.found, black_shift=None, black_gap=0.0)
        return self.stated.with_(found.apply_levels(self.stated.capture))

    def _blocks(self) -> Blocks:
        """Under the whole correction so far."""
        mask = self.fit.blocks_under(self.exposures).capture.mask * (self.stated.capture.mask > 0)
        return self.stated.with_(replace(self.found.apply_levels(self.stated.capture), mask=mask))

    def _check_mosaic(self, knows_mask: bool) -> None:
        """All else is estimated with the mosaic that fits, even if the result keeps the other."""
        self.mosaic = self.stated.capture.bayer
        blocks = self._blocks() if knows_mask else self.stated
        if not self._looks_at("bayer") or not (rival := likelier_mosaic(blocks, knows_mask)):
            return
        if self.brief.raw and rival == f"quad-{self.mosaic}" and "bayer" not in self.brief.keep:
            self.found.bayer = rival
        else:
            self.found.doubts.append(other_mosaic(rival))
            self.found.is_overruled = True
        self.stated = self.stated.with_(replace(self.stated.capture, bayer=rival))

    def _find_mask(self) -> None:
        try:
            self._take_cell(find_cell(self._nominal()))
        except NoPattern:
            if self.brief.raw:
                raise
            # A mask that is turned drifts out of step over the frame, but not within a block.
            anchor = best_anchor(self.stated)
            self._take_cell(find_cell(self._nominal()[anchor : anchor + 1], all_over=False))
            self.is_local = True

    def _take_cell(self, cell: Tensor) -> None:
        self.found.cell = cell
        mask = torch.from_numpy(
            Design(cell[None].numpy(), self.stated.frame).at(0, *self.stated.places)
        )
        capture = self.stated.capture
        self.stated = self.stated.with_(replace(capture, mask=mask * (capture.mask > 0)))

    def _fit_exposures(self, ceiling: float, first: bool = False, last: bool = False) -> None:
        brief, count = self.brief, _TRIPLETS if last else _ROUGH_TRIPLETS
        shape = [] if brief.raw else ["blur", *FREEDOMS] if self.placed else ["blur", "skew"]
        groups = {
            "mask": ["levels", *(shape if self.placed or not brief.find_mask else [])],
            "black_level": ["gap" if self.found.by_gain else "black"],
        }
        groups = {part: names for part, names in groups.items() if self._looks_at(part)}
        always = ["levels"] if self.rough else []
        if self.found.by_gain and "black_level" in groups and not brief.has_border:
            always.append("gap")
        self.fit = fit = ExposureFit(self._nominal(), count, ceiling, self.placed)
        proposal = fit.clear_changes([n for names in groups.values() for n in names], always)
        exposures = self._if_better(fit, proposal, always)
        movable = first and "mask" in groups and "mask" not in brief.keep and not brief.raw
        suspect = self.rough or proposal.changed - {"black"} or not fit.follows_the_mask(proposal)
        if movable and suspect and self._found_a_placement(exposures, ceiling):
            return self._fit_exposures(ceiling)
        overruled = [p for p in groups if p in brief.keep and exposures.changed & {*groups[p]}]
        for part in overruled if last else ():
            black = float(self.stated.capture.black.mean()) + exposures.black
            finding = (
                "its levels are others" if part == "mask" else f"the black level is {black:.4g}"
            )
            self._may_change(part, finding)
        if overruled:
            free = [name for part in groups if part not in brief.keep for name in groups[part]]
            exposures = self._if_better(fit, fit.clear_changes(free, always), always)
        if last and _FINE_ENOUGH < exposures.level_error < 1:  # as in a dim scene
            exposures = ExposureFit(fit.stated, _MOST_TRIPLETS, ceiling, self.placed).refined(
                exposures
            )
        self.exposures, found = exposures, self.found
        moved = exposures.changed - {"black", "gap"} or exposures.mask.placement.any()
        found.mask = exposures.mask if moved else None
        found.black_shift = exposures.black if "black" in exposures.changed else None
        found.black_gap = exposures.gap
        if self.placed:
            self.placed = self.placed[0], exposures.mask.placement

    def _if_better(self, fit: ExposureFit, proposal: Exposures, always: list[str]) -> Exposures:
        if proposal.changed <= {*always, *["black"] * self.rough} or self.placed:
            return proposal
        least = fit.clear_changes([], always)
        return proposal if explains_better(fit.judged(proposal), fit.judged(least)) else least

    def _found_a_placement(self, plain: Exposures, ceiling: float) -> bool:
        cell = self.found.cell
        if cell is not None and cell.numel() == 4 and 4 in cell.shape:
            # Pairs of lines that lie a little off show as four levels.
            cell = torch.where(cell > cell.median(), 1, cell.min())
        design = (
            Design.of(self.whole_mask)
            if cell is None
            else Design(cell[None].numpy(), self.stated.frame)
        )
        blocks = self._nominal() if plain.mask.flattens() else self.fit.blocks_under(plain)
        rough = search(blocks, design, best_anchor(blocks))
        if np.abs(rough).sum() < 0.05:
            return False
        fit = ExposureFit(self._nominal(), _ROUGH_TRIPLETS, ceiling, (design, rough))
        placed = fit.clear_changes(["levels", "black", "blur", *FREEDOMS])
        if not placed.mask.placement.any() or placed.mask.flattens():
            return False
        ours, theirs = fit.judged(placed), self.fit.judged(plain)
        is_whole = not placed.changed & {*FREEDOMS} and not self.fit.follows_the_mask(plain)
        if not (explains_better(ours, theirs) or (is_whole and not explains_better(theirs, ours))):
            return False
        self.placed = design, placed.mask.placement
        if cell is not None:
            self._take_cell(cell)
        return True

    def _is_unrelated(self) -> bool:
        if self.is_local and not self.placed:
            raise NoPattern
        unrelated = is_unrelated(self.fit, self.exposures)
        if unrelated and self.brief.find_mask:
            raise NoPattern
        return unrelated

    def _check_response(self, ceiling: float) -> bool:
        if not self._looks_at("response"):
            return False
        response = better_response(self.fit, self.exposures, ceiling, not self.rough)
        if response and self._may_change("response", f"the response is {response.name}"):
            own, self.found.response = self.stated.capture.response, response
            if self.brief.find_mask and not self.placed:
                with suppress(InputError):
                    self._find_mask()
            self._fit_exposures(float(response.decode(own.encode(torch.tensor(ceiling)))))
        return response is not None

    def _find_white(self) -> None:
        if not self._looks_at("white_level"):
            return
        if self.found.by_gain and "white_level" not in self.brief.keep:
            self.found.white_level = white_by_field(self._blocks())
            self._fit_exposures(1.0)
        elif (white := lower_white(self._blocks())) and self._may_change(
            "white_level", f"the white level is {white:.4g}"
        ):
            self.found.white_level = white

    def _find_noise_and_exposures(self) -> None:
        """Each needs the other. In a dim scene, a rough black is too far off to judge noise by."""
        self._find_noise()
        rough = self.exposures
        self._fit_exposures(1.0, last=True)
        moved = abs(self.exposures.black - rough.black) + abs(self.exposures.gap - rough.gap)
        if (noise := self.found.noise) is not None and moved > 0.1 * np.min(noise[1]):
            self._find_noise()

    def _find_noise(self) -> None:
        if not self._looks_at("noise"):
            return
        self.found.noise = None
        spectra = PatchSpectra(self._blocks(), _PATCHES)
        if self.found.by_gain and "noise" not in self.brief.keep:
            self.found.noise = noise_by_gain(spectra, self.brief.has_border)
        elif (noise := contradicting_noise(spectra)) and self._may_change(
            "noise", "the noise is {:.2g} {:.2g}".format(*noise)
        ):
            self.found.noise = noise

    def _check_levels_are_known(self) -> None:
        if self.rough and self.exposures.level_error > _MOST_LEVEL_ERROR:
            raise TooLittleShown(
                "nearly all of one exposure is clipped or dark, so this picture "
                "cannot give the mask's levels; give --mask with them, such as dual-iso:1,1/8"
            )
        if (
            self.fit.blocks.lacks_black
            and self.found.black_shift is None
            and len(self.fit.knots) > 1
        ):
            error = self.fit.black_error(self.exposures, ["levels"] * self.rough)
            self.found.lacks_black = (
                error > _MOST_BLACK_ERROR
                and "black_level" not in self.brief.keep
                and is_grainy(self.stated)
            )

    def _check_motion(self) -> None:
        if self.stated.capture.coded_by == "time" or not (motion := motion_in(self._blocks())):
            return
        if self._may_change("coded_by", MOTION.finding):
            self.found.coded_by = "time"
            self.found.doubts += [FLICKER] * (motion == "flicker")

    def _estimate_where_calm(self) -> None:
        """Elsewhere, motion passes for noise and bends the levels."""
        whole, doubts = self.stated, list(self.found.doubts)
        calm = torch.from_numpy(without_motion(self._blocks()))
        self.stated = whole.with_(replace(whole.capture, mask=whole.capture.mask * calm))
        self._find_noise_and_exposures()
        self.stated, self.found.doubts = whole, doubts

    def _remaining_doubt(self) -> Doubt | None:
        name = self._nominal().capture.response.name
        if (misfit := bend(self.fit, self.exposures, all_over=True)) > MOST_BEND:
            finding = (
                f"the response, {name}, contradicts the data by {misfit:.0%}; no named one fits"
            )
            return Doubt(finding, "inverse_response" if name == "table" else "response")
        if not self.rough and np.abs(self.exposures.mask.log_gains).max() > _LEAST_MISFIT:
            finding = f"under the response {name}, the mask's levels are far from the stated ones"
            return Doubt(finding, "mask_or_response")
        return None


def is_unrelated(fit: ExposureFit, accepted: Exposures) -> bool:
    """Whether the capture is better explained by no mask at all."""
    if accepted.mask.flattens():
        return True
    if fit.follows_the_mask(accepted):
        return False
    masked = fit.judged(accepted)
    bare = masked.with_(replace(masked.capture, mask=(masked.capture.mask > 0).float()))
    return explains_better(bare, masked)
