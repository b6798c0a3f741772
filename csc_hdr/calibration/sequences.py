"""Calibrating frames. Those of one camera share one correction, so that none flickers."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import torch

from csc_hdr.calibration.correction import Correction, without_pixels
from csc_hdr.calibration.defects.banding import is_banded
from csc_hdr.calibration.defects.column_gains import find_column_gains
from csc_hdr.calibration.defects.focus_pixels import find_focus_pixels
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.diagnostics import FLICKER
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.motion import has_flicker, has_motion
from csc_hdr.calibration.exposure.tiles import Pairs, TooLittleShown, likely_tiles
from csc_hdr.calibration.plausibility import LEAST_SIDE, check_exactly, misfit_of, rough_misfit
from csc_hdr.calibration.scope import Scope
from csc_hdr.calibration.sensor.noise import quietest_over_noise
from csc_hdr.calibration.sensor.white_level import lower_white, safe_ceiling, white_by_field
from csc_hdr.calibration.steps import estimate_correction
from csc_hdr.calibration.thresholds import VISIBLE
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import plainly_on_cpu
from csc_hdr.kernels.fusion import fusing_for

_BLOCKS, _BLOCKS_OF_A_RAW_FILE, _BLOCKS_TO_CHECK = 640, 320, 120
_LEAST_SPAN = 0.01  # of the codes that the most contrasty frame spans
_SAME_WHITE, _SAME_NOISE, _SAME_MISFIT = 0.015, 1.6, 1.2


class Calibrator:
    """Calibrates frames. Each takes a correction from the survey if one fits, or else its own.

    No frame changes what a later one gets, so a damaged frame costs only itself, and a result does
    not depend on where a run began.
    """

    def __init__(self) -> None:
        self._surveyed: dict[Hashable, list[Correction]] = {}

    def survey(self, frames: Sequence[Capture], scope: Scope) -> None:
        """Settle on the corrections of a sequence, from a few of its frames of one kind."""
        known: list[Correction] = []
        with _calibrating(frames[0]):
            frames = _showing_something(frames)
            with suppress(InputError):  # it is raised when that frame's turn comes
                found = find_correction(frames, scope, stuck=not scope.raw)
                known = [] if found.fails else [found]
            if not _amend_by_all(known, frames, scope):
                known = _one_by_one(frames, scope)
                _amend_by_all(known, frames, scope)
        self._surveyed[kind_of_frame(frames[0], scope)] = known

    def remember(self, capture: Capture, scope: Scope, found: Correction) -> None:
        """Offer a correction, in place of any other, to later frames like this one."""
        self._surveyed = {kind_of_frame(capture, scope): [replace(found, stuck=None)]}

    def calibrate(self, capture: Capture, scope: Scope) -> tuple[Capture, Correction]:
        """Calibrate a capture on the CPU, so that nothing is unknown, and say what changed.

        A batch is taken as frames of one camera.
        """
        frames = OnDemand(lambda index: capture[index].detach(), range(len(capture)))
        with _calibrating(capture):
            known = self._surveyed.get(kind_of_frame(capture, scope), [])
            shared = _shared(known, frames[0], scope)
            found = shared[1] if shared else find_correction(frames, scope, stuck=False)
        corrected = found.apply(capture)
        if found.is_explained and scope.may_change("stuck_pixels"):
            with _calibrating(capture):
                stuck = [find_stuck(frame.detach(), scope.raw) for frame in _each(corrected)]
            places = torch.cat(stuck).unique(dim=0)
            corrected = without_pixels(corrected, places)
            found = replace(found, stuck=places) if len(places) and found.stuck is None else found
        return corrected.holding(unknown=()), found


@contextmanager
def _calibrating(capture: Capture) -> Iterator[None]:
    with plainly_on_cpu(), fusing_for(capture.image):
        yield


def _showing_something(frames: Sequence[Capture]) -> Sequence[Capture]:
    """Leave out frames that are all but even, such as those with the lens capped."""
    spans = [float(np.ptp(np.quantile(Blocks.of(one, 40).code, [0.01, 0.995]))) for one in frames]
    kept = [index for index, span in enumerate(spans) if span >= _LEAST_SPAN * max(spans)]
    return OnDemand(frames.__getitem__, kept)


def _amend_by_all(known: list[Correction], frames: Sequence[Capture], scope: Scope) -> bool:
    """Add to each correction what its frames show, and return whether every frame has one."""
    fitting = 0
    for frame in frames:
        if shared := _shared(known, frame, scope):
            known[shared[0]], fitting = shared[1], fitting + 1
    return fitting == len(frames)


def _one_by_one(frames: Sequence[Capture], scope: Scope) -> list[Correction]:
    """Find a correction for each frame that no earlier one fits, unless it is at fault."""
    known: list[Correction] = []
    for frame in frames:
        with suppress(InputError):
            if not _shared(known, frame, scope):
                found = find_correction([frame], scope, stuck=False)
                known += [] if found.fails else [found]
    return known


def _each(capture: Capture) -> list[Capture]:
    return [capture[index] for index in range(len(capture))]


def find_correction(frames: Sequence[Capture], scope: Scope, stuck: bool) -> Correction:
    """Estimate one correction for some frames. Each is read a few times, and none is kept."""
    if min(frames[0].shape[2:]) < LEAST_SIDE and "mask" not in scope.unknown:
        return Correction()
    if len(frames) > 1 and not scope.raw and not frames[0].mask.equal(frames[-1].mask):
        scope = replace(scope, mask_changes="mask" not in scope.unknown)
    found = check_exactly(frames, scope) if scope.is_exact else _estimate(frames, scope)
    if not found.is_explained:
        return found
    if found.diagnostics:  # what is kept against the data would fit no better a second time
        misfit = max(rough_misfit(_blocks(found, frame)) for frame in frames)
        found = replace(found, harmless_misfit=min(misfit, 1.0))
    if scope.is_exact:
        return found
    first, focus = found.apply(frames[0]), None
    banded = tuple(a for a in (2, 3) if scope.may_change("banding") and is_banded(first, a))
    if scope.may_change("stuck_pixels"):
        # A lattice whose period is the tile's would have gone into its sites' gains.
        focus = find_focus_pixels(OnDemand(replace(found, site_gains=None).apply, frames))
    if banded or focus is not None:  # they passed for noise
        corrected = replace(found, banded=banded, focus=focus)
        found = _estimate(OnDemand(lambda frame: _cleaned(frame, corrected), frames), scope)
        found = replace(found, banded=banded, focus=focus)
    if scope.raw and scope.may_change("banding") and first.cfa and first.cfa.is_bayer:
        gains = find_column_gains(
            Blocks.of(found.apply(one), _BLOCKS // len(frames)) for one in frames
        )
        found = replace(found, column_gains=gains)
    if stuck and scope.may_change("stuck_pixels"):
        places = torch.cat([find_stuck(found.apply(frame), scope.raw) for frame in frames])
        found = replace(found, stuck=places.unique(dim=0) if len(places) else None)
    return replace(found, quietest=min(quietest_over_noise(_blocks(found, f)) for f in frames))


def _estimate(frames: Sequence[Capture], scope: Scope) -> Correction:
    count = max(4, (_BLOCKS_OF_A_RAW_FILE if scope.raw else _BLOCKS) // len(frames))
    blocks = Blocks.joined(Blocks.of(frame, count) for frame in frames)
    return estimate_correction(blocks, frames[0].mask, scope)


def _cleaned(frame: Capture, found: Correction) -> Capture:
    """Remove a frame's banding and focus pixels, and keep its own calibration."""
    corrected = found.apply(frame)
    mask = frame.mask if found.focus is None else frame.mask * (corrected.mask > 0)
    return frame.with_(image=corrected.image, mask=mask)


