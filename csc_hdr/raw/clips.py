"""The frames of an MLV clip, with its levels, colours and metadata."""

import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io import raw_tags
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

_CUSTOM, _KELVIN = 6, 9  # modes of white balance
# Canon's presets: daylight, cloudy, tungsten, fluorescent, flash and shade.
_TEMPERATURES = {1: 5200, 2: 6000, 3: 3200, 4: 4000, 5: 6000, 8: 7000}
_AUTOMATIC = 5500  # what the camera chose is not recorded


def frame_of(clip: Clip, index: int) -> RawFrame:
    with reading(clip.path, "an MLV clip", name=frame_name(clip.path, index)):
        if (fields := clip.fields(b"RAWI", "<32x2i40x4B4x18i")) is None:
            raise InputError("damaged: its levels cannot be read")
        black, white, *cell = fields[:6]
        cfa = colour_array_of(np.reshape(cell if any(cell) else (0, 1, 1, 2), (2, 2)))
        # Some recorders state the levels of 14 bits, whatever they store.
        scale = 2 ** max(0, white.bit_length() - clip.bits)
        mosaic = Mosaic(clip.counts(index), np.full((2, 2), black / scale), white // scale, cfa)
        from_xyz = np.divide(fields[6::2], np.maximum(fields[7::2], 1)).reshape(3, 3)
        return RawFrame(mosaic, _development(clip, from_xyz), _tags(clip, index), clip.path)


def _development(clip: Clip, from_xyz: np.ndarray) -> Development:
    mode, kelvin, *neutral = clip.fields(b"WBAL", "<5I") or (0, 0, 0, 0, 0)
    has_matrix = abs(np.linalg.det(from_xyz)) > 1e-6
    if mode != _CUSTOM or min(neutral) == 0:
        kelvin = kelvin if mode == _KELVIN and kelvin else _TEMPERATURES.get(mode, _AUTOMATIC)
        neutral = (from_xyz @ _white_of(kelvin)).clip(0.02).tolist() if has_matrix else [1] * 3
    # Binning and skipping of lines can make pixels oblong.
    sampling = clip.fields(b"RAWC", "<8x4B") or (0, 0, 0, 0)
    across, down = sum(sampling[:2]), sum(sampling[2:])
    return Development(
        white_balance=tuple(neutral[1] / level for level in neutral),
        to_srgb=srgb_from_camera(from_xyz) if has_matrix else np.eye(3),
        pixel_aspect=across / down if 0 < across <= 16 and 0 < down <= 16 else 1.0,
        from_xyz=from_xyz if has_matrix else None,
    )


def _white_of(kelvin: float) -> np.ndarray:
    """Return the XYZ of CIE daylight; or, under 4000 K, of a black body (Kim et al. 2002)."""
    inverse = 1000 / np.clip(kelvin, 2222, 25000)
    if kelvin < 4000:
        x = np.polyval([-0.2661239, -0.2343589, 0.8776956, 0.179910], inverse)
        y = np.polyval([-0.9549476, -1.37418593, 2.09137015, -0.16748867], x)
    else:
        warm, cold = [-4.607, 2.9678, 0.09911, 0.244063], [-2.0064, 1.9018, 0.24748, 0.23704]
        x = np.polyval(warm if kelvin <= 7000 else cold, inverse)
        y = np.polyval([-3, 2.87, -0.275], x)
    return np.array([x / y, 1, (1 - x - y) / y])


def _tags(clip: Clip, index: int) -> RawTags:
    def text(content: bytes) -> str:
        return content.partition(b"\0")[0].decode("ascii", "ignore").strip()

    camera = text((clip.fields(b"IDNT", "32s") or (b"",))[0])
    iso, microseconds = clip.fields(b"EXPO", "<4xI8xQ") or (0, 0)
    focal_length, aperture, lens = clip.fields(b"LENS", "<H2xH10x32s") or (0, 0, b"")
    names = {raw_tags.MAKE: camera.partition(" ")[0], raw_tags.REEL_NAME: clip.path.stem}
    names |= dict.fromkeys((raw_tags.MODEL, raw_tags.UNIQUE_MODEL), camera)
    main: Tags = {code: (ASCII, name) for code, name in names.items() if name and name.isascii()}
    if rate := clip.frame_rate:
        seconds, frame = divmod(clip.numbers[index], max(1, round(rate)))
        clock = (frame % 40, seconds % 60, seconds // 60 % 60, seconds // 3600 % 24, 0, 0, 0, 0)
        main[raw_tags.TIME_CODES] = (BYTE, [n // 10 * 16 + n % 10 for n in clock])
        main[raw_tags.FRAME_RATE] = (SIGNED_RATIONAL, rationals(rate))
    numbers = {33434: microseconds / 1e6, 33437: aperture / 100, 37386: focal_length}
    exif: Tags = {code: (RATIONAL, rationals(x)) for code, x in numbers.items() if 0 < x < 1e6}
    exif |= {34855: (SHORT, (iso,))} if 0 < iso < 2**16 else {}
    exif |= {42036: (ASCII, text(lens))} if text(lens) else {}
    return RawTags(main, exif)
