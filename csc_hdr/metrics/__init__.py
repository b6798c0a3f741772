"""How close an estimate is to the truth."""

from typing import TYPE_CHECKING

from csc_hdr.core.lazy import lazy_names

if TYPE_CHECKING:
    from csc_hdr.metrics.loss import PU21Loss
    from csc_hdr.metrics.running import PU21PSNR, PU21SSIM, ColorVideoVDP, DeltaEITP, PSNRMu, SSIMMu
    from csc_hdr.metrics.scores import score

__all__ = [
    "ColorVideoVDP",
    "DeltaEITP",
    "PSNRMu",
    "PU21Loss",
    "PU21PSNR",
    "PU21SSIM",
    "SSIMMu",
    "score",
]
_HOMES = dict.fromkeys(__all__, "running") | {"PU21Loss": "loss", "score": "scores"}
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
