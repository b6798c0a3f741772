"""Camera raw files, through LibRaw."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.calibration.dual_iso import Mosaic
from csc_hdr.calibration.masked_border import measure_border
from csc_hdr.camera.mosaic import BAYER_PATTERNS
from csc_hdr.errors import InputError
from csc_hdr.io.discovery import MLV_ADVICE
from csc_hdr.io.files import PathLike, check_pixel_count, reading
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.io.raw_tags import RawTags, read_tags
from csc_hdr.raw.development import Development
from csc_hdr.silence import native_output_silenced

_RAW_KINDS = "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 sr2 srw"
RAW_SUFFIXES = frozenset(f".{kind}" for kind in _RAW_KINDS.split())
_EXIF_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


@dataclass(frozen=True)
class RawFrame:
    mosaic: Mosaic
    development: Development
    tags: RawTags
    source: Path


def read_raw_frame(path: PathLike) -> RawFrame:
    with reading(path, "a raw file that LibRaw knows") as head:
        if head.startswith(b"MLVI") or Path(path).suffix.lower() == ".mlv":
            raise InputError(MLV_ADVICE)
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
            sizes, tags = raw.sizes, read_tags(path, raw)
            window = (sizes.top_margin, sizes.left_margin, sizes.height, sizes.width)
            border = measure_border(raw.raw_image, *window)
            mosaic = Mosaic(raw.raw_image_visible.copy(), black, raw.white_level, bayer, border)
            if not mosaic.counts[tags.crop].size:
                raise InputError("damaged: its DefaultCrop lies outside the image")
            return RawFrame(mosaic, _development(raw, tags), tags, Path(path))


def _development(raw: Any, tags: RawTags) -> Development:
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
    from_xyz = np.array(raw.rgb_xyz_matrix[:3], float)
    return Development(
        _EXIF_OF_FLIP[raw.sizes.flip % 8],
        tuple(gain / gains[1] for gain in gains),
        matrix,
        crop=tags.crop,
        pixel_aspect=raw.sizes.pixel_aspect if 1 / 16 <= raw.sizes.pixel_aspect <= 16 else 1.0,
        from_xyz=from_xyz if from_xyz.any() else None,
    )
