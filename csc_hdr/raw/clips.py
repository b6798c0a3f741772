"""The frames of an MLV clip, with its levels, colours and metadata."""

from contextlib import suppress
from datetime import datetime

import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io import raw_tags, time_codes
from csc_hdr.io.files import frame_name, reading
from csc_hdr.io.mlv import Clip
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.tiff_directories import (
    ASCII,
    BYTE,
    RATIONAL,
    SHORT,
    SIGNED_RATIONAL,
    Tags,
    rationals,
)
from csc_hdr.raw.development import Development, srgb_from_camera
from csc_hdr.raw.frames import Mosaic, RawFrame, colour_array_of
from csc_hdr.raw.masked_border import measure_border
from csc_hdr.raw.white_balance import gains_under

_SENSOR_BITS = 14
_CUSTOM, _KELVIN = 6, 9  # modes of white balance
# Canon's presets: daylight, cloudy, tungsten, fluorescent, flash and shade.
_TEMPERATURES = {1: 5200, 2: 6000, 3: 3200, 4: 4000, 5: 6000, 8: 7000}
_DAYLIGHT = 5500  # until the light is estimated
_MOST_ROWS_OF_720P = 720


def frame_of(clip: Clip, index: int) -> RawFrame:
    with reading(clip.path, "an MLV clip", name=frame_name(clip.path, index)):
        if (fields := clip.fields(b"RAWI", "<32x2i16x4i8x4B4x18i")) is None:
            raise InputError("damaged: its levels cannot be read")
        (black, white), active, cell, matrix = fields[:2], fields[2:6], fields[6:10], fields[10:]
        cfa = colour_array_of(np.reshape(cell if any(cell) else (0, 1, 1, 2), (2, 2)))
        counts, border, (down, across) = clip.counts(index), None, clip.corner(index)
        # The active area is that of the camera's buffer. Only a silent picture holds all of that.
        top, left, bottom, right = active
        if 0 <= top < bottom <= clip.height and 0 <= left < right <= clip.width:
            border = measure_border(counts, top, left, bottom - top, right - left)
            counts, cfa = counts[top:bottom, left:right], cfa.shifted(top, left)
            down, across = down + top, across + left
        black, white = _levels(black, white, clip)
        mosaic = Mosaic(counts, np.full((2, 2), black), white, cfa, border, bits=clip.bits)
        from_xyz = np.divide(matrix[::2], np.maximum(matrix[1::2], 1)).reshape(3, 3)
        development = _development(clip, from_xyz, _pixel_aspect(clip, bottom - top, right - left))
        return RawFrame(mosaic, development, _tags(clip, index), clip.path, (down, across))


def _levels(black: int, white: int, clip: Clip) -> tuple[float, int]:
    """Return black and white in the counts that the clip holds."""
    scale = 2 ** max(0, _SENSOR_BITS - clip.bits)
    if white < 2 ** (clip.bits + 1):  # or the recorder stated them in the sensor's own bits
        black, white = black * scale, white * scale
    # The camera drops the lowest bits, which lowers every count by nearly a half.
    return (black - (scale - 1) / 2) / scale, white // scale


def _pixel_aspect(clip: Clip, active_rows: int, active_columns: int) -> float:
    """Return a pixel's width over its height, which binning and skipping of lines change."""
    sampling = clip.fields(b"RAWC", "<8x4B") or (0, 0, 0, 0)
    across, down = sum(sampling[:2]), sum(sampling[2:])
    if 0 < across <= 16 and 0 < down <= 16:
        return across / down
    # Older recorders do not say. Only 720p, of every fifth row and third column, is so flat.
    return (
        3 / 5 if 0 < 2 * active_rows < active_columns and active_rows <= _MOST_ROWS_OF_720P else 1
    )


def _development(clip: Clip, from_xyz: np.ndarray, pixel_aspect: float) -> Development:
    mode, kelvin, *neutral = clip.fields(b"WBAL", "<5I") or (0, 0, 0, 0, 0)
    has_matrix = abs(np.linalg.det(from_xyz)) > 1e-6
    kelvin = kelvin if mode == _KELVIN else _TEMPERATURES.get(mode)
    gains: tuple[float, ...] = (1.0, 1.0, 1.0)
    if is_measured := mode == _CUSTOM and min(neutral) > 0:
        gains = tuple(neutral[1] / level for level in neutral)
    elif has_matrix:
        gains = gains_under(kelvin or _DAYLIGHT, from_xyz)
    return Development(
        white_balance=gains,
        to_srgb=srgb_from_camera(from_xyz) if has_matrix else np.eye(3),
        pixel_aspect=pixel_aspect,
        from_xyz=from_xyz if has_matrix else None,
        lacks_balance=not (is_measured or (kelvin and has_matrix)),
        lacks_matrix=not has_matrix,
    )


def _start_of(clip: Clip) -> datetime | None:
    """Return the time at which the recording began, by the camera's clock."""
    second, minute, hour, day, month, year = clip.fields(b"RTCI", "<6H") or (0,) * 6
    with suppress(ValueError):
        return datetime(1900 + year, 1 + month, day, hour, minute, second)
    return None


def _tags(clip: Clip, index: int) -> RawTags:
    def text(content: bytes) -> str:
        return content.partition(b"\0")[0].decode("ascii", "ignore").strip()

    camera, start = text((clip.fields(b"IDNT", "32s") or (b"",))[0]), _start_of(clip)
    iso, microseconds = clip.fields(b"EXPO", "<4xI8xQ") or (0, 0)
    focal_length, aperture, lens = clip.fields(b"LENS", "<H2xH10x32s") or (0, 0, b"")
    date = f"{start:%Y:%m:%d %H:%M:%S}" if start else ""
    names = {raw_tags.MAKE: camera.partition(" ")[0], raw_tags.REEL_NAME: clip.path.stem}
    names |= {raw_tags.MODEL: camera, raw_tags.UNIQUE_MODEL: camera, raw_tags.DATE: date}
    main: Tags = {code: (ASCII, name) for code, name in names.items() if name and name.isascii()}
    if rate := clip.frame_rate:
        seconds = 3600 * start.hour + 60 * start.minute + start.second if start else 0
        main[raw_tags.TIME_CODES] = (BYTE, time_codes.packed(seconds, clip.numbers[index], rate))
        main[raw_tags.FRAME_RATE] = (SIGNED_RATIONAL, rationals(rate))
    numbers = {33434: microseconds / 1e6, 33437: aperture / 100, 37386: focal_length}
    exif: Tags = {code: (RATIONAL, rationals(x)) for code, x in numbers.items() if 0 < x < 1e6}
    exif |= {34855: (SHORT, (iso,))} if 0 < iso < 2**16 else {}
    texts = {raw_tags.LENS_MODEL: text(lens), raw_tags.DATE_TAKEN: date}
    return RawTags(main, exif | {code: (ASCII, one) for code, one in texts.items() if one})
