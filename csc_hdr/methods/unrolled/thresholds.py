"""The small network in each stage that sets the shrinkage, map by map and pixel by pixel."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.layers.data_step import Descent
from csc_hdr.layers.planes import PLANES
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.convolutions import Conv, Residual, add_product, join


class Steering(NamedTuple):
    """What the networks remember from stage to stage, at 1/2 and at 1/4 scale."""

    fine: Tensor
    coarse: Tensor


class Thresholds(nn.Module):
    """Updates the steering from the maps and the misfit, and sets each map's dead zone.

    The zone need not hold zero, so the shrinkage can also raise detail that the data only hint at.
    """

    def __init__(self, sizes: Architecture, stage: int) -> None:
        super().__init__()
        self.from_maps = Conv(sizes.filters, sizes.width, 1, scale=4.0)
        self.from_misfit = Conv(3 * PLANES, sizes.width, 1, gain=0.7)
        self.from_state = Conv(sizes.width, sizes.inner_width, gain=1.4)
        self.update = Conv(sizes.inner_width, sizes.width, gain=0.3)
        self.coarse = _CoarseUpdate(sizes) if stage in sizes.coarse_stages else None
        self.centre = Conv(sizes.width, sizes.filters, 1, gain=0.1, scale=0.3)
        self.reach = Conv(sizes.width, sizes.filters, 1, gain=0.1, bias=0.1, scale=0.3)

    def forward(self, steering: Steering, maps: Tensor, descent: Descent) -> Steering:
        dtype = steering.fine.dtype
        (of_maps, maps_bias), (of_misfit, misfit_bias) = (
            layer.tensors(dtype) for layer in (self.from_maps, self.from_misfit)
        )
        # It sees 4·step, 4·residual and support − 1; scaling the kernel is cheaper than the planes.
        of_signals, of_support = of_misfit.split([2 * PLANES, PLANES], 1)
        state = steering.fine + (maps_bias + misfit_bias - of_support.sum((1, 2, 3)))[:, None, None]
        state = add_product(state, maps, of_maps)
        state = add_product(
            state, join(list(descent), dtype), torch.cat([4 * of_signals, of_support], 1)
        )
        steering = Steering(
            self.update(self.from_state(state).relu_()).add_(state), steering.coarse
        )
        return steering if self.coarse is None else self.coarse(steering)

    def dead_zone(self, state: Tensor) -> tuple[Tensor, Tensor]:
        centre, reach = self.centre(state), self.reach(state).relu_()
        return centre - reach, centre.add_(reach)


class _CoarseUpdate(nn.Module):
    """A wider look, which tells noise from texture and carries colour into clipped areas."""

    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.down = Conv(sizes.width, sizes.coarse_width, 2, stride=2, gain=0.5)
        self.block = Residual(sizes.coarse_width)
        self.up = Conv(sizes.coarse_width, 4 * sizes.width, 1, gain=0.3)

    def forward(self, steering: Steering) -> Steering:
        coarse = self.block(self.down(steering.fine).add_(steering.coarse))
        cells = self.up(coarse).permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3)
        fine = steering.fine.permute(0, 2, 3, 1)
        fine = (fine.reshape(cells.shape) + cells).reshape(fine.shape)
        return Steering(fine.permute(0, 3, 1, 2), coarse)


class ThresholdsV1(nn.Module):
    """As in release 0.1's models: the misfit enters through 3×3 taps, and a zone holds zero."""

    def __init__(self, sizes: Architecture, stage: int) -> None:
        super().__init__()
        self.from_state = Conv(sizes.width, sizes.inner_width)
        self.from_maps = Conv(sizes.filters, sizes.inner_width, 1, gain=2.0, scale=8.0)
        self.from_misfit = Conv(3 * PLANES, sizes.inner_width, gain=2.0)
        self.update = Conv(sizes.inner_width, sizes.width, gain=0.3)
        self.below = Conv(sizes.width, sizes.filters, 1, gain=0.3, bias=0.3, scale=-0.1)
        self.above = Conv(sizes.width, sizes.filters, 1, gain=0.3, bias=0.3, scale=0.1)

    def forward(self, steering: Steering, maps: Tensor, descent: Descent) -> Steering:
        state = steering.fine
        step, residual, support = (part.to(state.dtype) for part in descent)
        seen = torch.cat([state, step * 4, residual * 4, support - 1], dim=1)
        (state_kernel, state_bias), (misfit_kernel, misfit_bias), (maps_kernel, maps_bias) = (
            layer.tensors(state.dtype)
            for layer in (self.from_state, self.from_misfit, self.from_maps)
        )
        kernel = torch.cat([state_kernel, misfit_kernel], dim=1)
        inner = F.conv2d(seen, kernel, state_bias + misfit_bias + maps_bias, padding=1)
        inner = add_product(inner, maps, maps_kernel).relu_()
        return Steering(self.update(inner).add_(state), steering.coarse)

    def dead_zone(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return F.hardtanh_(self.below(state), -math.inf, 0), self.above(state).relu_()
