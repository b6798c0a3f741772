"""The patch baseline's dictionary, by the method of optimal directions."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.baselines.omp import orthogonal_matching_pursuit
from csc_hdr.layers.filter_bank import FilterBank


def learn_patch_dictionary(patches: Tensor, atoms: int, sparsity: int, rounds: int) -> FilterBank:
    """Alternate OMP with least squares, on (N, 1, size, size) patches in random order."""
    signals = patches.flatten(1)
    signals = signals - signals.mean(1, keepdim=True)
    dictionary = F.normalize(signals[:atoms])
    for _ in range(rounds):
        codes = torch.cat(
            [
                orthogonal_matching_pursuit(dictionary, chunk, torch.ones_like(chunk), sparsity)
                for chunk in signals.split(2048)
            ]
        )
        dictionary = torch.linalg.solve(
            codes.T @ codes + 1e-4 * torch.eye(atoms), codes.T @ signals
        )
        unused = codes.count_nonzero(0) < 3
        worst = (signals - codes @ dictionary).norm(dim=1).argsort(descending=True)
        dictionary[unused] = signals[worst[: int(unused.sum())]]
        dictionary = F.normalize(dictionary)
    return FilterBank(dictionary.view(atoms, *patches.shape[-2:]))
