"""How close an estimate is to the truth."""

from typing import TYPE_CHECKING

from csc_hdr.lazy import lazy_names

if TYPE_CHECKING:
    from csc_hdr.metrics.loss import PU21Loss
    from csc_hdr.metrics.running import PU21PSNR, PU21SSIM
    from csc_hdr.metrics.scores import score

__all__ = ["PU21Loss", "PU21PSNR", "PU21SSIM", "score"]
__getattr__, __dir__ = lazy_names(
    __name__, {"PU21Loss": "loss", "PU21PSNR": "running", "PU21SSIM": "running", "score": "scores"}
)
