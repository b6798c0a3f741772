"""Scores of one (1, C, H, W) estimate: over all values, with no border cut and no fitted gain."""

import math
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import mirror_pad
from csc_hdr.metrics import pu21
from csc_hdr.metrics.pq import encode_pq

_MU = 5000
# ITU-R BT.2087, from BT.709.
_REC2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]])
# ITU-R BT.2100, from BT.2020 to LMS; and from its PQ values to I, T and P, where T is half of Ct.
_LMS = np.array([[1688, 2146, 262], [683, 2951, 462], [99, 309, 3688]]) / 4096
_ITP = np.array([[2048, 2048, 0], [3305, -6806.5, 3501.5], [17933, -17390, -543]]) / 4096
_SSIM_WINDOW = 11


def _psnr(error: Tensor, peak: float) -> float:
    mean = error.detach().cpu().double().square().mean()  # not every device has float64
    return float(10 * torch.log10(peak**2 / mean.clamp_min(1e-30 * peak**2)))


def encode_pair(estimate: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Encode both images in PU21, with the reference's 99.9th percentile at 1000 cd/m²."""
    pu21.check_pair(estimate, reference, batched=False)
    gain = pu21.display_gain(reference)
    return pu21.encode(estimate * gain), pu21.encode(reference * gain)


def pu21_psnr(estimate: Tensor, reference: Tensor) -> float:
    return _psnr(torch.sub(*encode_pair(estimate, reference)), pu21.PEAK)


def _ssim_map(first: Tensor, second: Tensor, *, peak: float) -> Tensor:
    from kornia.metrics import ssim

    first, second = (mirror_pad(image, *[_SSIM_WINDOW // 2] * 4) for image in (first, second))
    return ssim(first, second, _SSIM_WINDOW, max_val=peak, padding="valid")


def pu21_ssim_map(estimate: Tensor, reference: Tensor) -> Tensor:
    return _ssim_map(*encode_pair(estimate, reference), peak=pu21.PEAK)


def pu21_ssim(estimate: Tensor, reference: Tensor) -> float:
    return float(pu21_ssim_map(estimate, reference).mean())


def linear_psnr(estimate: Tensor, reference: Tensor) -> float:
    """Return the PSNR of linear values in dB, with the reference's maximum as the peak."""
    return _psnr(estimate - reference, max(float(reference.max()), 1e-30))


def paper_psnr(estimate: Tensor, reference: Tensor) -> float:
    """Average the channels' PSNRs, with each image stretched to [0, 1] by its own extremes.

    One bright pixel can move it by 10 dB, so it serves only to compare with the paper.
    """
    first, second = (
        (x - x.min()) / (x.max() - x.min()).clamp_min(1e-30) for x in (estimate, reference)
    )
    channels = (first - second).unbind(-3)
    return sum(_psnr(error, 1.0) for error in channels) / len(channels)


def _mu_law(estimate: Tensor, reference: Tensor, peak: float | None) -> tuple[Tensor, Tensor]:
    pu21.check_pair(estimate, reference, batched=False)
    peak = peak or max(float(reference.max()), 1e-30)
    first, second = ((_MU * (x / peak).clamp(0, 1)).log1p() for x in (estimate, reference))
    return first / math.log1p(_MU), second / math.log1p(_MU)


def psnr_mu(estimate: Tensor, reference: Tensor, peak: float | None = None) -> float:
    """Return PSNR under the µ-law (Kalantari and Ramamoorthi 2017), with `peak` or the truth's at
    1."""
    return _psnr(torch.sub(*_mu_law(estimate, reference, peak)), 1.0)


def ssim_mu(estimate: Tensor, reference: Tensor, peak: float | None = None) -> float:
    return float(_ssim_map(*_mu_law(estimate, reference, peak), peak=1.0).mean())


def _displayed(estimate: Tensor, reference: Tensor) -> list[Tensor]:
    """Scale both images to RGB in cd/m², as for PU21."""
    pu21.check_pair(estimate, reference, batched=False)
    gain = pu21.display_gain(reference)
    return [(x * gain).clamp_min(0).expand(1, 3, -1, -1) for x in (estimate, reference)]


def delta_e_itp(estimate: Tensor, reference: Tensor) -> float:
    """Return the mean colour difference of ITU-R BT.2124, in which 1 is just noticeable."""
    first, second = (
        encode_pq(x.new_tensor(_LMS @ _REC2020) @ x[0].flatten(1))
        for x in _displayed(estimate, reference)
    )
    return 720 * float((first.new_tensor(_ITP) @ (first - second)).norm(dim=0).mean())


def color_video_vdp(estimate: Tensor, reference: Tensor) -> float:
    """Score in just-objectionable differences, where 10 is the truth (Mantiuk et al. 2024)."""
    first, second = (x.float().cpu() for x in _displayed(estimate, reference))
    return float(_cvvdp().predict(first, second, dim_order="BCHW")[0])


@cache
def _cvvdp() -> Any:
    if not find_spec("pycvvdp"):
        raise InputError('ColorVideoVDP needs the extra of its name: pip install ".[cvvdp]"')
    import pycvvdp

    return pycvvdp.cvvdp("standard_hdr_linear", quiet=True, device=torch.device("cpu"))


def score(
    estimate: Tensor, reference: Tensor, *, mu_peak: float | None = None, cvvdp: bool = False
) -> dict[str, float]:
    """Compare one image of linear Rec. 709 radiance with its truth.

    PU21, ΔE ITP and ColorVideoVDP see both images with the truth's 99.9th percentile at 1000 cd/m².

    Args:
        estimate: (1, C, H, W).
        reference: its truth, in the same shape and units.
        mu_peak: the radiance that the µ-law takes as 1, and at which it clips; by default the
            truth's maximum. For a data set that is scaled to [0, 1], give 1.
        cvvdp: also run ColorVideoVDP, on its `standard_hdr_linear` display.

    Returns:
        `pu21_psnr`, `pu21_ssim`, `linear_psnr`, `paper_psnr`, `psnr_mu`, `ssim_mu`, `delta_e_itp`,
        and on request `cvvdp`. PSNRs are in dB. Only for ΔE ITP is less better.

    Raises:
        InputError: if the shapes differ, or `cvvdp` is asked for and is not installed.

    Examples:
        >>> import torch
        >>> from csc_hdr.metrics import score
        >>> truth = torch.ones(1, 3, 16, 16)
        >>> round(score(0.9 * truth, truth)["linear_psnr"])
        20
    """
    if mu_peak is not None and not 0 < mu_peak < math.inf:
        raise InputError(f"mu_peak must be a positive number, not {mu_peak}")
    pair = estimate.detach(), reference.detach()
    scores = {f.__name__: f(*pair) for f in (pu21_psnr, pu21_ssim, linear_psnr, paper_psnr)}
    scores |= {f.__name__: f(*pair, mu_peak) for f in (psnr_mu, ssim_mu)}
    scores["delta_e_itp"] = delta_e_itp(*pair)
    return scores | ({"cvvdp": color_video_vdp(*pair)} if cvvdp else {})
