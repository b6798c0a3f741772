"""Many frames. Those of one camera share one correction, so that none flickers."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csc_hdr.calibration.correction import Correction, without_pixels
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.doubts import FLICKER, Doubt
from csc_hdr.calibration.estimator import Brief
from csc_hdr.calibration.evidence.agreement import explains_better
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.exposures import ExposureFit
from csc_hdr.calibration.exposure.motion import motion_in
from csc_hdr.calibration.exposure.periodic_masks import Pairs
from csc_hdr.calibration.plausibility import misfit_of
from csc_hdr.calibration.self_calibration import find_correction
from csc_hdr.calibration.sensor.white_level import lower_white, white_by_field
from csc_hdr.camera.capture import Capture
from csc_hdr.errors import InputError
from csc_hdr.tensors import plainly_on_cpu

_BLOCKS, _TRIPLETS = 120, 4000
_SAME_LEVEL, _OTHER_LEVEL, _SAME_WHITE = 0.006, 0.015, 0.015


class Corrected(NamedTuple):
    capture: Capture
    correction: Correction
    doubts: list[Doubt]  # those that no earlier frame has had


class SharedCorrections:
    """Each frame is checked under the corrections so far, and gets its own if none fits."""

    def __init__(self) -> None:
        self.known: dict[Hashable, list[Correction]] = defaultdict(list)

    def survey(self, frames: Sequence[Capture], brief: Brief) -> None:
        """Settle on the corrections of a sequence, from a few of its frames of one kind."""
        known = self.known[kind_of_frame(frames[0], brief)]
        with suppress(InputError), plainly_on_cpu():  # it is raised when that frame's turn comes
            known.append(find_correction(frames, brief, stuck=not brief.raw))
            if all(self._shared(known, frame, brief) for frame in frames):
                return
        known.clear()
        for frame in frames:
            with suppress(InputError), plainly_on_cpu():
                if not self._shared(known, frame, brief):
                    known.insert(0, find_correction([frame], brief, stuck=False))
        known.reverse()

    def correct(self, capture: Capture, brief: Brief) -> Corrected:
        known = self.known[kind_of_frame(capture, brief)]
        with plainly_on_cpu():
            found, misfit = self._shared(known, capture, brief), None
            if found is None:
                found = find_correction([capture], brief, stuck=False)
                known.insert(0, found)
                if not found.doubts and (misfit := misfit_of(_blocks(found, capture))):
                    known.remove(found)
            capture, doubts = found.apply(capture), known[0].doubts if misfit is None else [misfit]
            if found.is_explained and "stuck_pixels" not in {*brief.keep, *brief.known}:
                stuck = find_stuck(capture, brief.raw)
                capture = without_pixels(capture, stuck)
                found = replace(found, stuck=stuck) if len(stuck) and found.stuck is None else found
        if misfit is None:
            known[0] = replace(known[0], doubts=[])
            if not found.is_explained:
                del known[0]
        return Corrected(capture, found, doubts)

    def _shared(self, known: list[Correction], capture: Capture, brief: Brief) -> Correction | None:
        """One that fits, which moves to the front. A blown or black frame fits any, so the last."""
        for index, found in enumerate(known):
            found = _in_step(found, capture) if brief.raw else found
            blocks = _blocks(found, capture)
            # What the user insists on would fit no better for being estimated again.
            if found.is_overruled or not (misfit_of(blocks) or _has_other_levels(blocks, brief)):
                del known[index]
                known.insert(0, _amended(found, blocks, brief))
                return known[0]
        return None


def kind_of_frame(capture: Capture, brief: Brief) -> Hashable:
    """What frames must have in common to share a correction. Another ISO has other noise."""
    noise = float(capture.read_noise.max())
    return capture.shape, capture.bits, brief, round(np.log2(noise)) if noise else None


def _blocks(found: Correction, capture: Capture) -> Blocks:
    return Blocks.of(replace(found, stuck=None, banded=()).apply(capture), _BLOCKS)


def _has_other_levels(blocks: Blocks, brief: Brief) -> bool:
    """Even by as little as two ISOs that are nominally the same."""
    fit = ExposureFit(blocks, _TRIPLETS)
    if fit.first_look()[1] < _SAME_LEVEL:
        return False
    own = fit.clear_changes([], always=["levels"])
    gap = np.abs(own.mask.log_gains).max() - 3 * own.level_error
    # Levels that only another frame gave have less claim than those that the user states.
    if gap > _OTHER_LEVEL and (brief.find_mask or brief.rough_levels):
        return True
    return bool(gap > _SAME_LEVEL) and explains_better(fit.judged(own), blocks)


def _in_step(found: Correction, capture: Capture) -> Correction:
    """A sensor's pattern may start on another row in each frame."""
    if found.cell is None:
        return found
    pairs = Pairs(Blocks.of(replace(capture, bayer=found.bayer or capture.bayer), 40), 3000)
    cells = [found.cell.roll(rows, 0) for rows in range(len(found.cell))]
    misfits = [pairs.misfit(cell.numpy()).sum() for cell in cells]
    best = int(np.argmin(misfits))
    return replace(found, cell=cells[best]) if misfits[best] < 0.8 * misfits[0] else found


def _amended(found: Correction, blocks: Blocks, brief: Brief) -> Correction:
    """Only some frames clip, and so show their white; and only in some does anything move."""
    free = {"white_level", "coded_by"} - {*brief.keep, *brief.known}
    if "white_level" in free and isinstance(found.white_level, np.ndarray):
        own = white_by_field(blocks)
        lower = own < found.white_level * (1 - _SAME_WHITE)
        found = replace(found, white_level=np.where(lower, own, found.white_level))
    elif "white_level" in free and (white := lower_white(blocks)):
        found = replace(found, white_level=white)
    may_move = "coded_by" in free and blocks.capture.coded_by != "time" and not found.by_gain
    if may_move and found.is_explained and (motion := motion_in(blocks)):
        return replace(
            found, coded_by="time", doubts=found.doubts + [FLICKER] * (motion == "flicker")
        )
    return found
