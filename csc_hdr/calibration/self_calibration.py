"""A capture calibrates itself. Only what its data clearly contradict, all over it, is changed."""

import warnings
from collections.abc import Collection

import torch

from csc_hdr.calibration.diagnostics import MOTION
from csc_hdr.calibration.sequences import Calibrator
from csc_hdr.calibration.statement import PARTS, Statement
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import check_image, plainly_on_cpu


def self_calibrate(
    capture: Capture, *, keep: Collection[str] = (), find_mask: bool = False
) -> Capture:
    """Put right whatever a capture's own data clearly contradict in its calibration.

    Args:
        capture: one frame, or a batch of frames of one camera, which get one calibration.
        keep: parts that stay as stated, with an `InputWarning` if the data contradict them: any of
            `mask`, `black_level`, `white_level`, `noise`, `psf`, `response`, `stuck_pixels`,
            `banding` and `coded_by`.
        find_mask: ignore the mask's levels, and find a tile of up to 8×8 pixels. Pixels at which
            the mask is zero stay missing.

    Returns:
        The same codes with the corrected calibration, on the same device.

    Raises:
        InputError: if `find_mask` is set, and the picture shows no periodic mask.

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
    check_image(capture.image, "a coded image")
    capture = capture.to(torch.promote_types(capture.dtype, torch.float32))
    # A calibration without the sensor's noise is a nominal one, whose black of 0 means nothing.
    nominal = "black_level" not in keep and not (capture.shot_noise + capture.read_noise).any()
    unknown = ["mask"] * find_mask + ["black_level"] * nominal
    unknown += ["sensor_range"] * bool(capture.sensor_range[:, 0].any())  # a floor is a guess
    statement = Statement(frozenset(keep) - {*unknown}, unknown=frozenset(unknown))
    with plainly_on_cpu(gradients=True):
        corrected, found, diagnostics = Calibrator().calibrate(capture.cpu(), statement)
    messages = [*map(str, diagnostics)]
    messages += [f"{MOTION.finding}, so it is taken as coded by time"] * bool(found.coded_by)
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=2)
    return corrected.to(capture.device)
