"""Camera raw files, through LibRaw."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.camera.mosaic import name_of_cell, shift_pattern
from csc_hdr.errors import InputError, InputWarning
from csc_hdr.io.discovery import MLV_ADVICE
from csc_hdr.io.dumps import DUMP_SUFFIXES, NEEDS_A_SIZE
from csc_hdr.io.files import PathLike, check_pixel_count, reading
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.io.raw_tags import RawTags, read_tags
from csc_hdr.raw.development import Development
from csc_hdr.raw.masked_border import Border, measure_border
from csc_hdr.raw.opcodes import Area, apply_opcodes
from csc_hdr.silence import native_output_silenced

_RAW_KINDS = "3fr arw cr2 cr3 crw dcr dng erf iiq kdc mef mos mrw nef nrw orf pef raf rw2 sr2 srw"
RAW_SUFFIXES = frozenset(f".{kind}" for kind in _RAW_KINDS.split())
_EXIF_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


@dataclass(frozen=True)
class Mosaic:
    """A raw frame's pixels, and what its file says of them."""

    counts: np.ndarray  # (H, W)
    black: np.ndarray  # 2×2, in the mosaic's layout
    white: float
    bayer: str
    border: Border | None = None


@dataclass(frozen=True)
class RawFrame:
    mosaic: Mosaic
    development: Development
    tags: RawTags
    source: Path


def read_raw_frame(path: PathLike) -> RawFrame:
    with reading(path, "a raw file that LibRaw knows") as head:
        suffix = Path(path).suffix.lower()
        if head.startswith(b"MLVI") or suffix == ".mlv":
            raise InputError(MLV_ADVICE)
        import rawpy

        with native_output_silenced(), open(path, "rb") as file, rawpy.RawPy() as raw:  # type: ignore[attr-defined]
            try:
                raw.open_buffer(file)
            except rawpy.LibRawError:  # type: ignore[attr-defined]
                is_text = all(32 <= byte < 127 or byte in b"\t\r\n" for byte in head)
                if suffix in RAW_SUFFIXES or (is_text and suffix not in DUMP_SUFFIXES):
                    raise
                raise InputError(NEEDS_A_SIZE) from None
            check_pixel_count(raw.sizes.raw_width, raw.sizes.raw_height)
            raw.unpack()
            frame = _frame(raw, read_tags(path, raw), Path(path))
    if ignored := frame.development.opcodes.ignored:
        message = f"{path}: can neither apply nor pass on its DNG opcode {'; '.join(ignored)}"
        warnings.warn(message, InputWarning, stacklevel=3)
    return frame


def _frame(raw: Any, tags: RawTags, path: Path) -> RawFrame:
    sizes, layout = raw.sizes, tags.layout
    if raw.raw_image.ndim != 2 or (layout.cell is None and raw.raw_pattern is None):
        raise InputError("not a mosaic: it has been demosaicked already")
    window = (sizes.top_margin, sizes.left_margin, sizes.height, sizes.width)
    # LibRaw starts on an even pixel, where a DNG's active area may not.
    top, left, bottom, right = layout.active_area or (*window[:2], *np.add(window[:2], window[2:]))
    active = Area(window[0] - top, window[1] - left, bottom - top, right - left)
    sites = np.array(raw.raw_colors_visible[:2, :2])
    if layout.cell is not None and layout.cell.shape == (4, 4):
        bayer = name_of_cell(layout.cell.tolist())
        bayer = bayer and shift_pattern(bayer, active.top, active.left)
    else:
        colours = [["RGB".find(chr(raw.color_desc[site])) for site in row] for row in sites]
        bayer = name_of_cell(colours) if np.shape(raw.raw_pattern) == (2, 2) else None
    if bayer is None:
        raise InputError("its mosaic is neither Bayer nor of quad colours")
    black = np.array(raw.black_level_per_channel, float)[sites]
    if bayer.startswith("quad") and layout.black is not None:
        black = np.full((2, 2), layout.black)
    counts, border = raw.raw_image_visible.copy(), measure_border(raw.raw_image, *window)
    stored = Area(*window[:2], *raw.raw_image.shape)
    levels = (float(black.mean()), raw.white_level)
    opcodes = apply_opcodes(layout.opcodes, counts, bayer, (stored, active, active), levels)
    crop = layout.crop or (0, 0, active.height, active.width)
    if not (crop[0] < active.height and crop[1] < active.width):
        raise InputError("damaged: its DefaultCrop lies outside the image")
    development = replace(_colours(raw), area=active, crop=layout.crop, opcodes=opcodes)
    return RawFrame(Mosaic(counts, black, raw.white_level, bayer, border), development, tags, path)


def _colours(raw: Any) -> Development:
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
        pixel_aspect=raw.sizes.pixel_aspect if 1 / 16 <= raw.sizes.pixel_aspect <= 16 else 1.0,
        from_xyz=from_xyz if from_xyz.any() else None,
    )
