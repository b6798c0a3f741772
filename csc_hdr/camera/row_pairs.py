"""Masks in which pairs of rows alternate between two exposures."""

import numpy as np
import torch
from torch import Tensor

_SITES_DIFFER_BY = 1.2  # at most


def is_more_exposed(rows: np.ndarray, phase: int) -> np.ndarray:
    return (rows - phase) % 4 < 2


def row_pair_phase(mask: Tensor) -> int | None:
    """Return the phase of a (H, W) mask or tile with two exposures in row pairs, or else None.

    Zeros do not count, nor do small differences between the sites of one exposure.
    """
    rows = mask[:8].amax(1)
    high = rows > (rows.max() * rows.min()).sqrt()
    typical = torch.where(high, rows.max(), rows[~high].max())
    even = ((mask[:8] * _SITES_DIFFER_BY > typical[:, None]) | (mask[:8] == 0)).all()
    for phase in range(4) if even and len(rows) >= 4 else ():
        if high.equal(torch.from_numpy(is_more_exposed(np.arange(len(rows)), phase))):
            return phase
    return None
