"""Three filters that complete a bank for the general schedule.

A bank that was learned by Eq. 4 passes a tenth to a hundredth as much at the finest frequencies as
on average. A mosaic's and a mask's patterns lie just there, and the solver would hardly remove
them. So Haar filters make up what the bank lacks at each of them.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import constant

_FINEST_POWER = 2.0  # over the bank's mean
_SIGNS = (((1, 1), (-1, -1)), ((1, -1), (1, -1)), ((1, -1), (-1, 1)))


def completed(filters: Tensor) -> Tensor:
    """Append the Haar filters to (K, h, w) others."""
    signs = constant(_SIGNS, filters.device, filters.dtype)
    filters = F.pad(filters, (0, 1 - filters.shape[2] % 2, 0, 1 - filters.shape[1] % 2))
    filters = F.pad(filters, (int(filters.shape[2] == 1),) * 2 + (int(filters.shape[1] == 1),) * 2)
    _, height, width = filters.shape
    waves = signs.repeat(1, height, width)[:, :height, :width]
    power = (filters[:, None] * waves).sum((2, 3)).square().sum(0)
    mean = filters.square().sum() + 1e-30
    lack = (_FINEST_POWER * mean - power).maximum(1e-4 * mean)
    top, left = height // 2, width // 2
    haar = signs * lack.sqrt()[:, None, None] / 4
    return torch.cat([filters, F.pad(haar, (left, left - 1, top, top - 1))])
