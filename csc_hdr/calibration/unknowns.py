"""A reconstructor's estimate of what its capture leaves unknown."""

from dataclasses import replace

from csc_hdr.calibration.diagnostics import NO_BLACK, NO_RESPONSE
from csc_hdr.calibration.first_guesses import with_first_guesses
from csc_hdr.calibration.plausibility import within_reach
from csc_hdr.calibration.scope import DEFECTS, Scope, parts_named
from csc_hdr.calibration.self_calibration import report
from csc_hdr.calibration.sequences import Calibrator
from csc_hdr.camera.capture import Capture
from csc_hdr.core.tensors import has_values, plainly_on_cpu


class Estimator:
    """Estimates the unknown parts of captures, and changes nothing that is stated.

    The last estimate serves the next capture too if it fits, which is far quicker.
    """

    def __init__(self) -> None:
        self._calibrator = Calibrator()

    def __call__(self, capture: Capture, is_plain: bool) -> Capture:
        """Return the capture with nothing unknown, unless its values cannot be looked at.

        A tensor that `is_plain` is taken at its word where it shows no pedestal and no curve.
        """
        if not has_values(capture.image):
            return capture
        with plainly_on_cpu(gradients=True):
            guessed = with_first_guesses(capture.cpu(), presumes_seeded=is_plain)
            fixed = parts_named([*capture.calibration.stated])
            if guessed.calibration.states("mask"):
                fixed |= DEFECTS
            scope = within_reach(Scope.of(guessed.calibration, fixed), guessed)
            corrected, found = self._calibrator.calibrate(guessed, scope)
        if is_plain and capture.calibration.states("mask"):
            others = (one for one in found.diagnostics if one not in (NO_BLACK, NO_RESPONSE))
            found = replace(found, diagnostics=tuple(others))
        if not found.fails:
            self._calibrator.remember(guessed, scope, found)
        report(found)
        return corrected.to(capture.device)
