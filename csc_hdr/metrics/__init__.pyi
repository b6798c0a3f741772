from .loss import PU21Loss as PU21Loss
from .running import PU21PSNR as PU21PSNR
from .running import PU21SSIM as PU21SSIM
from .running import ColorVideoVDP as ColorVideoVDP
from .running import DeltaEITP as DeltaEITP
from .running import PSNRMu as PSNRMu
from .running import SSIMMu as SSIMMu
from .scores import score as score
