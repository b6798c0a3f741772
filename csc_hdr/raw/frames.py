"""Camera raw files, through LibRaw."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.core.console import native_output_silenced
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.dumps import DUMP_SUFFIXES, NEEDS_A_SIZE
from csc_hdr.io.files import RAW_SUFFIXES, PathLike, check_pixel_count, reading
from csc_hdr.io.raw_tags import BlackLevels, RawTags, read_tags
from csc_hdr.raw.development import Development, srgb_from_camera
from csc_hdr.raw.masked_border import Border, measure_border
from csc_hdr.raw.opcodes import Area, apply_opcodes

# By a DNG's numbers for them, which `color_desc` has as letters.
_FILTERS = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0), (1, 1, 1))
_LETTERS = "RGBCMYW"
_EXIF_OF_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)


@dataclass(frozen=True)
class Mosaic:
    """A raw frame's pixels, and what its file says of them."""

    counts: np.ndarray  # (H, W)
    black: np.ndarray  # a cell of 2×2 or 4×4, which repeats
    white: float
    cfa: ColourArray | None  # None for a grey sensor
    border: Border | None = None
    black_offsets: np.ndarray | None = None  # (H, W): what does not repeat of the black level
    bits: int | None = None  # if the white level does not show them


@dataclass(frozen=True)
class RawFrame:
    mosaic: Mosaic
    development: Development
    tags: RawTags
    source: Path
    corner: tuple[int, int] | None = None  # where a clip's frame lies in the camera's buffer


def read_raw_frame(path: PathLike) -> RawFrame:
    with reading(path, "a raw file that LibRaw knows") as head:
        suffix = Path(path).suffix.lower()
        if head.startswith(b"MLVI"):
            raise InputError("it is an MLV clip, or a part of one; give the file that ends in .MLV")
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
    is_grey = raw.num_colors == 1
    if raw.raw_image.ndim != 2 or (layout.cell is None and raw.raw_pattern is None and not is_grey):
        raise InputError("not a mosaic: it has been demosaicked already")
    window = (sizes.top_margin, sizes.left_margin, sizes.height, sizes.width)
    # LibRaw starts on an even pixel, where a DNG's active area may not.
    top, left, bottom, right = layout.active_area or (*window[:2], *np.add(window[:2], window[2:]))
    active = Area(window[0] - top, window[1] - left, bottom - top, right - left)
    sites = np.zeros((2, 2), int) if is_grey else np.array(raw.raw_colors_visible[:2, :2])
    cfa = None if is_grey else _colour_array(raw, layout.cell, active)
    counts, border = raw.raw_image_visible.copy(), measure_border(raw.raw_image, *window)
    black, offsets = np.array(raw.black_level_per_channel, float)[sites], None
    if layout.black is not None:  # LibRaw rounds them, and keeps only one for each colour
        black, offsets = _black_in_full(layout.black, active, counts.shape)
    stored = Area(*window[:2], *raw.raw_image.shape)
    levels = (float(black.mean()), raw.white_level)
    codes = None if layout.stored is None else layout.stored[stored.top :, stored.left :]
    opcodes = apply_opcodes(layout.opcodes, counts, cfa, (stored, active, active), levels, codes)
    crop = layout.crop or (0, 0, active.height, active.width)
    if not (crop[0] < active.height and crop[1] < active.width):
        raise InputError("damaged: its DefaultCrop lies outside the image")
    development = replace(_colours(raw), area=active, crop=layout.crop, opcodes=opcodes)
    mosaic = Mosaic(counts, black, raw.white_level, cfa, border, offsets)
    return RawFrame(mosaic, development, tags, path)


def colour_array_of(cell: np.ndarray) -> ColourArray:
    """Make the array whose filters a cell gives by a DNG's numbers for them."""
    if cell.min() < 0 or cell.max() >= len(_FILTERS):
        raise InputError("its mosaic has a filter of an unknown colour")
    return ColourArray.of_rows(np.array(_FILTERS)[cell].tolist())


def _colour_array(raw: Any, cell: np.ndarray | None, active: Area) -> ColourArray:
    if cell is not None:
        return colour_array_of(cell).shifted(active.top, active.left)
    side = len(raw.raw_pattern)
    numbers = np.array([_LETTERS.find(chr(letter)) for letter in raw.color_desc])
    return colour_array_of(numbers[raw.raw_colors_visible[:side, :side]])


def _black_in_full(
    levels: BlackLevels, active: Area, size: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Split a DNG's black level into the part that repeats every four pixels, and any rest."""
    pattern, down, across = levels
    repeats = not (down.any() or across.any() or 4 % len(pattern) or 4 % pattern.shape[1])
    rows, columns = (
        np.arange(4 if repeats else n) + at for n, at in zip(size, active, strict=False)
    )
    black = pattern.astype(np.float32)[np.ix_(rows % len(pattern), columns % pattern.shape[1])]
    black += down.take(rows, mode="clip")[:, None] if down.any() else 0
    black += across.take(columns, mode="clip") if across.any() else 0
    cell = np.zeros((4, 4))
    for row, column in np.ndindex(4, 4):
        cell[row, column] = black[row::4, column::4].mean(dtype=float)
        black[row::4, column::4] -= cell[row, column]
    return cell, black if np.abs(black).max() > 0.01 else None


def _colours(raw: Any) -> Development:
    choices = (raw.camera_whitebalance[:3], raw.daylight_whitebalance[:3], (1, 1, 1))
    gains = next(gains for gains in choices if min(gains) > 0)
    matrix = np.array(raw.color_matrix[:, :3], float)
    from_xyz = np.array(raw.rgb_xyz_matrix[:3], float)
    lacks_matrix = not (matrix.any() or from_xyz.any())
    if not matrix.any():  # only DNG fills that one; other formats use LibRaw's table of cameras
        matrix = srgb_from_camera(from_xyz) if from_xyz.any() else np.eye(3)
    return Development(
        _EXIF_OF_FLIP[raw.sizes.flip % 8],
        tuple(gain / gains[1] for gain in gains),
        matrix,
        pixel_aspect=raw.sizes.pixel_aspect if 1 / 16 <= raw.sizes.pixel_aspect <= 16 else 1.0,
        from_xyz=from_xyz if from_xyz.any() else None,
        lacks_matrix=lacks_matrix,
    )
