from .flat_field import Calibration as Calibration
from .flat_field import calibrate as calibrate
from .self_calibration import self_calibrate as self_calibrate
