"""The parts of the small networks in the trained stages. Planes are channels-last throughout."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn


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

    def forward(self, planes: Tensor) -> Tensor:
        return F.conv2d(planes, *self.tensors(planes.dtype), self.stride, (self.size - 1) // 2)


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Conv(width, width, gain=1.4), Conv(width, width, gain=0.3)

    def forward(self, planes: Tensor) -> Tensor:
        return self.second(self.first(planes).relu_()).add_(planes)


def doubled(planes: Tensor) -> Tensor:
    return F.interpolate(planes, scale_factor=2.0)
