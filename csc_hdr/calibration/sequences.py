"""Calibrating frames. Those of one camera share one correction, so that none flickers."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from csc_hdr.calibration.correction import Correction, without_pixels
from csc_hdr.calibration.defects.banding import is_banded
from csc_hdr.calibration.defects.focus_pixels import find_focus_pixels
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.diagnostics import FLICKER, Diagnostic
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.motion import has_flicker, has_motion
from csc_hdr.calibration.exposure.tiles import Pairs
from csc_hdr.calibration.plausibility import check_exactly, misfit_of, rough_misfit
from csc_hdr.calibration.sensor.noise import quietest_over_noise
from csc_hdr.calibration.sensor.white_level import lower_white, white_by_field
from csc_hdr.calibration.statement import Statement
from csc_hdr.calibration.steps import estimate_correction
from csc_hdr.calibration.thresholds import VISIBLE
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import plainly_on_cpu

_BLOCKS, _BLOCKS_OF_A_RAW_FILE, _BLOCKS_TO_CHECK = 640, 320, 120
_SAME_WHITE, _SAME_NOISE, _SAME_MISFIT = 0.015, 1.6, 1.2


class Calibrated(NamedTuple):
    capture: Capture
    correction: Correction
    diagnostics: tuple[Diagnostic, ...]  # those that no earlier frame has had


class Calibrator:
    """Calibrates frames in turn. Each gets a correction of its own only if no earlier one fits."""

    def __init__(self) -> None:
        self._known: dict[Hashable, list[Correction]] = defaultdict(list)
        self._said: set[Diagnostic] = set()

    def copy(self) -> "Calibrator":
        twin = Calibrator()
        twin._known.update((kind, [*found]) for kind, found in self._known.items())
        return twin

    def survey(self, frames: Sequence[Capture], statement: Statement) -> None:
        """Settle on the corrections of a sequence, from a few of its frames of one kind."""
        known = self._known[kind_of_frame(frames[0], statement)]
        with suppress(InputError), plainly_on_cpu():  # it is raised when that frame's turn comes
            known.append(find_correction(frames, statement, stuck=not statement.raw))
            if all(_shared(known, frame, statement) for frame in frames):
                return
        known.clear()
        for frame in frames:
            with suppress(InputError), plainly_on_cpu():
                if not _shared(known, frame, statement):
                    known.insert(0, find_correction([frame], statement, stuck=False))
        known.reverse()

    def calibrate(self, capture: Capture, statement: Statement) -> Calibrated:
        """Calibrate a capture on the CPU. A batch is taken as frames of one camera."""
        known = self._known[kind_of_frame(capture, statement)]
        frames = OnDemand(lambda index: capture[index].detach(), range(len(capture)))
        with plainly_on_cpu():
            found = _shared(known, frames[0], statement)
            if is_new := found is None:
                found = find_correction(frames, statement, stuck=False)
                known[:0] = [found] * found.is_explained
            assert found is not None
        corrected = found.apply(capture)
        if found.is_explained and statement.may_change("stuck_pixels"):
            with plainly_on_cpu():
                stuck = [find_stuck(frame.detach(), statement.raw) for frame in _each(corrected)]
            places = torch.cat(stuck).unique(dim=0)
            corrected = without_pixels(corrected, places)
            found = replace(found, stuck=places) if len(places) and found.stuck is None else found
        news = tuple(one for one in found.diagnostics if is_new or one not in self._said)
        self._said.update(news)
        return Calibrated(corrected, found, news)


def _each(capture: Capture) -> list[Capture]:
    return [capture[index] for index in range(len(capture))]


def find_correction(frames: Sequence[Capture], statement: Statement, stuck: bool) -> Correction:
    """Estimate one correction for some frames. Each is read a few times, and none is kept."""
    if statement.is_exact:
        return check_exactly(frames[0], statement)
    found = _estimate(frames, statement)
    if not found.is_explained:
        return found
    first, focus = found.apply(frames[0]), None
    banded = tuple(a for a in (2, 3) if statement.may_change("banding") and is_banded(first, a))
    if statement.may_change("stuck_pixels"):
        # A lattice whose period is the tile's would have gone into its sites' gains.
        focus = find_focus_pixels(OnDemand(replace(found, site_gains=None).apply, frames))
    if banded or focus is not None:  # they passed for noise
        corrected = replace(found, banded=banded, focus=focus)
        found = _estimate(OnDemand(lambda frame: _cleaned(frame, corrected), frames), statement)
        found = replace(found, banded=banded, focus=focus)
    if stuck and statement.may_change("stuck_pixels"):
        places = torch.cat([find_stuck(found.apply(frame), statement.raw) for frame in frames])
        found = replace(found, stuck=places.unique(dim=0) if len(places) else None)
    return replace(found, quietest=min(quietest_over_noise(_blocks(found, f)) for f in frames))


def _estimate(frames: Sequence[Capture], statement: Statement) -> Correction:
    count = max(8, (_BLOCKS_OF_A_RAW_FILE if statement.raw else _BLOCKS) // len(frames))
    blocks = Blocks.joined(Blocks.of(frame, count) for frame in frames)
    return estimate_correction(blocks, frames[0].mask, statement)


def _cleaned(frame: Capture, found: Correction) -> Capture:
    """Remove a frame's banding and focus pixels, and keep its own calibration."""
    corrected = found.apply(frame)
    mask = frame.mask if found.focus is None else frame.mask * (corrected.mask > 0)
    return replace(frame, image=corrected.image, mask=mask)


