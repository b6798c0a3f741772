"""A camera from data: from flats and darks, or from the capture itself."""

from typing import TYPE_CHECKING

from csc_hdr.camera.calibration import Calibration
from csc_hdr.core.lazy import lazy_names

if TYPE_CHECKING:
    from csc_hdr.calibration.flat_field import calibrate
    from csc_hdr.calibration.self_calibration import self_calibrate

__all__ = ["Calibration", "calibrate", "self_calibrate"]
__getattr__, __dir__ = lazy_names(
    __name__, {"calibrate": "flat_field", "self_calibrate": "self_calibration"}
)
