"""A reconstructor's estimate of what its capture leaves unknown."""

from dataclasses import replace

from csc_hdr.calibration.diagnostics import NO_BLACK, NO_RESPONSE
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.first_guesses import with_first_guesses
from csc_hdr.calibration.plausibility import GLANCE, misfit_of, within_reach
from csc_hdr.calibration.scope import DEFECTS, Scope, parts_named
from csc_hdr.calibration.self_calibration import report
from csc_hdr.calibration.sequences import Calibrator
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.interop import TENSORS
from csc_hdr.core.tensors import has_values, plainly_on_cpu


class Estimator:
    """Estimates the unknown parts of captures, and changes nothing that is stated.

    The last estimate serves the next capture too if it fits, which is far quicker.
    """

    def __init__(self) -> None:
        self._calibrator = Calibrator()
        self._confirmed: object = None  # the kind of the last capture, if its guesses were right

    def __call__(self, capture: Capture, is_plain: bool) -> Capture:
        """Return the capture with nothing unknown, unless its values cannot be looked at.

        A tensor that `is_plain` is taken at its word where it shows no pedestal and no curve.
        """
        if not has_values(capture.image):
            return capture
        kind = (capture.shape[1:], capture.calibration.unknown, capture.response, capture.cfa)
        if kind == self._confirmed and not capture.image.is_cpu:
            with plainly_on_cpu():  # a glance at some blocks, so that the device keeps the rest
                if not misfit_of(Blocks.of(capture, GLANCE)):
                    return capture.holding(unknown=())
        with plainly_on_cpu(gradients=True):
            given = capture.cpu()
            guessed = with_first_guesses(given, presumes_seeded=is_plain)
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
        self._confirmed = kind if not found.fails and _are_alike(given, corrected) else None
        return corrected.to(capture.device)


def _are_alike(first: Capture, second: Capture) -> bool:
    settings = ("response", "bits", "cfa", "coded_by")
    if any(getattr(first, name) != getattr(second, name) for name in settings):
        return False
    return all(getattr(first, name).equal(getattr(second, name)) for name in TENSORS)
