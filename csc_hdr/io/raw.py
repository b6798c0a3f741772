"""Camera raw files, through LibRaw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from csc_hdr.camera.mosaic import BAYER_PATTERNS
from csc_hdr.errors import InputError
from csc_hdr.io.files import PathLike, check_pixel_count, native_output_silenced, reading
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.raw.development import Development

_RAW_KINDS = "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 sr2 srw"
RAW_SUFFIXES = frozenset(f".{kind}" for kind in _RAW_KINDS.split())
_EXIF_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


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
