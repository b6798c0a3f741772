from .calibration.result_check import check_result as check_result
from .calibration.self_calibration import self_calibrate as self_calibrate
from .camera.capture import Capture as Capture
from .camera.coded_camera import CodedCamera as CodedCamera
from .camera.masks import Mask as Mask
from .camera.moving_clips import moving_clip as moving_clip
from .camera.response import Response as Response
from .core.errors import InputError as InputError
from .core.errors import InputWarning as InputWarning
from .evaluation.comparison import evaluate as evaluate
from .jobs.reconstruct import reconstruct_files as reconstruct_files
from .layers.filter_bank import FilterBank as FilterBank
from .reconstructors.csc import CSCHDRReconstructor as CSCHDRReconstructor

__version__: str
