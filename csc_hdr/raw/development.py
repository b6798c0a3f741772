"""From radiance on the sensor's grid to a picture."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.errors import InputWarning
from csc_hdr.core.tensors import in_any_channel
from csc_hdr.io.formats.primaries import REC709, WIDE_GAMUTS, from_rec709, rgb_to_xyz
from csc_hdr.io.formats.raster import upright
from csc_hdr.raw.opcodes import Area, Opcodes

_FADES_FROM = 0.75  # of the ceiling
_CACHED_ROWS = 32  # that are converted at once


@dataclass(frozen=True)
class Development:
    """What turns a reconstruction on the sensor's grid into the picture."""

    orientation: int = 1
    white_balance: tuple[float, ...] | None = None
    to_srgb: np.ndarray | None = None
    ceiling: tuple[float, ...] = (1.0, 1.0, 1.0)  # the radiance at which each colour clips
    area: Area | None = None  # a raw file's active one
    crop: tuple[int, int, int, int] | None = None  # top, left, height and width, in that area
    corner: tuple[int, int] = (0, 0)  # where the capture starts in what LibRaw reads
    opcodes: Opcodes = field(default_factory=Opcodes)
    pixel_aspect: float = 1.0  # width over height
    from_xyz: np.ndarray | None = None  # the camera's matrix for daylight, if LibRaw knows it
    lacks_balance: bool = False  # the camera chose one, and did not record it
    lacks_matrix: bool = False

    def apply(self, radiance: Tensor, color_space: str = "srgb") -> Tensor:
        """Develop (1, C, H, W) radiance. Its memory is reused."""
        return self.picture(self.corrected(radiance, color_space != "camera"), color_space)

    def with_colours(
        self, white_balance: Sequence[float] | None, color_matrix: Sequence[float] | None
    ) -> "Development":
        """Replace the file's white balance and colour matrix by those that are stated."""
        if white_balance is None and color_matrix is None:
            return self
        gains = white_balance or self.white_balance or (1.0, 1.0, 1.0)
        own = replace(self, white_balance=tuple(gain / gains[1] for gain in gains))
        own = replace(own, lacks_balance=self.lacks_balance and white_balance is None)
        if color_matrix is None:
            return replace(own, to_srgb=np.eye(3) if self.to_srgb is None else self.to_srgb)
        matrix = np.reshape(color_matrix, (3, 3))
        return replace(own, to_srgb=matrix, from_xyz=None, lacks_matrix=False)

    def corrected(self, radiance: Tensor, colour: bool = True) -> Tensor:
        """Neutralise highlights and undo vignetting, in place and in the camera's colours."""
        radiance = self.recover_highlights(radiance) if colour else radiance
        rows, columns = (
            np.arange(n) + c for n, c in zip(radiance.shape[2:], self.corner, strict=True)
        )
        for top in range(0, len(rows), 256) if self.opcodes.gains else ():
            gain = self.opcodes.gain_at(rows[top : top + 256], columns)
            radiance[..., top : top + 256, :] *= gain[: radiance.shape[1]].to(radiance)
        return radiance

    def coloured(self, radiance: Tensor, color_space: str) -> Tensor:
        """Convert to a colour space, in place. Radiance with no matrix is taken as sRGB."""
        matrices = [from_rec709(WIDE_GAMUTS[color_space])] if color_space in WIDE_GAMUTS else []
        if self.white_balance is not None and self.to_srgb is not None:
            matrices.append(self.to_srgb * self.white_balance)
        if matrices and color_space != "camera" and radiance.shape[1] == 3:
            matrix = radiance.new_tensor(reduce(np.matmul, matrices))
            for strip in radiance[0].split(_CACHED_ROWS, dim=1):
                strip.copy_((matrix @ strip.flatten(1)).view_as(strip).clamp_min_(0))
        return radiance

    def picture(self, radiance: Tensor, color_space: str = "srgb") -> Tensor:
        """Colour, crop and rotate what `corrected` gives."""
        radiance = self.frame(self.coloured(radiance, color_space))
        if self.orientation == 1:
            return radiance
        turned = upright(radiance[0].cpu().permute(1, 2, 0).numpy(), self.orientation)
        return torch.from_numpy(np.ascontiguousarray(np.moveaxis(turned, -1, 0)))[None].to(radiance)

    def from_window(self, top: int, left: int, size: Sequence[int]) -> "Development":
        """Adapt the development to a capture that is only a window of the sensor."""
        if self.area is None:
            return self
        area = self.area._replace(top=self.area.top + top, left=self.area.left + left)
        first, last = np.array(area[:2]), np.add(area[:2], size)
        # LibRaw drops a first line that is odd, and it is made up for.
        first -= (first == 1) & (np.array([top, left]) == 0)
        crop = self.crop or (*first, *(last - first))
        start, end = np.maximum(crop[:2], first), np.minimum(np.add(crop[:2], crop[2:]), last)
        start, end = (start, end) if (end > start).all() else (first, last)
        crop = (*start.tolist(), *(end - start).tolist())
        return replace(self, area=area, crop=crop, corner=(top, left))  # type: ignore[arg-type]

    def warn_of_carried_opcodes(self, source: object) -> None:
        if names := ", ".join(opcode.name for opcode in self.opcodes.carried):
            message = f"{source}: its DNG opcode {names} is not applied; a DNG output passes it on"
            warnings.warn(message, InputWarning, stacklevel=3)

    def warn_of_a_missing_matrix(self, source: object) -> None:
        if self.lacks_matrix:
            message = f"{source}: has no colour matrix, so its colours are taken for sRGB"
            warnings.warn(f"{message}; see `color_matrix`", InputWarning, stacklevel=3)

    def window(self, radiance: Tensor, top: int, left: int, height: int, width: int) -> Tensor:
        """Cut a window of the active area. Where the capture lacks it, its edge repeats."""
        assert self.area is not None
        top, left = top - self.area.top, left - self.area.left
        part = radiance[..., max(0, top) : top + height, max(0, left) : left + width]
        above, before = max(0, -top), max(0, -left)
        lacking = (before, width - before - part.shape[3], above, height - above - part.shape[2])
        return F.pad(part, lacking, "replicate") if any(lacking) else part

    def frame(self, radiance: Tensor) -> Tensor:
        """Crop the picture and stretch it to square pixels, without rotating it."""
        radiance = self.window(radiance, *self.crop) if self.crop else radiance
        height, width = radiance.shape[-2:]
        size = (
            round(height * max(1, 1 / self.pixel_aspect)),
            round(width * max(1, self.pixel_aspect)),
        )
        # Not bicubic, which would ring beside a lamp.
        return (
            radiance if size == (height, width) else F.interpolate(radiance, size, mode="bilinear")
        )

    def recover_highlights(self, radiance: Tensor) -> Tensor:
        """Neutralise clipped highlights, in place and in the camera's colours."""
        if self.white_balance is not None and radiance.shape[1] == 3:
            balance, ceiling = (
                radiance.new_tensor(values).view(3, 1, 1)
                for values in (self.white_balance, self.ceiling)
            )
            for strip in radiance[0].split(256, dim=1):
                bright = in_any_channel(strip[None] > _FADES_FROM * ceiling)[0, 0]
                at = (slice(None), *bright.nonzero().unbind(1))
                corrected = _neutralise_clipped(strip[at][:, None] * balance, ceiling * balance)
                strip[at] = (corrected / balance)[:, 0]
        return radiance


