"""A bank as the solver applies it: short convolutions, and the z-step's system in frequency.

Maps are (B, C, H, W, K). With the filters innermost, a CPU convolves them several times faster.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import has_values
from csc_hdr.layers import SpectralSolve
from csc_hdr.layers.spectral import kernel_spectra, power

_OFFSET_CUTOFF = 0.063  # cycles a pixel; the offset takes the frequencies below this
_LEAK = 1e-3  # and this much of all others, so that a bank need not reach them
_GRID = (32, 32)  # on which the filters are measured, whatever the picture's size


class Dictionary:
    """The dictionary D, with each map in units of the deviation that white noise would give it.

    Attributes:
        analysis, synthesis: (K, h, w) the filters of Dᵀ and of D, with odd sides.
        inverse: (DDᵀ + S)⁻¹ on the grid of `size`, where S is `offset_gain`.
        offset_gain: S, from the z-step's solution to the offset.
        log_frequency: (K,) how fine each filter is, about zero.
        map_units: (K,) from these maps to those of the filters as they were given.
    """

    def __init__(self, filters: Tensor, size: tuple[int, int]) -> None:
        filters = F.pad(filters, (0, 1 - filters.shape[2] % 2, 0, 1 - filters.shape[1] % 2))
        norm = (filters.square().sum() + 1e-30).sqrt()
        filters = filters / norm
        self.offset_gain, self.inverse = _system(filters, size)
        passed = power(kernel_spectra(filters, _GRID)) * _system(filters, _GRID)[1][..., 0, 0] ** 2
        total = passed.sum((1, 2)) + 1e-12
        mean_square = (passed * _squared_frequency(_GRID, filters)).sum((1, 2)) / total
        self.log_frequency = (10 * mean_square + 1e-3).log()
        deviation = (total / passed[0].numel()).sqrt()[:, None, None]
        self.map_units = deviation[:, 0, 0] / norm
        self.analysis, self.synthesis = filters / deviation, filters * deviation

    def analyse(self, image: Tensor) -> Tensor:
        """Apply Dᵀ to a (B, C, H, W) image, for (B, C, H, W, K) maps."""
        apply = _Analysis.apply if _learns_on_cpu(self.analysis) else _analyse
        return apply(image, self.analysis)

    def synthesise(self, maps: Tensor) -> Tensor:
        """Apply D to (B, C, H, W, K) maps, for a (B, C, H, W) image."""
        apply = _Synthesis.apply if _learns_on_cpu(self.synthesis) else _synthesise
        return apply(maps, self.synthesis)


def reach_of(filters: Tensor) -> int:
    """Return how far analysis and synthesis together spread a pixel."""
    return max(filters.shape[1:]) // 2 * 2


def _system(filters: Tensor, size: tuple[int, int]) -> tuple[Tensor, Tensor]:
    offset = _LEAK + 1 / (_LEAK + (_squared_frequency(size, filters) / _OFFSET_CUTOFF**2) ** 2)
    # DDᵀ is the spectrum of the filters' summed autocorrelation, which is one small kernel.
    padding = (filters.shape[1] - 1, filters.shape[2] - 1)
    correlation = F.conv2d(filters[None], filters[None], padding=padding)[0, 0]
    gram = kernel_spectra(correlation, size).real
    return offset, SpectralSolve.invert(gram[..., None, None], offset[..., None, None])


def _squared_frequency(size: tuple[int, int], like: Tensor) -> Tensor:
    down = torch.arange(size[0], device=like.device, dtype=like.dtype) / size[0]
    across = torch.arange(size[1] // 2 + 1, device=like.device, dtype=like.dtype) / size[1]
    return down.minimum(1 - down)[:, None] ** 2 + across**2


def filter_each(maps: Tensor, kernels: Tensor, bias: Tensor | None = None) -> Tensor:
    """Correlate each map with its own one of K kernels."""
    padding = (kernels.shape[1] // 2, kernels.shape[2] // 2)
    planes = maps.flatten(0, 1).permute(0, 3, 1, 2)
    planes = F.conv2d(planes, kernels[:, None], bias, padding=padding, groups=len(kernels))
    return planes.permute(0, 2, 3, 1).unflatten(0, maps.shape[:2])


def _analyse(image: Tensor, filters: Tensor) -> Tensor:
    return filter_each(image[..., None].expand(*image.shape, len(filters)).contiguous(), filters)


def _synthesise(maps: Tensor, filters: Tensor) -> Tensor:
    return filter_each(maps, filters.flip(1, 2)) @ maps.new_ones(len(filters))


def _learns_on_cpu(filters: Tensor) -> bool:
    """Return whether filters learn on a CPU, where PyTorch's own gradient is a third of a step."""
    return filters.requires_grad and filters.is_cpu and has_values(filters)


def _filter_gradient(image: Tensor, maps: Tensor, filters: Tensor) -> Tensor:
    rows, columns = filters.shape[1] // 2, filters.shape[2] // 2
    shifted = F.pad(image, (columns, columns, rows, rows))
    shifted = shifted.unfold(2, image.shape[2], 1).unfold(3, image.shape[3], 1)
    patches = shifted.permute(2, 3, 0, 1, 4, 5).reshape(filters[0].numel(), -1)
    return (patches @ maps.reshape(-1, len(filters))).T.reshape(filters.shape)


class _Analysis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, image: Tensor, filters: Tensor) -> Tensor:
        ctx.save_for_backward(image, filters)
        return _analyse(image, filters)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        (image, filters), gradient = ctx.saved_tensors, gradient.contiguous()
        return _synthesise(gradient, filters), _filter_gradient(image, gradient, filters)


class _Synthesis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, maps: Tensor, filters: Tensor) -> Tensor:
        ctx.save_for_backward(maps, filters)
        return _synthesise(maps, filters)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        maps, filters = ctx.saved_tensors
        return _analyse(gradient, filters), _filter_gradient(gradient, maps, filters)
