"""Whether a PSF is of the kind that the shipped trained models have seen."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from csc_hdr.camera.optics import normalise_psf
from csc_hdr.core.tensors import has_values, plainly_on_cpu

_WIDEST_SIGMA, _FARTHEST_SHIFT = 1.6, 0.5  # pixels
# The share of a PSF's light that may lie elsewhere than a trained one's. Past about this much,
# `log-admm` does better on the validation scenes.
_TOLERANCE = 0.15
_verdicts = WeakIdKeyDictionary()  # so that a device is waited for once for each PSF
OUTSIDE = (
    f"the trained models know only PSFs near a Gaussian of σ up to {_WIDEST_SIGMA}, so this "
    "capture is solved by log-admm"
)


def is_trained_psf(psf: Tensor) -> bool:
    """For (B, C, h, w) kernels. Where the values cannot be seen, it is taken to be."""
    if psf.shape[-2:] == (1, 1) or not has_values(psf):
        return True
    owner = psf if psf._base is None else psf._base
    state = (psf.shape, psf.storage_offset(), None if psf.is_inference() else psf._version)
    if _verdicts.get(owner, (None,))[0] != state:
        with plainly_on_cpu():
            kernels = normalise_psf(psf.detach().cpu().float()).flatten(0, 1)
            down, across = (_nearest_gaussian(kernels.sum(axis)) for axis in (2, 1))
            shared = kernels.minimum(down[:, :, None] * across[:, None]).sum((1, 2))
        _verdicts[owner] = state, bool(shared.min() >= 1 - _TOLERANCE)
    return _verdicts[owner][1]


def _nearest_gaussian(profiles: Tensor) -> Tensor:
    """For each of (N, taps), the trained one that shares most light with it, cut to those taps."""
    taps, rim = profiles.shape[1], 5
    position = torch.arange(-rim, taps + rim) - taps // 2
    sigma = torch.linspace(0.1, _WIDEST_SIGMA, 31)[:, None, None]
    shift = torch.linspace(-_FARTHEST_SHIFT, _FARTHEST_SHIFT, 9)[:, None]
    trained = (-(((position - shift) / sigma) ** 2) / 2).softmax(2).flatten(0, 1)[:, rim:-rim]
    return trained[trained.minimum(profiles[:, None]).sum(2).argmax(1)]
