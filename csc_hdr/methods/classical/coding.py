"""Sparse coding of plain images (Eq. 4 with the filters fixed), by the same ADMM."""

import torch
from torch import Tensor

from csc_hdr.layers.spectral import kernel_spectra
from csc_hdr.methods.classical.admm import ADMMIteration, run_admm, sparse_maps
from csc_hdr.methods.classical.problem import Problem

_MAP_PENALTY = 20.0  # per unit of β, for images of unit contrast


@torch.no_grad()
def sparse_code(
    images: Tensor, filters: Tensor, beta: float, iterations: int, known: Tensor | None = None
) -> Tensor:
    """(B, C, K, H, W) maps that minimise ½‖x − Σ d_k ∗ z_k‖² + β Σ‖z_k‖₁, with periodic borders.

    `known` is the M of Eq. 4: one where a pixel counts, zero where it does not.
    """
    problem = Problem(
        filters,
        None,
        low=images,
        high=images,
        weight=torch.ones_like(images) if known is None else known,
        start=torch.zeros_like(images),
        beta=beta,
        smoothness=None,
        image_penalty=1.0,
        map_penalty=_MAP_PENALTY * beta,
    )
    return sparse_maps(problem, run_admm(problem, ADMMIteration(), iterations)[0])


def convolve_maps(maps: Tensor, filters: Tensor) -> Tensor:
    """Σ d_k ∗ z_k for (..., K, H, W) maps, with periodic borders."""
    size = (maps.shape[-2], maps.shape[-1])
    return torch.fft.irfft2((kernel_spectra(filters, size) * torch.fft.rfft2(maps)).sum(-3), s=size)


def coding_objective(images: Tensor, maps: Tensor, filters: Tensor, beta: float) -> Tensor:
    """Eq. 3, per pixel."""
    misfit = (convolve_maps(maps, filters) - images).square().sum() / 2
    return (misfit + beta * maps.abs().sum()) / images.numel()
