"""Sparse coding of plain images (Eq. 4 with the filters fixed), by the same ADMM."""

import torch
from torch import Tensor

from csc_hdr.layers import ADMMStack, FilterBank, Problem
from csc_hdr.methods.classical.in_place import InPlaceIteration, filters_at_once

_MAP_PENALTY = 20.0  # per unit of β, for images of unit contrast


@torch.no_grad()
def sparse_code(
    images: Tensor, filters: Tensor, beta: float, iterations: int, known: Tensor | None = None
) -> Tensor:
    """Find (B, C, K, H, W) maps that minimise ½‖x − Σ d_k ∗ z_k‖² + β Σ‖z_k‖₁ on a periodic grid.

    `known` is the M of Eq. 4: one where a pixel counts, zero where it does not.
    """
    problem = Problem(
        filters,
        None,
        low=images,
        high=images,
        weight=torch.ones_like(images) if known is None else known,
        start=torch.zeros_like(images),
        filters_at_once=filters_at_once(len(filters), images),
    )
    iteration = InPlaceIteration(beta, _MAP_PENALTY * beta, smoothness=None)
    return iteration.finish(problem, ADMMStack.of(iteration, iterations)(problem)).maps


@torch.no_grad()
def coding_objective(images: Tensor, maps: Tensor, filters: Tensor, beta: float) -> Tensor:
    """Evaluate Eq. 3 of Serrano et al., per pixel."""
    misfit = (FilterBank(filters).synthesise(maps) - images).square().sum() / 2
    return (misfit + beta * maps.abs().sum()) / images.numel()
