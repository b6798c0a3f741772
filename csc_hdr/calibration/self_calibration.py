"""A capture calibrates itself. Only what its data clearly contradict, all over it, is changed."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace

import torch

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.defects.banding import is_banded
from csc_hdr.calibration.defects.focus_pixels import find_focus_pixels
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.doubts import MOTION, NO_BLACK
from csc_hdr.calibration.estimator import Brief, Estimator
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.capture import Capture
from csc_hdr.errors import InputError, InputWarning
from csc_hdr.lazy import OnDemand
from csc_hdr.tensors import check_image, plainly_on_cpu

PARTS = (
    "mask",
    "black_level",
    "white_level",
    "noise",
    "psf",
    "response",
    "stuck_pixels",
    "banding",
    "coded_by",
)
_BLOCKS, _BLOCKS_OF_A_RAW_FILE = 640, 320


def self_calibrate(
    capture: Capture, *, keep: Collection[str] = (), find_mask: bool = False
) -> Capture:
    """The capture, with whatever its own data clearly contradict put right.

    A batch is taken as frames of one camera, and gets one calibration.

    Args:
        keep: parts that stay as stated, with an `InputWarning` if the data contradict them: any of
            `mask`, `black_level`, `white_level`, `noise`, `psf`, `response`, `stuck_pixels`,
            `banding` and `coded_by`.
        find_mask: ignore the capture's mask, and find a periodic one.
    """
    if not isinstance(capture, Capture):
        raise InputError(
            f"expected a Capture, not {type(capture).__name__}; see CodedCamera.interpret"
        )
    keep = [keep] if isinstance(keep, str) else keep
    if unknown := sorted(set(keep) - set(PARTS)):
        raise InputError(f"cannot keep {unknown[0]!r}; choose from {', '.join(PARTS)}")
    check_image(capture.image, "a coded image")
    capture = capture.to(torch.promote_types(capture.dtype, torch.float32))
    if find_mask:
        capture = replace(capture, mask=capture.mask.new_ones(()).expand(capture.shape[2:]))
    frames = OnDemand(lambda index: capture[index].detach().cpu(), range(len(capture)))
    found = find_correction(frames, Brief(keep, find_mask=find_mask))
    # A calibration without the sensor's noise is a nominal one, whose black of 0 means nothing.
    nominal = not (capture.shot_noise + capture.read_noise).any()
    for doubt in found.doubts + [NO_BLACK] * (found.lacks_black and nominal):
        warnings.warn(str(doubt), InputWarning, stacklevel=2)
    if found.coded_by:
        warnings.warn(
            f"{MOTION.finding}, so it is taken as coded by time", InputWarning, stacklevel=2
        )
    with plainly_on_cpu(gradients=True):
        return found.apply(capture.cpu()).to(capture.device)


def stated_parts(camera: Collection[str]) -> frozenset[str]:
    """What to keep, given the names of a camera's stated arguments. A mask is only nominal."""
    names = {"noise" if name.endswith("_noise") else name for name in camera}
    return frozenset(names & {*PARTS, "bayer"} - {"mask"})


def find_correction(frames: Sequence[Capture], brief: Brief, stuck: bool = True) -> Correction:
    """One correction for some frames. Each is read a few times, and none is kept in memory."""
    with plainly_on_cpu():
        found = _estimate(frames, brief)
        if not found.is_explained:
            return found
        looks_at = set(PARTS) - {*brief.keep, *brief.known}
        first = found.apply(frames[0])
        banded = tuple(a for a in (2, 3) if "banding" in looks_at and is_banded(first, a))
        focus = (
            find_focus_pixels(OnDemand(found.apply, frames)) if "stuck_pixels" in looks_at else None
        )
        if banded or focus is not None:  # they passed for noise
            mended = replace(found, banded=banded, focus=focus)
            found = _estimate(OnDemand(lambda frame: _cleaned(frame, mended), frames), brief)
            found.banded, found.focus = banded, focus
        if stuck and "stuck_pixels" in looks_at:
            places = torch.cat([find_stuck(found.apply(frame), brief.raw) for frame in frames])
            found.stuck = places.unique(dim=0) if len(places) else None
    return found


def _estimate(frames: Sequence[Capture], brief: Brief) -> Correction:
    count = max(8, (_BLOCKS_OF_A_RAW_FILE if brief.raw else _BLOCKS) // len(frames))
    blocks = Blocks.joined(Blocks.of(frame, count) for frame in frames)
    return Estimator(blocks, frames[0].mask, brief).run()


def _cleaned(frame: Capture, found: Correction) -> Capture:
    """With its own calibration, but no banding, and with its focus pixels missing."""
    mended = found.apply(frame)
    mask = frame.mask if found.focus is None else frame.mask * (mended.mask > 0)
    return replace(frame, image=mended.image, mask=mask)
