"""Weighted local polynomial fits, the core of both interpolating baselines."""

import torch
import torch.nn.functional as F
from torch import Tensor


def fit_local_polynomial(
    values: Tensor, weights: Tensor, sigma: float, order: int, ridge: float
) -> tuple[Tensor, Tensor]:
    """Fit a polynomial under a Gaussian window around each pixel of (B, C, H, W).

    Returns its value there and, if the weights are inverse variances, about that value's variance.
    `ridge` pulls the slopes to zero where the samples do not determine them.
    """
    radius = max(2, round(3 * sigma))
    position = torch.arange(-radius, radius + 1) / sigma
    window = torch.exp(-0.5 * position**2)
    terms = [(down, across) for down in range(order + 1) for across in range(order + 1 - down)]

    def moments(image: Tensor, degree: int) -> Tensor:
        """Sum the image times powers of the offset, in each window: (B·C, H, W, down, across)."""
        taps = torch.stack([window * position**power for power in range(degree + 1)]).to(image)
        rows = F.pad(image.flatten(0, 1), (radius,) * 4).unfold(1, 2 * radius + 1, 1) @ taps.T
        return rows.unfold(2, 2 * radius + 1, 1) @ taps.T

    weight_sums, value_sums = moments(weights, 2 * order), moments(weights * values, order)
    total = weight_sums[..., 0, 0].clamp_min(1e-30)
    normal = [[weight_sums[..., a + c, b + d] / total for c, d in terms] for a, b in terms]
    right = [value_sums[..., a, b] / total for a, b in terms]
    # Eliminate every term but the constant, in all pixels at once.
    for last in range(len(terms) - 1, 0, -1):
        pivot = normal[last][last].clamp_min(0) + ridge
        for row in range(last):
            factor = normal[row][last] / pivot
            right[row] = right[row] - factor * right[last]
            for column in range(row, last):
                normal[row][column] = normal[row][column] - factor * normal[column][last]
    information = normal[0][0].clamp_min(1e-6)
    return (right[0] / information).view_as(values), (1 / (information * total)).view_as(values)
