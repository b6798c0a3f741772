"""Catching a wrong calibration, which would otherwise give convincing stripes or noise."""

from dataclasses import replace

import numpy as np

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.diagnostics import Diagnostic
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.held_out import predicts_better
from csc_hdr.calibration.exposure.exposures import ExposureFit, blocks_under
from csc_hdr.calibration.exposure.steps import ROUGH_TRIPLETS
from csc_hdr.calibration.statement import PARTS, Statement
from csc_hdr.calibration.steps import estimate_correction
from csc_hdr.calibration.thresholds import CLEAR, VISIBLE
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.interop import TENSORS
from csc_hdr.core.tensors import on_cpu, plainly_on_cpu

_LEAST_SIDE, _LEAST_SIDE_FOR_DETAIL, _WINDOW, _MOST_STUCK = 12, 64, 384, 10
_GLANCE, _CLOSE_LOOK, _CLOSE_LOOK_EVERY, _RARER_ON_A_GPU = 40, 160, 64, 32
_EXACT = Statement(fixed=frozenset(PARTS), unknown=frozenset({"sensor_range"}))


class CalibrationCheck:
    """A reconstructor's consistency check. It tests every capture's levels, and runs all of
    self-calibration if those misfit, when the camera changes, and now and then. It waits for a
    device once."""

    def __init__(self) -> None:
        self.camera: tuple[object, ...] = ()
        self.calls = 0

    def __call__(self, capture: Capture) -> Diagnostic | None:
        if min(capture.shape[2:]) < _LEAST_SIDE:
            return None
        with plainly_on_cpu():
            # A glance takes the CPU longer than a GPU takes to solve.
            rest = 1 if capture.image.is_cpu else _RARER_ON_A_GPU
            if not self._is_due(capture, rest * _CLOSE_LOOK_EVERY) and (
                self.calls % rest or not misfit_of(Blocks.of(capture, _GLANCE))
            ):
                return None
            parts = on_cpu([getattr(capture, name).detach() for name in TENSORS])
            capture = replace(capture, **dict(zip(TENSORS, parts, strict=True)))  # type: ignore[arg-type]
            return next(iter(check_exactly(capture, _EXACT).diagnostics), None)

    def _is_due(self, capture: Capture, every: int) -> bool:
        camera: tuple[object, ...] = (capture.shape[1:], capture.psf.shape[1:], capture.response)
        camera += (capture.bits, capture.bayer, capture.coded_by)
        if capture.device.type == "cpu":
            camera += (bool(capture.shot_noise.any() or capture.read_noise.any()),)
        self.calls = self.calls + 1 if camera == self.camera else 0
        self.camera = camera
        large = min(capture.shape[2:]) >= _LEAST_SIDE_FOR_DETAIL
        return large and self.calls % every == 0


Watchdog = CalibrationCheck  # its name in the modules that release 0.3 pickled


def check_exactly(capture: Capture, statement: Statement) -> Correction:
    """Diagnose a calibration that the data contradict, and correct nothing."""
    if min(capture.shape[2:]) < _LEAST_SIDE:
        return Correction()
    if min(capture.shape[2:]) < _LEAST_SIDE_FOR_DETAIL:
        details = {"bayer", "white_level", "noise", "psf", "coded_by"}
        statement = replace(statement, known=statement.known | details)
    found = estimate_correction(Blocks.of(capture, _CLOSE_LOOK), capture[0].mask, statement)
    corner = capture[0].crop(slice(0, _WINDOW), slice(0, _WINDOW))
    if found.diagnostics or "noise" in statement.known or len(find_stuck(corner)) <= _MOST_STUCK:
        return found
    finding = "the calibration does not explain this capture: it has stuck pixels"
    return Correction(diagnostics=(Diagnostic(finding, "calibration"),))


def rough_misfit(blocks: Blocks) -> float:
    """Estimate the levels' relative error in one step; infinite if the mask is unrelated."""
    fit = ExposureFit(blocks, ROUGH_TRIPLETS)
    return fit.first_look()[1] if fit.follows_the_mask() else np.inf


def misfit_of(blocks: Blocks, levels_are_estimates: bool = False) -> bool:
    """Return whether the data contradict the mask or the black level. If not, that is quick.

    Levels that only another frame gave have less claim than those that a user states.
    """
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