def srgb_from_camera(from_xyz: np.ndarray) -> np.ndarray:
    """Return the matrix for white-balanced values, given the camera's own for daylight."""
    from_srgb = from_xyz @ rgb_to_xyz(REC709)
    return np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True))


def _neutralise_clipped(balanced: Tensor, ceiling: Tensor) -> Tensor:
    """Replace clipped colours, which are guesses that white balance would turn magenta or cyan.

    Such a colour takes the level of the brightest one that is known. So a neutral lamp stays
    neutral as its colours clip one by one, and is brightest where all have.
    """
    clipped = ((balanced / ceiling - 0.9) / 0.08).clamp(0, 1)
    known = balanced.minimum(ceiling)
    neutral = torch.lerp(known, known.amax(0, keepdim=True), clipped)
    # What is nearly white fades to white as it nears clipping: errors there would show as fringes.
    pale = ((neutral.amin(0) / neutral.amax(0).clamp_min(1e-20) - 0.6) / 0.2).clamp(0, 1)
    fading = (((balanced / ceiling).amax(0) - _FADES_FROM) / (0.98 - _FADES_FROM)).clamp(0, 1)
    neutral = torch.lerp(neutral, neutral.mean(0, keepdim=True), fading * pale)
    # Where some colour is far darker, the light is coloured, and the guess keeps its hue.
    coloured = ((0.7 - known.amin(0, keepdim=True) / ceiling) / 0.3).clamp(0, 1)
    guess = (balanced - neutral).clamp_min(0) * coloured
    room = (ceiling.max() - neutral.mean(0, keepdim=True)).clamp_min(0)
    return neutral + guess * (room / (guess.mean(0, keepdim=True) + 1e-20)).clamp_max(1)
