"""HDR images from one coded exposure, by convolutional sparse coding."""

from typing import TYPE_CHECKING

from csc_hdr.core.lazy import lazy_names

if TYPE_CHECKING:
    from csc_hdr.calibration.self_calibration import self_calibrate
    from csc_hdr.camera.capture import Capture
    from csc_hdr.camera.coded_camera import CodedCamera
    from csc_hdr.camera.masks import Mask
    from csc_hdr.camera.response import Response
    from csc_hdr.core.errors import InputError, InputWarning
    from csc_hdr.evaluation.comparison import evaluate
    from csc_hdr.evaluation.result_check import check_result
    from csc_hdr.layers.filter_bank import FilterBank
    from csc_hdr.methods.csc import CSCHDRReconstructor

__version__ = "0.3.0"
__all__ = [
    "CSCHDRReconstructor",
    "Capture",
    "CodedCamera",
    "FilterBank",
    "InputError",
    "InputWarning",
    "Mask",
    "Response",
    "check_result",
    "evaluate",
    "self_calibrate",
]

# Imported on first use, so that `csc-hdr --help` does not wait for torch.
_HOMES = {
    "CSCHDRReconstructor": "methods.csc",
    "Capture": "camera.capture",
    "CodedCamera": "camera.coded_camera",
    "FilterBank": "layers.filter_bank",
    "InputError": "errors",
    "InputWarning": "errors",
    "Mask": "camera.masks",
    "Response": "camera.response",
    "check_result": "evaluation.result_check",
    "evaluate": "evaluation.comparison",
    "self_calibrate": "calibration.self_calibration",
}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
