"""Camera raw files, through LibRaw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.mosaic import BAYER_PATTERNS
from csc_hdr.errors import InputError
from csc_hdr.io.files import PathLike, check_pixel_count, native_output_silenced, reading
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.io.formats.raster import upright

_RAW_KINDS = "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 sr2 srw"
RAW_SUFFIXES = frozenset(f".{kind}" for kind in _RAW_KINDS.split())
_EXIF_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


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


@dataclass(frozen=True)
class RawFrame:
    counts: np.ndarray  # (H, W)
    black: np.ndarray  # 2×2, in the mosaic's layout
    white: float
    bayer: str
    development: Development


def read_raw(path: PathLike) -> RawFrame:
    with reading(path, "a raw file that LibRaw knows"):
        import rawpy

        with native_output_silenced(), open(path, "rb") as file, rawpy.RawPy() as raw:  # type: ignore[attr-defined]
            raw.open_buffer(file)
            check_pixel_count(raw.sizes.raw_width, raw.sizes.raw_height)
            raw.unpack()
            if raw.raw_pattern is None or raw.raw_pattern.shape != (2, 2):
                raise InputError("not a Bayer mosaic, so not a dual-ISO shot")
            sites = np.array(raw.raw_colors_visible[:2, :2])
            bayer = "".join(chr(raw.color_desc[site]) for site in sites.flat)
            if bayer not in BAYER_PATTERNS:
                raise InputError(f"its {bayer} mosaic is not supported")
            black = np.array(raw.black_level_per_channel, float)[sites]
            return RawFrame(
                raw.raw_image_visible.copy(), black, raw.white_level, bayer, _development(raw)
            )


def _development(raw: Any) -> Development:
    choices = (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3], (1, 1, 1))
    gains = next(gains for gains in choices if min(gains) > 0)
    matrix = np.array(raw.color_matrix[:, :3], float)
    if not matrix.any():  # only DNG fills that one; other formats use LibRaw's table of cameras
        from_srgb = raw.rgb_xyz_matrix[:3] @ rgb_to_xyz(REC709)
        matrix = (
            np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True))
            if from_srgb.any()
            else np.eye(3)
        )
    return Development(
        _EXIF_OF_FLIP[raw.sizes.flip % 8], tuple(gain / gains[1] for gain in gains), matrix
    )
