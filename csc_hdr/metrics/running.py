"""The PU21 scores as torchmetrics metrics: the mean of each image's own score."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torchmetrics import Metric

from csc_hdr.metrics.pu21 import check_pair
from csc_hdr.metrics.scores import pu21_psnr, pu21_ssim
from csc_hdr.tensors import no_autocast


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