def kind_of_frame(capture: Capture, statement: Statement) -> Hashable:
    """Return what frames must have in common to share a correction. Another ISO has other noise."""
    noise = float(capture.read_noise.detach().max())
    kind = capture.shape, capture.bits, statement, round(np.log2(noise)) if noise else None
    if not statement.is_exact or statement.raw:
        return kind
    # Each file may bring its own calibration, and one's fault is not another's.
    stated = (capture.mask[..., :16, :16], capture.black, capture.white, capture.psf)
    return kind, capture.response, *(float(part.square().mean()) for part in stated)


def _shared(known: list[Correction], capture: Capture, statement: Statement) -> Correction | None:
    """Return the first correction that fits, and move it to the front. A blank frame fits any."""
    for index, found in enumerate(known):
        found = _in_step(found, capture) if statement.raw else found
        blocks = _blocks(found, capture)
        # What the user insists on would fit no better for being estimated again.
        rough = 0.0 if found.is_overruled else rough_misfit(blocks)
        is_suspect = rough > _SAME_MISFIT * found.harmless_misfit
        if found.is_overruled or not (
            (is_suspect and misfit_of(blocks, statement.finds_levels))
            or _has_other_noise(found, blocks, statement)
        ):
            found = replace(found, harmless_misfit=min(rough, 2 * VISIBLE)) if is_suspect else found
            del known[index]
            known.insert(0, _amended(found, blocks, statement))
            return known[0]
    return None


def _blocks(found: Correction, capture: Capture) -> Blocks:
    return Blocks.of(replace(found, stuck=None, banded=()).apply(capture), _BLOCKS_TO_CHECK)


def _has_other_noise(found: Correction, blocks: Blocks, statement: Statement) -> bool:
    """Return whether a frame's evenest parts are far quieter than the noise allows, or far noisier
    than those that gave it. Texture can mimic the latter, which only costs a new estimate."""
    if not statement.may_change("noise") or not np.isfinite(own := quietest_over_noise(blocks)):
        return False
    return bool(own * _SAME_NOISE < min(1, found.quietest) or own > _SAME_NOISE**2 * found.quietest)


def _in_step(found: Correction, capture: Capture) -> Correction:
    """Roll the tile to this frame's phase, since a pattern may start on another row in each."""
    if found.tile is None:
        return found
    pairs = Pairs(Blocks.of(replace(capture, bayer=found.bayer or capture.bayer), 40), 3000)
    tiles = [found.tile.roll(rows, 0) for rows in range(len(found.tile))]
    misfits = [pairs.misfit(tile.numpy()) for tile in tiles]
    best = int(np.argmin(misfits))
    return replace(found, tile=tiles[best]) if misfits[best] < 0.8 * misfits[0] else found


def _amended(found: Correction, blocks: Blocks, statement: Statement) -> Correction:
    """Add what only some frames show: a white level where they clip, and motion."""
    if statement.may_change("white_level") and isinstance(found.white_level, np.ndarray):
        own = white_by_field(blocks)
        lower = own < found.white_level * (1 - _SAME_WHITE)
        found = replace(found, white_level=np.where(lower, own, found.white_level))
    elif statement.may_change("white_level") and (white := lower_white(blocks)):
        found = replace(found, white_level=white)
    is_timed = blocks.capture.coded_by == "time"
    if not is_timed and statement.may_change("coded_by") and not found.by_gain:
        is_timed = has_motion(blocks)
        found = replace(found, coded_by="time") if is_timed else found
    if is_timed and FLICKER not in found.diagnostics and has_flicker(blocks):
        return replace(found, diagnostics=(*found.diagnostics, FLICKER))
    return found
