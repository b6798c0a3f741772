"""Cells of 4×4 pixels, in which clipped areas are found and corrected."""

import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import mirror_pad

CELL = 4


def cell_maximum(image: Tensor) -> Tensor:
    """Return the maximum of each 4×4 pixels, by halving twice, which is quicker than pooling."""
    image = mirror_pad(image, 0, -image.shape[2] % CELL, 0, -image.shape[3] % CELL)
    for _ in range(2):
        image = image[..., 0::2, :].maximum(image[..., 1::2, :])
        image = image[..., 0::2].maximum(image[..., 1::2])
    return image


def nearby_maximum(cells: Tensor) -> Tensor:
    """Return the maximum of each cell and the eight around it."""
    return F.max_pool2d(cells, 3, 1, 1)


def to_pixels(cells: Tensor, height: int, width: int) -> Tensor:
    return F.interpolate(cells, scale_factor=float(CELL), mode="bilinear")[..., :height, :width]