def kind_of_frame(capture: Capture, scope: Scope) -> Hashable:
    """Return what frames must have in common to share a correction. Another ISO has other noise."""
    noise = float(capture.read_noise.detach().max())
    kind = capture.shape, capture.bits, scope, round(np.log2(noise)) if noise else None
    if "mask" not in scope.fixed or scope.raw:
        return kind
    # Each file may bring its own calibration, and one's fault is not another's.
    stated = (capture.black, capture.white, capture.psf)
    return kind, capture.response, *(float(part.square().mean()) for part in stated)


def _shared(
    known: list[Correction], capture: Capture, scope: Scope
) -> tuple[int, Correction] | None:
    """Return the first correction that fits, with its place. A blank frame fits any."""
    if min(capture.shape[2:]) < LEAST_SIDE:
        return None
    for index, found in enumerate(known):
        found = _in_step(found, capture) if scope.raw else found
        blocks = _blocks(found, capture)
        if blocks.is_blank and not _has_other_noise(found, blocks, scope):
            return index, found
        rough = rough_misfit(blocks)
        is_suspect = rough > _SAME_MISFIT * found.harmless_misfit
        if is_suspect and misfit_of(blocks, scope.finds_levels):
            continue
        if _has_other_noise(found, blocks, scope) or (found.is_unmasked and _is_patterned(blocks)):
            continue
        if is_suspect:
            found = replace(found, harmless_misfit=min(rough, 2 * VISIBLE))
        return index, _amended(found, blocks, scope)
    return None


