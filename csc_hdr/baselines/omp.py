"""Orthogonal matching pursuit, on many signals at once."""

import torch
from torch import Tensor


def orthogonal_matching_pursuit(
    atoms: Tensor, signals: Tensor, weights: Tensor, sparsity: int, ridge: float = 1e-6
) -> Tensor:
    """Return (N, K) codes with `sparsity` atoms each, for (N, P) signals whose samples have
    `weights`.

    `atoms` is (K, P). Each step takes the atom that best matches the weighted residual, and
    refits all chosen atoms, with `ridge` times their squared coefficients as a penalty.
    """
    count = len(signals)
    rows = torch.arange(count, device=signals.device)
    root = weights.sqrt()
    inverse_norms = (weights @ (atoms**2).T + ridge).rsqrt()
    residual = signals * root
    # A QR factorisation, a column a step. The ridge is an extra sample for each chosen atom.
    samples = signals.shape[1]
    basis = signals.new_zeros(count, sparsity, samples + sparsity)
    triangle = signals.new_zeros(count, sparsity, sparsity)
    projections = signals.new_zeros(count, sparsity, 1)
    chosen = rows.new_zeros(count, sparsity)
    residual = torch.nn.functional.pad(residual, (0, sparsity))
    for step in range(sparsity):
        scores = ((residual[:, :samples] * root) @ atoms.T).abs_().mul_(inverse_norms)
        chosen[:, step] = best = scores.max(1).indices
        inverse_norms[rows, best] = 0
        column = basis[:, step]
        column[:, :samples], column[:, samples + step] = atoms[best] * root, ridge**0.5
        overlaps = (basis[:, :step] * column[:, None]).sum(2)
        column -= (basis[:, :step] * overlaps[:, :, None]).sum(1)
        triangle[:, :step, step], triangle[:, step, step] = overlaps, column.norm(dim=1)
        column /= triangle[:, step, step, None]
        projections[:, step] = (column * residual).sum(1, keepdim=True)
        residual -= projections[:, step] * column
    coefficients = torch.linalg.solve_triangular(triangle, projections, upper=True)[..., 0]
    return signals.new_zeros(count, len(atoms)).scatter_add_(1, chosen, coefficients)
