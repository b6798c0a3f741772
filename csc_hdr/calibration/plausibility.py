"""Catching a wrong calibration, which would otherwise give convincing stripes or noise."""

from dataclasses import replace

from csc_hdr.calibration.defects.stuck_pixels import find_stuck
from csc_hdr.calibration.doubts import MOTION, UNRELATED_MASK, Doubt, other_mosaic
from csc_hdr.calibration.estimator import is_unrelated
from csc_hdr.calibration.evidence.agreement import explains_better
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.calibration.exposure.exposures import ExposureFit
from csc_hdr.calibration.exposure.motion import motion_in
from csc_hdr.calibration.sensor.mosaics import likelier_mosaic
from csc_hdr.calibration.sensor.noise import contradicting_noise
from csc_hdr.calibration.sensor.sharpness import narrower_psf
from csc_hdr.calibration.sensor.white_level import lower_white
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.interop import TENSORS
from csc_hdr.tensors import on_cpu, plainly_on_cpu

_LEAST_SIDE, _LEAST_SIDE_FOR_DETAIL, _WINDOW = 12, 64, 384
_CLEAR, _VISIBLE = 7.0, 0.01
_GLANCE, _CLOSE_LOOK, _CLOSE_LOOK_EVERY = 40, 160, 64


class Watchdog:
    """Glances at every capture's levels. The rest takes longer to judge, so it looks at that when
    the camera changes, and now and then in between. Either way it waits for a device once."""

    def __init__(self) -> None:
        self.camera: tuple[object, ...] = ()
        self.calls = 0

    def complaint(self, capture: Capture) -> Doubt | None:
        if min(capture.shape[2:]) < _LEAST_SIDE:
            return None
        with plainly_on_cpu():
            if not self._is_due(capture):
                return misfit_of(Blocks.of(capture, _GLANCE))
            parts = on_cpu([getattr(capture, name).detach() for name in TENSORS])
            capture = replace(capture, **dict(zip(TENSORS, parts, strict=True)))  # type: ignore[arg-type]
            return _close_look(capture[0], misfit_of(Blocks.of(capture, _GLANCE)))

    def _is_due(self, capture: Capture) -> bool:
        camera: tuple[object, ...] = (capture.shape[1:], capture.psf.shape[1:], capture.response)
        camera += (capture.bits, capture.bayer, capture.coded_by)
        if capture.device.type == "cpu":
            camera += (bool(capture.shot_noise.any() or capture.read_noise.any()),)
        self.calls = self.calls + 1 if camera == self.camera else 0
        self.camera = camera
        large = min(capture.shape[2:]) >= _LEAST_SIDE_FOR_DETAIL
        return large and self.calls % _CLOSE_LOOK_EVERY == 0


def misfit_of(blocks: Blocks) -> Doubt | None:
    """What is wrong with the mask, the black level or the response. Quick if nothing is."""
    fit = ExposureFit(blocks, 2000)
    evidence, misfit = fit.first_look()
    if fit.follows_the_mask() and (evidence < _CLEAR or misfit < _VISIBLE):
        return None
    proposal = fit.clear_changes(["levels", "black", "blur", "skew"])
    better = bool(proposal.changed) and explains_better(fit.judged(proposal), blocks)
    if is_unrelated(fit, proposal if better else fit.start):
        return UNRELATED_MASK
    causes = "its levels, the black level or the response"
    finding = f"the mask does not explain this capture: {causes} leave a misfit of {misfit:.0%}"
    return Doubt(finding, "calibration") if better else None


def _close_look(capture: Capture, misfit: Doubt | None) -> Doubt | None:
    blocks = Blocks.of(capture, _CLOSE_LOOK)
    if rival := likelier_mosaic(blocks, knows_mask=misfit is None):
        return other_mosaic(rival)
    if misfit:
        return misfit
    finding = _other_fault(capture, blocks)
    if finding is None and capture.coded_by != "time" and motion_in(blocks):
        return MOTION
    return (
        Doubt(f"the calibration does not explain this capture: {finding}", "calibration")
        if finding
        else None
    )


def _other_fault(capture: Capture, blocks: Blocks) -> str | None:
    if lower_white(blocks):
        return "it clips below the white level"
    noise = contradicting_noise(PatchSpectra(blocks, 200))
    if noise and noise[0] + noise[1] > float(capture.shot_noise.max() + capture.read_noise.max()):
        return "it has more noise than is stated"
    if narrower_psf(blocks) is not None:
        return "it is sharper than its PSF allows"
    if len(find_stuck(capture.crop(slice(0, _WINDOW), slice(0, _WINDOW)))) > 10:
        return "it has stuck pixels"
    return None
