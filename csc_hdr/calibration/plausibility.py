"""Catching a wrong calibration, which would otherwise give convincing stripes or noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.diagnostics import Diagnostic, Severity
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.held_out import predicts_better
from csc_hdr.calibration.exposure.adaptive import follows_the_scene
from csc_hdr.calibration.exposure.exposures import ExposureFit, blocks_under
from csc_hdr.calibration.exposure.steps import ROUGH_TRIPLETS
from csc_hdr.calibration.scope import PARTS, Scope
from csc_hdr.calibration.steps import estimate_correction
from csc_hdr.calibration.thresholds import CLEAR, VISIBLE
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.interop import TENSORS
from csc_hdr.core.tensors import on_cpu, plainly_on_cpu

LEAST_SIDE = 12
_LEAST_SIDE_FOR_DETAIL, _WINDOW, _MOST_STUCK = 64, 384, 10
GLANCE, _CLOSE_LOOK, _CLOSE_LOOK_EVERY, _RARER_ON_A_GPU = 40, 160, 64, 32
_EXACT = Scope(fixed=frozenset({*PARTS, "cfa"}), unknown=frozenset({"sensor_range"}))


class CalibrationCheck:
    """A reconstructor's consistency check. It tests every capture's levels, and runs all of
    self-calibration if those misfit, when the camera changes, and now and then. It waits for a
    device once."""

    def __init__(self) -> None:
        self.camera: tuple[object, ...] = ()
        self.calls = 0

    def __call__(self, capture: Capture) -> Diagnostic | None:
        if min(capture.shape[2:]) < LEAST_SIDE:
            return None
        with plainly_on_cpu():
            # A glance takes the CPU longer than a GPU takes to solve.
            rest = 1 if capture.image.is_cpu else _RARER_ON_A_GPU
            if not self._is_due(capture, rest * _CLOSE_LOOK_EVERY) and (
                self.calls % rest or not misfit_of(Blocks.of(capture, GLANCE))
            ):
                return None
            parts = on_cpu([getattr(capture, name).detach() for name in TENSORS])
            capture = capture.holding(**dict(zip(TENSORS, parts, strict=True)))
            return next(iter(check_exactly([capture]).diagnostics), None)

    def _is_due(self, capture: Capture, every: int) -> bool:
        camera: tuple[object, ...] = (capture.shape[1:], capture.psf.shape[1:], capture.response)
        camera += (capture.bits, capture.cfa, capture.coded_by)
        if capture.device.type == "cpu":
            camera += (bool(capture.shot_noise.any() or capture.read_noise.any()),)
        self.calls = self.calls + 1 if camera == self.camera else 0
        self.camera = camera
        large = min(capture.shape[2:]) >= _LEAST_SIDE_FOR_DETAIL
        return large and self.calls % every == 0


def check_exactly(frames: Sequence[Capture], scope: Scope = _EXACT) -> Correction:
    """Diagnose a calibration that some frames contradict, and correct nothing."""
    first = frames[0][0]
    if min(first.shape[2:]) < LEAST_SIDE:
        return Correction()
    scope = within_reach(scope, first)
    blocks = Blocks.joined(Blocks.of(frame, _CLOSE_LOOK // len(frames)) for frame in frames)
    found = estimate_correction(blocks, first.mask, scope)
    corner = first.crop(slice(0, _WINDOW), slice(0, _WINDOW))
    if found.diagnostics or "noise" in scope.known or len(find_stuck(corner)) <= _MOST_STUCK:
        return found
    finding = "the calibration does not explain this capture: it has stuck pixels"
    return Correction(diagnostics=(Diagnostic(finding, "calibration", Severity.REMARK),))


def within_reach(scope: Scope, capture: Capture) -> Scope:
    """Leave out of a scope the details that a small picture cannot show."""
    if min(capture.shape[2:]) >= _LEAST_SIDE_FOR_DETAIL:
        return scope
    return replace(scope, known=scope.known | {"cfa", "white_level", "noise", "psf", "coded_by"})


def rough_misfit(blocks: Blocks) -> float:
    """Estimate the levels' relative error in one step; infinite if the mask is unrelated."""
    if follows_the_scene(blocks):
        return 0.0
    fit = ExposureFit(blocks, ROUGH_TRIPLETS)
    return fit.first_look()[1] if fit.follows_the_mask() else np.inf


def misfit_of(blocks: Blocks, levels_are_estimates: bool = False) -> bool:
    """Return whether the data contradict the mask or the black level. If not, that is quick.

    Levels that only another frame gave have less claim than those that a user states.
    """
    if follows_the_scene(blocks):
        return False
    fit = ExposureFit(blocks, ROUGH_TRIPLETS if levels_are_estimates else ROUGH_TRIPLETS // 2)
    if not fit.follows_the_mask():
        return True
    evidence, misfit = fit.first_look()
    if misfit < VISIBLE / 2 or (evidence < CLEAR and not levels_are_estimates):
        return False
    own = fit.clear_changes(["levels", "black", "blur", "skew"], ["levels"] * levels_are_estimates)
    gap = np.abs(own.mask.log_gains).max() - 3 * own.level_error
    if levels_are_estimates and gap > 1.5 * VISIBLE:
        return True
    return bool(own.changed) and predicts_better(blocks_under(blocks, own), blocks)
