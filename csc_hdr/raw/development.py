"""From radiance on the sensor's grid to a picture."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.io.formats.raster import upright


@dataclass(frozen=True)
class Development:
    """What turns a reconstruction on the sensor's grid into the picture."""

    orientation: int = 1
    white_balance: tuple[float, ...] | None = None
    to_srgb: np.ndarray | None = None
    ceiling: tuple[float, ...] = (1.0, 1.0, 1.0)  # the radiance at which each colour clips
    crop: tuple[slice, slice] = (slice(None), slice(None))
    pixel_aspect: float = 1.0  # width over height
    from_xyz: np.ndarray | None = None  # the camera's matrix for daylight, if LibRaw knows it

    def apply(self, radiance: Tensor, colour: bool = True) -> Tensor:
        """Develop (1, C, H, W) radiance. Its memory is reused."""
        if colour and self.white_balance is not None and self.to_srgb is not None:
            matrix = radiance.new_tensor(self.to_srgb * self.white_balance)
            for strip in self.mend_highlights(radiance)[0].split(256, dim=1):
                strip.copy_(torch.einsum("dc,chw->dhw", matrix, strip).clamp_min(0))
        radiance = self.frame(radiance)
        if self.orientation == 1:
            return radiance
        turned = upright(radiance[0].cpu().permute(1, 2, 0).numpy(), self.orientation)
        return torch.from_numpy(np.ascontiguousarray(np.moveaxis(turned, -1, 0)))[None]

    def frame(self, radiance: Tensor) -> Tensor:
        """Cropped, and stretched to square pixels; not yet turned."""
        radiance = radiance[(..., *self.crop)]
        height, width = radiance.shape[-2:]
        size = (
            round(height * max(1, 1 / self.pixel_aspect)),
            round(width * max(1, self.pixel_aspect)),
        )
        # Not bicubic, which would ring beside a lamp.
        return (
            radiance if size == (height, width) else F.interpolate(radiance, size, mode="bilinear")
        )

    def mend_highlights(self, radiance: Tensor) -> Tensor:
        """In place, and still in the camera's colours."""
        if self.white_balance is not None:
            balance, ceiling = (
                radiance.new_tensor(values).view(3, 1, 1)
                for values in (self.white_balance, self.ceiling)
            )
            nearness = _near_clipping(radiance, ceiling).split(256, dim=1)
            for strip, near in zip(radiance[0].split(256, dim=1), nearness, strict=True):
                at = (((strip > 0.9 * ceiling).any(0)) | (near[0] > 0)).nonzero().unbind(1)
                balanced = strip[(slice(None), *at)][:, None] * balance
                mended = _neutralise_clipped(balanced, ceiling * balance, near[0][at][None, None])
                strip[(slice(None), *at)] = (mended / balance)[:, 0]
        return radiance


def _near_clipping(radiance: Tensor, ceiling: Tensor) -> Tensor:
    """(1, H, W): 1 within about eight pixels of a clipped colour, fading to 0 over as many."""
    cells = F.avg_pool2d(radiance, 4, ceil_mode=True) / ceiling
    clipped = ((cells.amax(1, keepdim=True) - 0.9) / 0.1).clamp(0, 1)
    near = F.avg_pool2d(F.max_pool2d(clipped, 7, 1, 3), 3, 1, 1, count_include_pad=False)
    pixels = F.interpolate(near, scale_factor=4.0, mode="bilinear")
    return pixels[0, :, : radiance.shape[2], : radiance.shape[3]]


def _neutralise_clipped(balanced: Tensor, ceiling: Tensor, near_clipping: Tensor) -> Tensor:
    """Past its ceiling a colour is only a guess, which white balance would turn magenta or cyan.

    Such a colour takes the level of the brightest one that is known. So a neutral lamp stays
    neutral as its colours clip one by one, and is brightest where all have.
    """
    clipped = ((balanced / ceiling - 0.9) / 0.08).clamp(0, 1)
    known = balanced.minimum(ceiling)
    neutral = torch.lerp(known, known.amax(0, keepdim=True), clipped)
    # What is nearly white in or beside a clipped area fades to white: errors would show as fringes.
    pale = ((neutral.amin(0) / neutral.amax(0).clamp_min(1e-20) - 0.6) / 0.2).clamp(0, 1)
    bright = (((balanced / ceiling).amax(0) - 0.3) / 0.3).clamp(0, 1)
    fading = clipped.amax(0).maximum(bright * near_clipping) * pale
    neutral = torch.lerp(neutral, neutral.mean(0, keepdim=True), fading)
    # Where some colour is far darker, the light is coloured, and the guess keeps its hue.
    coloured = ((0.7 - known.amin(0, keepdim=True) / ceiling) / 0.3).clamp(0, 1)
    guess = (balanced - neutral).clamp_min(0) * coloured
    room = (ceiling.max() - neutral.mean(0, keepdim=True)).clamp_min(0)
    return neutral + guess * (room / (guess.mean(0, keepdim=True) + 1e-20)).clamp_max(1)
