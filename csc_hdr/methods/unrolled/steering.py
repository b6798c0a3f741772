"""The small networks that set thresholds and penalties pixel by pixel."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.layers.data_step import Descent
from csc_hdr.layers.planes import PLANES, to_planes

_FEATURES = 5 * PLANES + 4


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
        """The channels-last kernel and the bias."""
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


def describe(
    measurements: Measurements, start: Tensor, coarse: Tensor, detail: Tensor, dtype: torch.dtype
) -> Tensor:
    """What the context network sees of a capture, none of which depends on the scene's units."""
    present = measurements.present
    gap = ((measurements.value.clamp_min(0) + LOG_FLOOR).log() - start).clamp(-4, 4) * present
    confidence = (
        torch.log1p(start.exp() / (measurements.deviation * 30 + 1e-9)) * measurements.unclipped
    )
    clipping = measurements.saturated.to(dtype) - measurements.dark.to(dtype)
    exposure = ((measurements.exposure + 1e-3).log() * 0.25).masked_fill_(~present, -2)
    level = F.interpolate(coarse * 0.3 + 0.5, scale_factor=2.0)
    sharpness = (
        measurements.psf.square().sum((2, 3), keepdim=True).log().mean(1, keepdim=True) * 0.5 + 0.7
    )
    parts = [
        detail * 2,
        *(to_planes(plane.to(dtype)) for plane in (gap, confidence, clipping, exposure)),
        level,
        sharpness.expand(len(level), 1, *level.shape[2:]),
    ]
    return torch.cat([part.to(dtype).permute(0, 2, 3, 1) for part in parts], dim=3).permute(
        0, 3, 1, 2
    )


class Context(nn.Module):
    """One look at the capture down to 1/16 scale, which reaches across wide clipped areas.

    Returns the first steering state, and a correction to the offset at 1/4 scale.
    """

    def __init__(self, width: int, coarse_width: int) -> None:
        super().__init__()
        self.enter = Conv(_FEATURES, width, gain=1.4)
        self.down = nn.ModuleList(
            nn.Sequential(Conv(inputs, coarse_width, 2, stride=2), Residual(coarse_width))
            for inputs in (width, coarse_width, coarse_width)
        )
        self.up = nn.ModuleList(Residual(coarse_width) for _ in range(2))
        self.leave = Conv(coarse_width, width, 1)
        self.offset = Conv(coarse_width, 3, gain=0.0)

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        scales = [self.enter(features).relu_()]
        for down in self.down:
            scales.append(down(scales[-1]))
        coarse = scales.pop()
        for up in self.up:
            coarse = up(_double(coarse).add_(scales.pop()))
        return _double(self.leave(coarse)).add_(scales.pop()), self.offset(coarse)


def _double(planes: Tensor) -> Tensor:
    return F.interpolate(planes, scale_factor=2.0)


class Thresholds(nn.Module):
    """Updates the steering state from the maps and the misfit, and sets each map's dead zone."""

    def __init__(self, filters: int, width: int, inner_width: int) -> None:
        super().__init__()
        self.from_state = Conv(width, inner_width)
        self.from_maps = Conv(filters, inner_width, 1, gain=2.0, scale=8.0)
        self.from_misfit = Conv(3 * PLANES, inner_width, gain=2.0)
        self.update = Conv(inner_width, width, gain=0.3)
        self.below = Conv(width, filters, 1, gain=0.3, bias=0.3, scale=-0.1)
        self.above = Conv(width, filters, 1, gain=0.3, bias=0.3, scale=0.1)

    def forward(self, state: Tensor, maps: Tensor, descent: Descent) -> Tensor:
        """The next steering state."""
        step, residual, support = (part.to(state.dtype) for part in descent)
        seen = torch.cat([state, step * 4, residual * 4, support - 1], dim=1)
        # One convolution and one accumulating product: sums of whole planes cost more than either.
        (state_kernel, state_bias), (misfit_kernel, misfit_bias), (maps_kernel, maps_bias) = (
            layer.tensors(state.dtype)
            for layer in (self.from_state, self.from_misfit, self.from_maps)
        )
        kernel = torch.cat([state_kernel, misfit_kernel], dim=1)
        inner = F.conv2d(seen, kernel, state_bias + misfit_bias + maps_bias, padding=1)
        pixels = _as_rows(inner).addmm_(_as_rows(maps), maps_kernel.flatten(1).T).relu_()
        inner = pixels.view(len(inner), *inner.shape[2:], -1).permute(0, 3, 1, 2)
        return self.update(inner).add_(state)

    def dead_zone(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return F.hardtanh_(self.below(state), -math.inf, 0), self.above(state).relu_()


def _as_rows(planes: Tensor) -> Tensor:
    """(pixels, channels): a view, if the planes are channels-last."""
    return planes.permute(0, 2, 3, 1).flatten(0, 2)
