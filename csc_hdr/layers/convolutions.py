"""The parts of the small networks in the trained stages. Planes are channels-last throughout."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr import kernels
from csc_hdr.kernels.fusion import Then, added, conv2d, is_fused, rectified


class Conv(nn.Module):
    """A convolution that computes in its input's precision.

    The weight is kept as a matrix, as the Muon optimiser wants it. `scale` multiplies the output,
    so that weights of one size can serve signals of any.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int = 3,
        *,
        stride: int = 1,
        gain: float = 1.0,
        bias: float = 0.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.size, self.stride, self.scale = size, stride, scale
        fan_in = size * size * inputs
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * (gain / math.sqrt(fan_in)))
        self.bias = nn.Parameter(torch.full((outputs,), bias))

    def tensors(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return the channels-last kernel and the bias."""
        weight, bias = (self.weight * self.scale).to(dtype), (self.bias * self.scale).to(dtype)
        return weight.view(len(weight), self.size, self.size, -1).permute(0, 3, 1, 2), bias

    def forward(self, planes: Tensor, then: Then = ()) -> Any:
        return conv2d([planes], *self.tensors(planes.dtype), self.stride, then)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Conv(width, width, gain=1.4), Conv(width, width, gain=0.3)

    def forward(self, planes: Tensor) -> Tensor:
        return self.second(self.first(planes, then=(rectified,)), then=(added, planes))


def doubled(planes: Tensor) -> Tensor:
    if is_fused(planes):
        cells = planes.permute(0, 2, 3, 1)[:, :, :, None, None]
        return kernels.layouts.of_cells(cells.expand(-1, -1, -1, 2, 2, -1))
    return F.interpolate(planes, scale_factor=2.0)
