"""A capture calibrates itself. Only what its data clearly contradict, all over it, is changed."""

import warnings
from collections.abc import Collection

import torch

from csc_hdr.calibration.brackets import with_shared_levels
from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import MOTION, Severity
from csc_hdr.calibration.first_guesses import with_first_guesses
from csc_hdr.calibration.scope import PARTS, Scope
from csc_hdr.calibration.sequences import Calibrator
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import check_image, plainly_on_cpu


def self_calibrate(
    capture: Capture, *, keep: Collection[str] = (), find_mask: bool = False
) -> Capture:
    """Estimate what a capture leaves unknown, and put right what its data clearly contradict.

    Args:
        capture: one frame, or a batch of frames of one camera, which get one calibration.
        keep: parts that stay as stated, with an `InputWarning` if the data contradict them: any of
            `mask`, `black_level`, `white_level`, `noise`, `psf`, `response`, `stuck_pixels`,
            `banding` and `coded_by`.
        find_mask: ignore the mask's levels, and find a tile of up to 8×8 pixels, as for a mask
            that is unknown. Pixels at which the mask is zero stay missing.

    Returns:
        The same codes with a calibration in which nothing is unknown, on the same device.

    Raises:
        InputError: if the picture cannot give something that is unknown.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera, Mask, self_calibrate
        >>> scene = torch.linspace(0.1, 0.9, 128).expand(1, 3, 96, 128)
        >>> sensor = {"response": "linear", "bits": 12, "sensor_range": (0, 1)}
        >>> image = CodedCamera(Mask("interleaved", (1, 0.2)), **sensor)(scene).image
        >>> nominal = CodedCamera(Mask("interleaved", (1, 0.25)), **sensor).interpret(image)
        >>> round(float(self_calibrate(nominal).mask.min()), 2)
        0.2
    """
    if not isinstance(capture, Capture):
        raise InputError(
            f"expected a Capture, not {type(capture).__name__}; see CodedCamera.interpret"
        )
    keep = [keep] if isinstance(keep, str) else keep
    if unknown := sorted(set(keep) - set(PARTS)):
        raise InputError(f"cannot keep {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if capture.others:
        readings = with_shared_levels([capture.alone(), *capture.others])
        first, *others = (self_calibrate(one, keep=keep, find_mask=find_mask) for one in readings)
        return first.with_readings(*others)
    check_image(capture.image, "a coded image")
    capture = capture.to(torch.promote_types(capture.dtype, torch.float32))
    if find_mask:
        capture = capture.holding(unknown=capture.calibration.doubting(["mask"]).unknown)
    with plainly_on_cpu(gradients=True):
        guessed = with_first_guesses(capture.cpu())
        # A floor is only ever a guess.
        floor = ["sensor_range"] if guessed.sensor_range[:, 0].any() else []
        scope = Scope.of(guessed.calibration.doubting(floor), keep)
        corrected, found = Calibrator().calibrate(guessed, scope)
    report(found)
    return corrected.to(capture.device)


def report(found: Correction, name: str | None = None) -> None:
    """Raise what self-calibration must be told, and warn of all else that it found."""
    for diagnostic in found.diagnostics:
        if diagnostic.severity is Severity.QUESTION:
            raise InputError(str(diagnostic))
    messages = [str(diagnostic) for diagnostic in found.diagnostics]
    if found.coded_by:
        messages.append(f"{MOTION.finding}, so it is taken as coded by time")
    for message in messages:
        warnings.warn(f"{name}: {message}" if name else message, InputWarning, stacklevel=3)
