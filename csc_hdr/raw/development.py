"""From radiance on the sensor's grid to a picture."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from csc_hdr.io.formats.raster import upright


@dataclass(frozen=True)
class Development:
    """What turns a reconstruction on the sensor's grid into the picture."""

    orientation: int = 1
    white_balance: tuple[float, ...] | None = None
    to_srgb: np.ndarray | None = None
    ceiling: float = 1.0  # the radiance at which the sensor clips

    def apply(self, radiance: Tensor, colour: bool = True) -> Tensor:
        """Develop (1, C, H, W) radiance. Its memory is reused."""
        if colour and self.white_balance is not None and self.to_srgb is not None:
            balance = radiance.new_tensor(self.white_balance).view(3, 1, 1)
            matrix = radiance.new_tensor(self.to_srgb)
            for strip in radiance[0].split(256, dim=1):
                balanced = _neutralise_clipped(strip / self.ceiling, strip * balance)
                strip.copy_(torch.einsum("dc,chw->dhw", matrix, balanced).clamp_min(0))
        if self.orientation == 1:
            return radiance
        turned = upright(radiance[0].cpu().permute(1, 2, 0).numpy(), self.orientation)
        return torch.from_numpy(np.ascontiguousarray(np.moveaxis(turned, -1, 0)))[None]


def _neutralise_clipped(level: Tensor, balanced: Tensor) -> Tensor:
    """Past the sensor's white a colour is only a bound, which white balance would turn magenta.

    Such a channel is raised to the brightest one; channels that were measured stay as they are.
    """
    clipped = ((level - 0.9) / 0.08).clamp(0, 1)
    return torch.lerp(balanced, balanced.amax(0, keepdim=True), clipped)
