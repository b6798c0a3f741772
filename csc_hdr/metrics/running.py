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
    """PSNR in dB of the PU21 encoding (Mantiuk and Azimi 2021), with a peak of 256.

    Each truth's 99.9th percentile is shown at 1000 cd/m². This `torchmetrics.Metric` takes (B, C,
    H, W) radiance and its truth, and gives the mean over images.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import PU21PSNR
        >>> truth = torch.linspace(0.1, 1, 64).expand(2, 3, 64, 64)
        >>> float(PU21PSNR()(0.95 * truth, truth)) > 25
        True
    """

    score = pu21_psnr


class PU21SSIM(_MeanScore):
    """SSIM of the PU21 encoding, scaled as for `PU21PSNR`. It is 1 for the truth itself.

    This `torchmetrics.Metric` takes (B, C, H, W) radiance and its truth, and gives the mean over
    images.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import PU21SSIM
        >>> truth = torch.linspace(0.1, 1, 64).expand(2, 3, 64, 64)
        >>> float(PU21SSIM()(0.95 * truth, truth)) > 0.9
        True
    """

    score = pu21_ssim


class PSNRMu(_MeanScore):
    """PSNR in dB under the µ-law (Kalantari and Ramamoorthi 2017), with µ = 5000.

    Each truth's maximum is taken as 1. This `torchmetrics.Metric` takes (B, C, H, W) radiance and
    its truth, and gives the mean over images.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import PSNRMu
        >>> truth = torch.linspace(0.1, 1, 64).expand(2, 3, 64, 64)
        >>> float(PSNRMu()(0.95 * truth, truth)) > 35
        True
    """

    score = psnr_mu


class SSIMMu(_MeanScore):
    """SSIM on the curve of `PSNRMu`. It is 1 for the truth itself.

    This `torchmetrics.Metric` takes (B, C, H, W) radiance and its truth, and gives the mean over
    images.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import SSIMMu
        >>> truth = torch.linspace(0.1, 1, 64).expand(2, 3, 64, 64)
        >>> float(SSIMMu()(0.95 * truth, truth)) > 0.9
        True
    """

    score = ssim_mu


class DeltaEITP(_MeanScore):
    """The colour difference ΔE ITP of ITU-R BT.2124, in which 1 is just noticeable. Less is better.

    Images are scaled as for `PU21PSNR`. This `torchmetrics.Metric` takes (B, C, H, W) radiance and
    its truth, and gives the mean over images.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import DeltaEITP
        >>> truth = torch.linspace(0.1, 1, 64).expand(2, 3, 64, 64)
        >>> float(DeltaEITP()(0.95 * truth, truth)) < 10
        True
    """

    score, higher_is_better = delta_e_itp, False


class ColorVideoVDP(_MeanScore):
    """ColorVideoVDP (Mantiuk et al. 2024) of single images, in just-objectionable differences.

    The truth itself has 10. It needs the extra `cvvdp`. This `torchmetrics.Metric` takes (B, C, H,
    W) radiance and its truth, and gives the mean over images.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import ColorVideoVDP
        >>> truth = torch.linspace(0.1, 1, 64).expand(2, 3, 64, 64)
        >>> float(ColorVideoVDP()(0.95 * truth, truth)) > 9
        True
    """

    score = color_video_vdp
