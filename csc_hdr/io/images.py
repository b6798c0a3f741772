"""The one reader and the one writer of images."""

import warnings
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.files import PathLike, reading, writing
from csc_hdr.io.formats.primaries import WIDE_GAMUTS
from csc_hdr.io.formats.raster import Raster, upright

HDR_FORMATS = {
    ".exr": "exr",
    ".hdr": "radiance",
    ".pic": "radiance",
    ".pfm": "pfm",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".npy": "npy",
}
DISPLAY_FORMATS = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg"}
FORMATS = HDR_FORMATS | DISPLAY_FORMATS
READ_FORMATS = FORMATS | dict.fromkeys((".pgm", ".ppm", ".pnm"), "netpbm")
_SIGNATURES = {
    "exr": (b"v/1\x01",),
    "radiance": (b"#?",),
    "pfm": (b"PF", b"Pf"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "netpbm": (b"P2", b"P3", b"P5", b"P6"),
}
_SRGB = Response("srgb")


def _codec(name: str) -> ModuleType:
    """Import a format's module on use, so that a command pays only for those that it meets."""
    return import_module(f"csc_hdr.io.formats.{name}")


def format_of(path: PathLike, allowed: dict[str, str] = FORMATS) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise InputError(f"{path}: the extension must be one of {', '.join(allowed)}")
    return allowed[suffix]


def read_raster(path: PathLike, layer: str | None = None, frame: int | None = None) -> Raster:
    """Read finite (H, W, 1 or 3) pixels as stored, without alpha. Netpbm may hold many frames."""
    with reading(path, "an image") as head:
        found = next(
            (name for name, starts in _SIGNATURES.items() if head.startswith(starts)), None
        )
        labelled = READ_FORMATS.get(Path(path).suffix.lower(), found)
        if found is None:
            raise InputError("not an EXR, Radiance, PFM, TIFF, PNG, JPEG, PGM, PPM or NumPy image")
        if found != labelled:
            raise InputError(f"mislabelled: it holds {found.upper()} data, so rename it")
        layer = layer or None
        if layer and found != "exr":
            raise InputError("only EXR files have layers")
        raster = _codec(found).read(
            Path(path), *(part for part in (layer, frame) if part is not None)
        )
        pixels = raster.pixels[..., None] if raster.pixels.ndim == 2 else raster.pixels
        if pixels.ndim != 3 or pixels.shape[2] > 4 or pixels.dtype.kind not in "buif":
            raise InputError(f"a {pixels.dtype} array of shape {pixels.shape} is not an image")
    for remark in raster.remarks:
        warnings.warn(f"{path}: {remark}", InputWarning, stacklevel=3)
    return replace(raster, pixels=_repair(pixels[..., : 1 if pixels.shape[2] < 3 else 3], path))


def _repair(pixels: np.ndarray, path: PathLike) -> np.ndarray:
    """Replace NaN and negative values by zero, and +∞ by the largest finite value."""
    if pixels.dtype.kind in "bu" or (pixels.min() >= 0 and pixels.max() < np.inf):
        return pixels
    finite = np.isfinite(pixels)
    faults = {
        "NaN": np.isnan(pixels),
        "infinite": np.isinf(pixels),
        "negative": finite & (pixels < 0),
    }
    counts = ", ".join(
        f"{np.count_nonzero(at):,} {name}" for name, at in faults.items() if at.any()
    )
    warnings.warn(f"{path}: replaced {counts} values", InputWarning, stacklevel=4)
    return np.nan_to_num(pixels, nan=0, posinf=pixels.max(where=finite, initial=0)).clip(0)


def to_tensor(pixels: np.ndarray) -> Tensor:
    """Convert (H, W, C) to float32 (1, C, H, W)."""
    return torch.from_numpy(np.array(np.moveaxis(pixels, -1, 0), np.float32, order="C"))[None]


def to_pixels(image: Tensor) -> np.ndarray:
    """Convert (C, H, W) or (1, C, H, W) to (H, W, C)."""
    if image.ndim == 4 and len(image) == 1:
        image = image[0]
    if image.ndim != 3 or len(image) not in (1, 3):
        raise InputError(
            f"an image to write is (C, H, W) or (1, C, H, W), not {tuple(image.shape)}"
        )
    return image.detach().float().cpu().permute(1, 2, 0).numpy()


def stored_bits(raster: Raster) -> int | None:
    """Return the depth of integer pixels, or None if they are plain numbers."""
    return raster.bits or {"bool": 1, "uint8": 8, "uint16": 16}.get(raster.pixels.dtype.name)


def read_image(
    path: PathLike, *, layer: str | None = None, convert_primaries: bool = True
) -> Tensor:
    """Read an EXR, Radiance, PFM, TIFF, NumPy, PNG, JPEG or Netpbm file as linear light.

    Args:
        path: the file. Integer pixels are taken as sRGB, unless it says otherwise.
        layer: the name of an EXR's layer or part.
        convert_primaries: whether to convert other primaries to Rec. 709.

    Returns:
        (1, C, H, W) float32 radiance, with C = 1 or 3, the right way up.

    Raises:
        InputError: if the file is missing, damaged or of another format.

    Examples:
        >>> import torch
        >>> from csc_hdr.io import read_image, write_image
        >>> write_image("bright.exr", torch.full((1, 3, 4, 6), 100.0))
        >>> read_image("bright.exr").max()
        tensor(100.)
    """
    raster = read_raster(path, layer)
    pixels = upright(raster.pixels, raster.orientation)
    encoding = raster.encoding
    bits = stored_bits(raster)
    if encoding.remark:
        warnings.warn(f"{path}: {encoding.remark}", InputWarning, stacklevel=2)
    if bits and encoding.curve:
        table = encoding.curve(np.linspace(0, 1, 2 ** min(bits, 16))).astype(np.float32)
        image = to_tensor(table[pixels.astype(np.uint32) >> max(0, bits - 16)])
    elif encoding.curve:  # floats go past the curve's end as a power does
        codes = np.linspace(0, 1, 4097)
        table, values = encoding.curve(codes), pixels.astype(np.float32)
        power = np.log(table[-1] / table[-65]) / -np.log(codes[-65])
        image = to_tensor(np.interp(values, codes, table) * np.maximum(values, 1) ** power)
    else:
        image = _SRGB.decode(to_tensor(pixels).div_(2**bits - 1)) if bits else to_tensor(pixels)
    if convert_primaries and encoding.to_rec709 is not None and image.shape[1] == 3:
        matrix = torch.from_numpy(encoding.to_rec709).float()
        return torch.einsum("dc,bchw->bdhw", matrix, image).clamp_min(0).contiguous()
    return image


def write_image(
    path: PathLike,
    image: Tensor,
    *,
    half: bool = False,
    record: str = "",
    color_space: str = "srgb",
) -> None:
    """Write linear radiance atomically, in the format that the extension names.

    Args:
        path: an EXR, Radiance, PFM, TIFF or NumPy file; or a PNG or JPEG, for [0, 1] as 8-bit sRGB.
        image: (C, H, W) or (1, C, H, W), with C = 1 or 3.
        half: whether an EXR gets 16-bit floats.
        record: one line of ASCII that says what made the image, to keep in the file.
        color_space: `rec2020` or `acescg`, to tag an EXR whose values are in it already.

    Raises:
        InputError: if the image is not finite, an option is for another format, or writing fails.

    Examples:
        >>> import torch
        >>> from csc_hdr.io import write_image
        >>> write_image("noise.exr", torch.rand(3, 4, 6), half=True)
    """
    name = format_of(path)
    options: dict[str, object] = {"half": True} if half else {}
    if color_space != "srgb":
        if color_space not in WIDE_GAMUTS or name != "exr":
            raise InputError(f"{path}: only an EXR can be tagged, as {' or '.join(WIDE_GAMUTS)}")
        options["primaries"] = WIDE_GAMUTS[color_space]
    with writing(path) as temporary:
        pixels = to_pixels(image)
        if not np.isfinite([pixels.min(), pixels.max()]).all():
            raise InputError("the image holds NaN or infinite values")
        if half and name != "exr":
            raise InputError("only EXR files can be written in half precision")
        if not (record.isascii() and record.isprintable()):
            raise InputError("a record must be one line of ASCII")
        pixels = to_codes(pixels) if name in DISPLAY_FORMATS.values() else pixels
        _codec(name).write(temporary, pixels, record=record, **options)


def to_codes(pixels: np.ndarray) -> np.ndarray:
    """Encode linear values in [0, 1] as 8-bit sRGB."""
    strips = torch.from_numpy(pixels).split(256)
    return torch.cat([(_SRGB.encode(s.clamp(0, 1)) * 255).round().byte() for s in strips]).numpy()