def _blocks(found: Correction, capture: Capture) -> Blocks:
    return Blocks.of(
        replace(found, stuck=None, banded=(), column_gains=None).apply(capture), _BLOCKS_TO_CHECK
    )


def _is_patterned(blocks: Blocks) -> bool:
    """Return whether blocks that are taken to have no mask may well have one."""
    with suppress(TooLittleShown):
        pairs, tiles = Pairs(blocks), likely_tiles(blocks, safe_ceiling(blocks))
        misfits = [pairs.misfit(tile.numpy()) for tile in tiles]
        return min(misfits, default=np.inf) < 0.8 * pairs.misfit(np.ones((1, 1)))
    return False


def _has_other_noise(found: Correction, blocks: Blocks, scope: Scope) -> bool:
    """Return whether a frame's evenest parts are far quieter than the noise allows, or far noisier
    than those that gave it. Texture can mimic the latter, which only costs a new estimate."""
    if not scope.may_change("noise") or not np.isfinite(own := quietest_over_noise(blocks)):
        return False
    return bool(own * _SAME_NOISE < min(1, found.quietest) or own > _SAME_NOISE**2 * found.quietest)


def _in_step(found: Correction, capture: Capture) -> Correction:
    """Roll the tile to this frame's phase, since a pattern may start on another row in each."""
    if found.tile is None or found.is_unmasked:
        return found
    pairs = Pairs(Blocks.of(capture.with_(cfa=found.cfa or capture.cfa), 40), 3000)
    tiles = [found.tile.roll(rows, 0) for rows in range(len(found.tile))]
    misfits = [pairs.misfit(tile.numpy()) for tile in tiles]
    best = int(np.argmin(misfits))
    return replace(found, tile=tiles[best]) if misfits[best] < 0.8 * misfits[0] else found


def _amended(found: Correction, blocks: Blocks, scope: Scope) -> Correction:
    """Add what only some frames show: a white level where they clip, and motion."""
    if scope.may_change("white_level") and isinstance(found.white_level, np.ndarray):
        own = white_by_field(blocks)
        lower = own < found.white_level * (1 - _SAME_WHITE)
        found = replace(found, white_level=np.where(lower, own, found.white_level))
    elif scope.may_change("white_level") and (white := lower_white(blocks, scope)):
        found = replace(found, white_level=white)
    is_timed = blocks.capture.coded_by == "time"
    if not is_timed and scope.may_change("coded_by"):
        is_timed = has_motion(blocks)
        found = replace(found, coded_by="time") if is_timed else found
    if is_timed and FLICKER not in found.diagnostics and has_flicker(blocks):
        return replace(found, diagnostics=(*found.diagnostics, FLICKER))
    return found
