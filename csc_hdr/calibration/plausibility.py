"""Catching a wrong calibration, which would otherwise give convincing stripes or noise."""

import torch

from csc_hdr.calibration.blocks import Blocks
from csc_hdr.calibration.exposures import ExposureFit
from csc_hdr.calibration.noise import contradicting_noise
from csc_hdr.calibration.patch_spectra import PatchSpectra
from csc_hdr.calibration.sharpness import narrower_psf
from csc_hdr.calibration.stuck_pixels import find_stuck
from csc_hdr.calibration.white_level import lower_white
from csc_hdr.camera.capture import Capture

UNRELATED_MASK = "the mask does not explain this capture; check the mask and its alignment"
_REMEDY = "correct it with self_calibrate(capture), or calibrate the camera"
_LEAST_SIDE, _LEAST_SIDE_FOR_DETAIL, _WINDOW = 12, 64, 384
_CLEAR, _VISIBLE = 7.0, 0.01
_CLOSE_LOOK_EVERY = 64


class Watchdog:
    """Glances at every capture's levels. Noise, sharpness, clipping and stuck pixels take longer to
    judge, so it looks at them when the camera changes, and now and then in between."""

    def __init__(self) -> None:
        self.camera: tuple[object, ...] = ()
        self.calls = 0

    @torch.no_grad()
    def complaint(self, capture: Capture) -> str | None:
        if min(capture.shape[2:]) < _LEAST_SIDE:
            return None
        with torch.autocast("cpu", enabled=False):
            fit = ExposureFit(Blocks.of(capture, 40), 2000)
            if not fit.follows_the_mask():
                return f"{UNRELATED_MASK}, or try self_calibrate(capture)"
            evidence, misfit = fit.first_look()
            if evidence > _CLEAR and misfit > _VISIBLE:
                return (
                    "the mask does not explain this capture: its levels, the black level or the "
                    f"response leave a misfit of {misfit:.0%}; {_REMEDY}"
                )
            finding = _close_look(capture) if self._is_due(capture) else None
        return finding and f"the calibration does not explain this capture: {finding}; {_REMEDY}"

    def _is_due(self, capture: Capture) -> bool:
        noisy = bool(capture.shot_noise.any() or capture.read_noise.any())
        camera = (capture.shape[1:], capture.response, capture.bits, capture.bayer, noisy)
        camera += (capture.psf.shape[1:],)  # type: ignore[assignment]
        self.calls = self.calls + 1 if camera == self.camera else 0
        self.camera = camera
        large = min(capture.shape[2:]) >= _LEAST_SIDE_FOR_DETAIL
        return large and self.calls % _CLOSE_LOOK_EVERY == 0


def _close_look(capture: Capture) -> str | None:
    capture = capture[0].detach()
    blocks = Blocks.of(capture, 100)
    if lower_white(blocks):
        return "it clips below the white level"
    spectra = PatchSpectra(blocks, 200)
    noise = contradicting_noise(spectra)
    if noise and noise[0] + noise[1] > float(capture.shot_noise.max() + capture.read_noise.max()):
        return "it has more noise than is stated"
    if narrower_psf(blocks, None) is not None:  # so few patches cannot judge a mosaic's
        return "it is sharper than its PSF allows"
    if len(find_stuck(capture.crop(slice(0, _WINDOW), slice(0, _WINDOW)))) > 10:
        return "it has stuck pixels"
    return None
