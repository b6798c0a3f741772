"""The point spread function P."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr import kernels
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import (
    as_real_tensor,
    gaussian_taps,
    has_values,
    is_surely_zero,
    is_transformed,
    mirror_pad,
    no_autocast,
)
from csc_hdr.kernels.fusion import is_fused

DEFAULT_PSF_SIGMA = 0.6
_WIDEST_SIGMA, _LONGEST_SIDE = 20, 129
_MOST_DIRECT_TAPS = 21**2  # a wider PSF is applied through the FFT


def gaussian_psf(sigma: float) -> Tensor:
    """Make a normalised Gaussian, cut at 2.5σ, which is 5×5 for σ = 0.6. σ = 0 is no blur."""
    if not 0 <= sigma <= _WIDEST_SIGMA:
        raise InputError(f"a Gaussian PSF needs σ from 0 to {_WIDEST_SIGMA}, not {sigma}")
    if sigma == 0:
        return torch.ones(1, 1)
    taps = torch.tensor(gaussian_taps(sigma, math.ceil(2.5 * sigma)))
    return torch.outer(taps, taps)


def as_psf(psf: Tensor | float | None) -> Tensor:
    """Convert a σ, None, or a kernel of two to four axes to (B, C, h, w) of odd size and sum 1."""
    if getattr(psf, "ndim", None) == 0 and not getattr(psf, "requires_grad", False):
        psf = float(psf)  # type: ignore[arg-type]
    if psf is None or isinstance(psf, (int, float)):
        psf = gaussian_psf(psf or 0)
    psf = as_real_tensor(psf, "a PSF")
    if not 2 <= psf.ndim <= 4 or psf.numel() == 0 or (psf.ndim > 2 and psf.shape[-3] not in (1, 3)):
        raise InputError(f"a PSF must be (h, w) or (3, h, w), not {tuple(psf.shape)}")
    if has_values(psf) and not (
        psf.isfinite().all() and (psf.sum((-2, -1)) > 0).all() and psf.min() >= 0
    ):
        raise InputError("a PSF must be finite, non-negative and not all zero")
    psf = without_zero_rim(normalise_psf(psf))
    if max(psf.shape[2:]) > _LONGEST_SIDE:
        raise InputError(
            f"a PSF of {psf.shape[3]}×{psf.shape[2]} pixels is past the limit of {_LONGEST_SIDE} a "
            "side; crop it round its centre"
        )
    return psf


def without_zero_rim(psf: Tensor) -> Tensor:
    """Trim a PSF's zeros evenly, so that a single point is no PSF, whatever its array's size."""
    if psf.requires_grad:  # it may yet spread
        return psf
    for axis in (2, 3):
        while (side := psf.shape[axis]) > 1 and all(
            is_surely_zero(psf.select(axis, end)) for end in (0, -1)
        ):
            psf = psf.narrow(axis, 1, side - 2)
    return psf


def normalise_psf(psf: Tensor) -> Tensor:
    psf = psf[(None,) * (4 - psf.ndim)]
    total = psf.sum((-2, -1), keepdim=True)
    # An even kernel is centred on tap (h // 2, w // 2).
    return F.pad(psf / total, (0, 1 - psf.shape[-1] % 2, 0, 1 - psf.shape[-2] % 2))


def pad_psf(psf: Tensor, size: int) -> Tensor:
    """Centre an odd kernel in a square of odd `size`."""
    rows, columns = (size - psf.shape[-2]) // 2, (size - psf.shape[-1]) // 2
    return F.pad(psf, (columns, columns, rows, rows))


def one_if_all_equal(psf: Tensor) -> Tensor:
    """Cut a batch of PSFs to its first, if it is known to repeat that without asking a device."""
    if is_transformed() or len(psf) == 1 or psf.requires_grad:
        return psf
    return psf[:1] if psf.stride(0) == 0 or is_surely_zero(psf != psf[:1]) else psf


def check_psf_channels(psf: Tensor, channels: int) -> None:
    if psf.shape[1] not in (1, channels):
        raise InputError(f"the PSF has {psf.shape[1]} channels but the image has {channels}")


def blur(image: Tensor, psf: Tensor) -> Tensor:
    """Convolve (B, C, H, W) with a PSF from `as_psf`. Borders mirror and repeat the edge pixel."""
    batch, channels, height, width = image.shape
    check_psf_channels(psf, channels)
    rows, columns = psf.shape[-2] // 2, psf.shape[-1] // 2
    if rows == columns == 0:
        return image
    is_wide = psf.shape[-2] * psf.shape[-1] > _MOST_DIRECT_TAPS
    if not is_wide and image.dtype == torch.float32 and is_fused(image, psf):
        return kernels.planes.correlate(image, psf.flip(-2, -1), mirrors=True)
    planes = mirror_pad(image, rows, rows, columns, columns)
    if is_wide and image.device.type != "mps":
        # In float32, which is all that MPS has, the rounding of a lamp would drown the shadows.
        size = planes.shape[2:]
        spectrum = torch.fft.rfft2(planes.double()) * torch.fft.rfft2(psf.to(planes).double(), size)
        return torch.fft.irfft2(spectrum, size)[..., 2 * rows :, 2 * columns :].to(image.dtype)
    taps = psf.to(image).expand(-1, channels, -1, -1).flip(-2, -1).flatten(0, 1)[:, None]
    if psf.shape[0] > 1:
        planes = planes.flatten(0, 1)[None]
    with no_autocast(image.device):
        blurred = F.conv2d(planes, taps, groups=taps.shape[0])
    return blurred.reshape(batch, channels, height, width)
