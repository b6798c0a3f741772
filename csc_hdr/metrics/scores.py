"""Scores of one (1, C, H, W) estimate: over all values, with no border cut and no fitted gain."""

import torch
from torch import Tensor

from csc_hdr.metrics import pu21
from csc_hdr.tensors import mirror_pad

METRICS = ("pu21_psnr", "pu21_ssim", "linear_psnr", "paper_psnr")
_SSIM_WINDOW = 11


def _psnr(error: Tensor, peak: float) -> float:
    mean = error.detach().cpu().double().square().mean()  # not every device has float64
    return float(10 * torch.log10(peak**2 / mean.clamp_min(1e-30 * peak**2)))


def encode_pair(estimate: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Both images in PU21, with the reference's 99.9th percentile at 1000 cd/m²."""
    pu21.check_pair(estimate, reference, batched=False)
    gain = pu21.display_gain(reference)
    return pu21.encode(estimate * gain), pu21.encode(reference * gain)


def pu21_psnr(estimate: Tensor, reference: Tensor) -> float:
    return _psnr(torch.sub(*encode_pair(estimate, reference)), pu21.PEAK)


def pu21_ssim_map(estimate: Tensor, reference: Tensor) -> Tensor:
    from kornia.metrics import ssim

    reach = _SSIM_WINDOW // 2
    first, second = (mirror_pad(image, *[reach] * 4) for image in encode_pair(estimate, reference))
    return ssim(first, second, _SSIM_WINDOW, max_val=pu21.PEAK, padding="valid")


def pu21_ssim(estimate: Tensor, reference: Tensor) -> float:
    return float(pu21_ssim_map(estimate, reference).mean())


def linear_psnr(estimate: Tensor, reference: Tensor) -> float:
    """The peak is the reference's maximum."""
    return _psnr(estimate - reference, max(float(reference.max()), 1e-30))


def paper_psnr(estimate: Tensor, reference: Tensor) -> float:
    """Each image stretched to [0, 1] by its own extremes; the channels' PSNRs averaged.

    One bright pixel can move it by 10 dB, so it serves only to compare with the paper.
    """
    first, second = (
        (x - x.min()) / (x.max() - x.min()).clamp_min(1e-30) for x in (estimate, reference)
    )
    channels = (first - second).unbind(-3)
    return sum(_psnr(error, 1.0) for error in channels) / len(channels)


def score(estimate: Tensor, reference: Tensor) -> dict[str, float]:
    """PU21-PSNR, PU21-SSIM, linear PSNR and paper PSNR."""
    estimate, reference = estimate.detach(), reference.detach()
    functions = (pu21_psnr, pu21_ssim, linear_psnr, paper_psnr)
    return {
        name: function(estimate, reference)
        for name, function in zip(METRICS, functions, strict=True)
    }
