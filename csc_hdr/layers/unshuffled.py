"""RGB images as 2×2 polyphase planes, on which a filter of stride 2 has stride 1."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr import kernels
from csc_hdr.camera.optics import pad_psf
from csc_hdr.kernels.fusion import Then, conv2d, is_fused, join

UNSHUFFLED_RGB = 12


def unshuffle(image: Tensor) -> Tensor:
    """Pixel-unshuffle (B, 3, H, W) to channels-last (B, 12, H/2, W/2)."""
    if is_fused(image):
        return kernels.layouts.unshuffle(image)
    # In two copies along whole rows; in one, its innermost loop would be two values long.
    cells = image.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    rows = cells.permute(0, 2, 1, 3, 5, 4).flatten(2, 4)
    return channels_last(rows.transpose(1, 2), image.dtype)


def channels_last(planes: Tensor, dtype: torch.dtype) -> Tensor:
    """Lay a tensor out channels-last, without `memory_format`, which `vmap` refuses."""
    return planes.permute(0, 2, 3, 1).to(dtype).contiguous().permute(0, 3, 1, 2)


def convolve(
    planes: Tensor | Sequence[Tensor], kernel: Tensor, bias: Tensor | None = None, then: Then = ()
) -> Any:
    """Convolve as `conv2d` does. A kernel with a fifth axis holds one for each image."""
    parts = [planes] if isinstance(planes, Tensor) else planes
    if kernel.ndim == 4:
        return conv2d(parts, kernel, bias, then=then)
    batch, stacked = len(parts[0]), join(parts).flatten(0, 1)[None]
    result = F.conv2d(stacked, kernel.flatten(0, 1), padding=kernel.shape[-1] // 2, groups=batch)
    result = result[0].unflatten(0, (batch, -1))
    result = result if bias is None else result + bias[:, None, None]
    return then[0](result, *then[1:]) if then else result


def shuffle(planes: Tensor) -> Tensor:
    if is_fused(planes):
        return kernels.layouts.shuffle(planes)
    return F.pixel_shuffle(planes.contiguous(), 2)


def polyphase_kernel(psf: Tensor) -> Tensor:
    """Convert a (1, 1 or 3, h, w) PSF to the `conv2d` weight that blurs unshuffled channels."""
    reach = (max(psf.shape[-2:]) // 2 + 1) // 2
    padded = pad_psf(psf, 4 * reach + 3).expand(-1, 3, -1, -1)
    phase = torch.arange(2, device=psf.device)
    cell = torch.arange(-reach, reach + 1, device=psf.device)
    tap = phase[:, None, None] - phase[:, None] - 2 * cell + 2 * reach + 1  # out, in, cell
    blocks = padded[:, :, tap[:, None, :, None, :, None], tap[None, :, None, :, None, :]]
    colours = torch.eye(3, dtype=psf.dtype, device=psf.device)
    weight = torch.einsum("ncabdeij,cf->ncabfdeij", blocks, colours)
    return weight.reshape(-1, UNSHUFFLED_RGB, 2 * reach + 1, 2 * reach + 1)


def colour_means(like: Tensor, parts: int) -> Tensor:
    """Make the kernel that averages each part's twelve unshuffled channels to three colours."""
    return torch.block_diag(*like.new_full((3 * parts, 1, 4), 0.25))[..., None, None]


def upsampled_cells(cells: Tensor) -> Tensor:
    """Upsample RGB at 1/4 scale bilinearly, to unshuffled channels, by a small convolution."""
    centres = (torch.arange(4, device=cells.device, dtype=cells.dtype) - 1.5) / 4
    taps = torch.stack([-centres, 1 - centres.abs(), centres], 1).clamp_min(0).view(2, 2, 3)
    kernel = torch.einsum("aiy,bjx,cd->abcijdyx", taps, taps, cells.new_ones(3).diag())
    padded = torch.cat([cells[:, :, :1], cells, cells[:, :, -1:]], 2)
    padded = torch.cat([padded[..., :1], padded, padded[..., -1:]], 3)
    planes = convolve(padded, kernel.flatten(0, 4))[..., 1:-1, 1:-1]
    return of_cells(planes.permute(0, 2, 3, 1).unflatten(3, (2, 2, -1)))


def of_cells(cells: Tensor) -> Tensor:
    """Lay (B, H, W, 2, 2, C) values out as channels-last (B, C, 2H, 2W)."""
    if is_fused(cells):
        return kernels.layouts.of_cells(cells)
    _, height, width, *_, channels = cells.shape
    return cells.transpose(2, 3).reshape(-1, 2 * height, 2 * width, channels).permute(0, 3, 1, 2)
