"""The scores as torchmetrics metrics: the mean of each image's own score."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from csc_hdr.core.tensors import no_autocast
from csc_hdr.metrics.pu21 import check_pair
from csc_hdr.metrics.scores import (
    color_video_vdp,
    delta_e_itp,
    psnr_mu,
    pu21_psnr,
    pu21_ssim,
    ssim_mu,
)


class _MeanScore(Metric):
    is_differentiable, higher_is_better, full_state_update = False, True, False
    score: ClassVar[Callable[[Tensor, Tensor], float]]
    total: Tensor
    images: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("total", torch.tensor(0.0), dist_reduce_fx="sum")
        self.add_state("images", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add a (B, C, H, W) batch of radiance and its truth."""
        check_pair(preds, target)
        pairs = zip(preds.detach().float().split(1), target.detach().float().split(1), strict=True)
        with no_autocast(preds.device):
            self.total += sum(type(self).score(*pair) for pair in pairs)
        self.images += len(preds)

    def compute(self) -> Tensor:
        return self.total / self.images


class PU21PSNR(_MeanScore):
    """PU21-PSNR in dB, averaged over images. It takes the options of `torchmetrics.Metric`."""

    score = pu21_psnr


class PU21SSIM(_MeanScore):
    """PU21-SSIM, averaged over images. It takes the options of `torchmetrics.Metric`."""

    score = pu21_ssim


class PSNRMu(_MeanScore):
    """PSNR-µ in dB, with µ = 5000 and each truth's maximum as 1, averaged over images."""

    score = psnr_mu


class SSIMMu(_MeanScore):
    """SSIM on the curve of `PSNRMu`, averaged over images."""

    score = ssim_mu


class DeltaEITP(_MeanScore):
    """The mean ΔE ITP, with each truth's 99.9th percentile at 1000 cd/m². Less is better."""

    score, higher_is_better = delta_e_itp, False


class ColorVideoVDP(_MeanScore):
    """ColorVideoVDP of single images, scaled as for `DeltaEITP`. It needs the extra `cvvdp`."""

    score = color_video_vdp
