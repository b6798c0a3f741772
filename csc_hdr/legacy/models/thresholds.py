"""The small network in each stage that sets the shrinkage, map by map and pixel by pixel.

It keeps a hidden state from stage to stage.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.kernels.fusion import join
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.data_step import Descent
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB
from csc_hdr.legacy.models.architecture import LegacyArchitecture

_SIGNAL_GAIN = 4  # the networks see 4·step, 4·residual and support − 1


class Thresholds(nn.Module):
    """Updates the hidden state from the maps and the misfit, and sets each map's dead zone."""

    def __init__(self, sizes: LegacyArchitecture) -> None:
        super().__init__()
        self.version, self.light = sizes.version, sizes.light
        self.from_state = Conv(sizes.width, sizes.inner_width, gain=1.4 if sizes.light else 1)
        if sizes.light:
            self.from_maps = Conv(sizes.filters, sizes.width, 1, scale=4.0)
            self.from_misfit = Conv(3 * UNSHUFFLED_RGB, sizes.width, 1, gain=0.7)
        else:
            self.from_maps = Conv(sizes.filters, sizes.inner_width, 1, gain=2.0, scale=8.0)
            self.from_misfit = Conv(3 * UNSHUFFLED_RGB, sizes.inner_width, gain=2.0)
        self.update = Conv(sizes.inner_width, sizes.width, gain=0.3)
        if sizes.version == 1:
            self.below = Conv(sizes.width, sizes.filters, 1, gain=0.3, bias=0.3, scale=-0.1)
            self.above = Conv(sizes.width, sizes.filters, 1, gain=0.3, bias=0.3, scale=0.1)
        else:
            self.centre = Conv(sizes.width, sizes.filters, 1, gain=0.1, scale=0.3)
            self.reach = Conv(sizes.width, sizes.filters, 1, gain=0.1, bias=0.1, scale=0.3)

    def forward(self, state: Tensor, maps: Tensor, descent: Descent) -> Tensor:
        """Return the next hidden state."""
        (of_maps, maps_bias), (of_misfit, misfit_bias) = (
            layer.tensors(state.dtype) for layer in (self.from_maps, self.from_misfit)
        )
        # Scaling the kernel is cheaper than scaling the planes.
        of_step, of_residual, of_support = of_misfit.split(UNSHUFFLED_RGB, 1)
        kernels = (_SIGNAL_GAIN * of_step, _SIGNAL_GAIN * of_residual, of_support)
        bias, dtype = maps_bias + misfit_bias, state.dtype
        if self.light:
            seen = F.conv2d(maps, of_maps, bias - of_support.sum((1, 2, 3))).add_(state)
            for part, kernel in zip(descent, kernels, strict=True):
                seen = seen + F.conv2d(part.to(dtype), kernel)
            state, inner = seen, self.from_state(seen)
        else:
            misfit = join([descent.step, descent.residual, descent.support - 1]).to(dtype)
            inner = F.conv2d(misfit, torch.cat(kernels, 1), bias, padding=1)
            inner = inner + self.from_state(state) + F.conv2d(maps, of_maps)
        return self.update(inner.relu_()).add_(state)

    def dead_zone(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return both ends of the soft threshold's dead zone. Past version 1 it need not hold zero,
        so the shrinkage can also raise detail that the data only hint at."""
        if self.version == 1:
            return F.hardtanh_(self.below(state), -math.inf, 0), self.above(state).relu_()
        centre, reach = self.centre(state), self.reach(state).relu_()
        return centre - reach, centre.add_(reach)
