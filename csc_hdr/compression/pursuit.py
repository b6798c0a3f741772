"""Convolutional matching pursuit with quantised coefficients.

An ℓ1 solve shrinks its coefficients and spreads them over many atoms, and each atom costs bits.
Pursuit takes fewer, and corrects its own rounding.
"""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

_TILE = 96


def add_atoms(canvas: Tensor, filters: Tensor, atoms: Tensor, step: float) -> None:
    """Add rows of (top, left, filter, level) to a contiguous (H, W) canvas."""
    footprint = _footprint(canvas, filters)
    for chunk in atoms.split(2**14):
        top, left, which, level = chunk.T
        values = filters.flatten(1)[which] * (level * step)[:, None]
        canvas.view(-1).index_add_(
            0, ((top * canvas.shape[1] + left)[:, None] + footprint).flatten(), values.flatten()
        )


def _footprint(canvas: Tensor, filters: Tensor) -> Tensor:
    return (
        torch.arange(filters.shape[1])[:, None] * canvas.shape[1] + torch.arange(filters.shape[2])
    ).flatten()


def pursue(plane: Tensor, filters: Tensor, threshold: float, step: float) -> Tensor:
    """Find atoms, as rows of (row, column, filter, level), until no filter matches the residual of
    the (H, W) plane by more than `threshold`. Filters have unit norm and odd sides."""
    rows, columns = filters.shape[1] // 2, filters.shape[2] // 2
    rim = (columns, columns, rows, rows)
    residual, inside = F.pad(plane, rim), F.pad(torch.ones_like(plane), rim)
    tiles = set(product(range(0, plane.shape[0], _TILE), range(0, plane.shape[1], _TILE)))
    found, waiting = [torch.zeros(0, 4, dtype=torch.long)], set(tiles)
    while waiting:
        for top, left in sorted(waiting):
            waiting.remove((top, left))
            window = (slice(top, top + _TILE + 2 * rows), slice(left, left + _TILE + 2 * columns))
            local = residual[window].contiguous()
            atoms = _pursue_tile(local, inside[window], filters, threshold, step)
            residual[window] = local
            if len(atoms):
                found.append(atoms + torch.tensor([top, left, 0, 0]))
                # These atoms reach into the neighbours, which may have work again.
                around = product(
                    (top - _TILE, top, top + _TILE), (left - _TILE, left, left + _TILE)
                )
                waiting |= tiles.intersection(around) - {(top, left)}
    return torch.cat(found)


def _pursue_tile(
    residual: Tensor, inside: Tensor, filters: Tensor, threshold: float, step: float
) -> Tensor:
    found, footprint = [torch.zeros(0, 4, dtype=torch.long)], _footprint(residual, filters)
    kernels = filters[:, None].contiguous(memory_format=torch.channels_last)
    spacing = max(filters.shape[1:]) // 2
    while True:
        best = F.conv2d(residual[None, None], kernels).abs_().amax(1)
        # Many atoms a round: all that are the best nearby. The ramp breaks ties in flat areas.
        ranked = best.double() + 1e-12 * torch.arange(best.numel()).view_as(best)
        size = 2 * spacing + 1
        nearby = F.max_pool2d(
            F.max_pool2d(ranked, (size, 1), 1, (spacing, 0)), (1, size), 1, (0, spacing)
        )
        top, left = ((ranked == nearby) & (best > threshold))[0].nonzero().T
        if len(top) == 0:
            return torch.cat(found)
        matches = (
            residual.view(-1)[(top * residual.shape[1] + left)[:, None] + footprint]
            @ filters.flatten(1).T
        )
        which = matches.abs().argmax(1)
        level = (matches.gather(1, which[:, None])[:, 0] / step).round().long()
        found.append(torch.stack([top, left, which, level], dim=1))
        energy = residual.square().sum()
        add_atoms(residual, filters, found[-1], -step)
        if residual.mul_(inside).square().sum() >= energy:  # overlapping atoms overshot together
            spacing = max(filters.shape[1:])
