"""The quadratic z-step (Algorithm 1, line 2), solved exactly at each frequency.

For synthesis A, target image s, target maps ξ and diagonal penalty E,

    argmin_z  ρ/2 ‖Az − s‖² + ½ ‖z − ξ‖²_E  =  ξ + E⁻¹Aᴴ r,    r = (1/ρ + A E⁻¹Aᴴ)⁻¹ (s − Aξ).

So the K maps meet only in the image Aξ, and the system has one unknown per image plane.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.core.tensors import has_values

_WITHOUT_COMPLEX_INVERSE = ("mps",)


def fft_friendly(size: int, multiple: int = 2, largest_prime: int = 7) -> int:
    """Return the least multiple of `multiple`, from `size` up, with only small prime factors."""
    candidate = -(-size // multiple) * multiple
    while True:
        rest = candidate
        for factor in range(2, largest_prime + 1):
            while rest % factor == 0:
                rest //= factor
        if rest == 1:
            return candidate
        candidate += multiple


def kernel_spectra(kernels: Tensor, size: tuple[int, int]) -> Tensor:
    """Return the `rfft2` of small kernels on a grid, with tap (h // 2, w // 2) at the origin."""

    def basis(taps: int, length: int, frequencies: int) -> Tensor:
        position = torch.arange(taps, device=kernels.device) - taps // 2
        turns = torch.outer(torch.arange(frequencies, device=kernels.device), position) % length
        angle = turns.to(kernels.dtype) * (-2 * torch.pi / length)
        return torch.polar(torch.ones_like(angle), angle)

    # Two thin matrix products cost far less than transforming the zero-padded kernels.
    down = basis(kernels.shape[-2], size[0], size[0])
    across = basis(kernels.shape[-1], size[1], size[1] // 2 + 1)
    return down @ (kernels.to(across.dtype) @ across.T)


def gradient_energy(size: tuple[int, int], like: Tensor) -> Tensor:
    """Return |∇|² of forward differences, at each `rfft2` frequency."""
    down = torch.fft.fftfreq(size[0], dtype=like.dtype, device=like.device)
    across = torch.fft.rfftfreq(size[1], dtype=like.dtype, device=like.device)
    return 4 * (torch.sin(torch.pi * down)[:, None] ** 2 + torch.sin(torch.pi * across) ** 2)


def gram_spectra(filters: Tensor, size: tuple[int, int]) -> Tensor:
    """Return D Dᴴ of (…, K, C, h, w) filters, as (…, H, W // 2 + 1, C, C)."""
    *batch, count, channels, height, width = filters.shape
    planes = filters.reshape(-1, count, channels, height, width).transpose(1, 2)
    correlation = F.conv2d(
        planes.transpose(0, 1).flatten(1, 2),
        planes.flatten(0, 1),
        padding=(height - 1, width - 1),
        groups=len(planes),
    )
    correlation = correlation.unflatten(1, (*batch, channels)).movedim(0, -4)
    return kernel_spectra(correlation, size).movedim((-4, -3), (-2, -1)).contiguous()


def power(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real**2, spectrum.imag, spectrum.imag)


class SpectralSolve(nn.Module):
    """The exact z-step on a periodic grid: r = (ρ + DDᵀ)⁻¹ mismatch, at each frequency.

    With mismatch = s − Dξ, the maps ξ + Dᵀr minimise ½‖Dz − s‖² + ρ/2 ‖z − ξ‖². Call it with the
    (B, C, H, W) mismatch, or its `rfft2`, and with what `invert` gives.

    Returns:
        When called, r in the form of the mismatch.

    Examples:
        >>> import torch
        >>> from csc_hdr.layers import FilterBank, SpectralSolve
        >>> bank, solve, image = FilterBank.random(8, 5), SpectralSolve(), torch.rand(1, 3, 16, 16)
        >>> maps = bank.analyse(solve(image, solve.invert(bank.gram((16, 16)), 1e-5)))
        >>> torch.allclose(bank.synthesise(maps), image, atol=1e-3)
        True
    """

    @staticmethod
    def invert(gram: Tensor, rho: Tensor | float) -> Tensor:
        """Return (ρ + gram)⁻¹, for a bank's (H, W // 2 + 1, C, C) `gram`."""
        planes = gram.shape[-1]
        if planes == 1:
            return 1 / (gram + rho)
        system = gram + rho * torch.eye(planes, device=gram.device)
        if system.device.type in _WITHOUT_COMPLEX_INVERSE:
            system = system.cpu()
        # Not `inv`, which would wait for the device in order to check for errors.
        return torch.linalg.inv_ex(system).inverse.to(gram.device).contiguous()

    @staticmethod
    def then_filter(kernel: Tensor, inverse: Tensor) -> Tensor:
        """Fold the solve into a `conv2d` kernel that follows it, and cut that to its old size.

        `inverse` is for a small grid of even width, and may have a batch axis.
        """
        size, (height, width) = (inverse.shape[-4], 2 * inverse.shape[-3] - 2), kernel.shape[2:]
        spectra = kernel_spectra(kernel.flip(2, 3).to(inverse.real.dtype), size)
        both = (spectra.permute(2, 3, 0, 1) @ inverse).movedim((-2, -1), (-4, -3))
        taps = torch.fft.irfft2(both, s=size).roll((height // 2, width // 2), (-2, -1))
        return taps[..., :height, :width].flip(-2, -1)

    def forward(self, mismatch: Tensor, inverse: Tensor) -> Tensor:
        """Return r for a (B, C, H, W) mismatch, or r's spectrum for the mismatch's `rfft2`."""
        spectrum = mismatch if mismatch.is_complex() else torch.fft.rfft2(mismatch)
        if inverse.shape[-1] == 1:
            solution = inverse[..., 0, 0] * spectrum
        else:
            solution = inverse @ spectrum.permute(2, 3, 1, 0).contiguous()
            if solution.requires_grad and has_values(solution):
                # A strided gradient would be multiplied one frequency at a time.
                solution.register_hook(
                    lambda gradient: gradient if gradient is None else gradient.contiguous()
                )
            solution = solution.permute(3, 2, 0, 1)
        if mismatch.is_complex():
            return solution
        return torch.fft.irfft2(solution, s=mismatch.shape[-2:])
