"""OpenEXR. The image is the data window of the top level."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import OpenEXR
import torch

from csc_hdr.core.console import native_output_silenced
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import check_pixel_count
from csc_hdr.io.formats.encodings import Encoding
from csc_hdr.io.formats.exr_layers import choose_layer
from csc_hdr.io.formats.primaries import REC709, XYZ, rgb_to_xyz, to_rec709
from csc_hdr.io.formats.raster import Raster, pixel_shape_remarks

_HALF_MAX = 65504.0
_LONGEST_TEXT = 240  # ffmpeg 5.1 cannot read past an attribute of over 255 bytes


def read(path: Path, layer: str | None = None) -> Raster:
    with native_output_silenced():
        headers = [dict(part.header) for part in _open(path, header_only=True).parts]
    for header in headers:
        (left, top), (right, bottom) = (corner.tolist() for corner in header["dataWindow"])
        check_pixel_count(right - left + 1, bottom - top + 1)
    chosen, remark = choose_layer(_flat_parts(headers), layer)
    index, names, header = chosen.part, chosen.channels, headers[chosen.part]
    remarks = (*filter(None, [remark]), *_geometry_remarks(header))
    with native_output_silenced():
        parts = _open(path, header_only=False).parts
    if len(parts) != len(headers):
        raise InputError("truncated or damaged: its pixels cannot be read")
    planes = [parts[index].channels[name].pixels for name in names]
    suffixes = tuple(name.rpartition(".")[2].upper() for name in names)
    primaries = (
        XYZ
        if suffixes == ("X", "Y", "Z") and not chosen.is_data
        else header.get("chromaticities", REC709)
    )
    if len(planes) == 1:
        return Raster(planes[0].astype(np.float32), remarks=remarks)
    if suffixes == ("Y", "RY", "BY"):
        planes = _from_luminance_chroma(planes, rgb_to_xyz(primaries)[1])
    matrix = to_rec709(primaries, header.get("adoptedNeutral", _neutral(primaries)))
    pixels = np.stack(planes, -1, dtype=np.float32)
    return Raster(pixels, encoding=Encoding(to_rec709=matrix), remarks=remarks)


def _neutral(primaries: Any) -> Any:
    """Return the chromaticity that should be grey: the primaries' white, or D65 for XYZ."""
    return REC709[6:] if np.allclose(primaries[:6], XYZ[:6], atol=1e-3) else primaries[6:]


def _geometry_remarks(header: dict[str, Any]) -> tuple[str, ...]:
    remarks = pixel_shape_remarks(header.get("pixelAspectRatio", 1))
    if np.array_equal(header["dataWindow"], header["displayWindow"]):
        return remarks
    return (*remarks, "its display window is not its data window; all of the data is read")


def _open(path: Path, header_only: bool) -> Any:
    try:
        return OpenEXR.File(str(path), separate_channels=True, header_only=header_only)
    except RuntimeError:
        raise InputError("truncated or damaged: its EXR header cannot be read") from None


def _flat_parts(headers: list[dict[str, Any]]) -> dict[int, tuple[str, list[str]]]:
    parts = {
        index: (header.get("name", ""), [channel.name for channel in header["channels"]])
        for index, header in enumerate(headers)
        if header.get("type") not in (OpenEXR.deepscanline, OpenEXR.deeptile)
    }
    if not parts:
        raise InputError("deep EXR images are not supported; flatten it first")
    return parts


def _from_luminance_chroma(planes: list[np.ndarray], weights: np.ndarray) -> list[np.ndarray]:
    from scipy.ndimage import affine_transform

    luminance, *chroma = (plane.astype(np.float32) for plane in planes)
    # Chroma samples sit on the even pixels.
    scale = np.divide(chroma[0].shape, luminance.shape)
    red, blue = (
        luminance
        * (
            1
            + affine_transform(plane, scale, output_shape=luminance.shape, order=1, mode="nearest")
        )
        for plane in chroma
    )
    return [red, (luminance - weights[0] * red - weights[2] * blue) / weights[1], blue]


def write(
    path: Path,
    pixels: np.ndarray,
    half: bool = False,
    dwa_level: float | None = None,
    record: str = "",
    primaries: Sequence[float] | None = None,
) -> None:
    if half and (largest := max(pixels.max(), -pixels.min())) > _HALF_MAX:
        raise InputError(
            f"{largest:.3g} overflows half precision ({_HALF_MAX:g}); "
            "write float instead, without `half`"
        )
    # PyTorch converts to half several times faster than NumPy, and PIZ packs it faster than ZIP.
    planes = torch.from_numpy(pixels).permute(2, 0, 1).to(torch.half if half else torch.float32)
    compression = OpenEXR.PIZ_COMPRESSION if half else OpenEXR.ZIP_COMPRESSION
    names = "RGB" if pixels.shape[2] == 3 else "Y"
    channels = {name: planes[index].contiguous().numpy() for index, name in enumerate(names)}
    header: dict[str, Any] = {"compression": compression, "type": OpenEXR.scanlineimage}
    for index, start in enumerate(range(0, len(record), _LONGEST_TEXT)):
        header[f"comments{index + 1 if index else ''}"] = record[start : start + _LONGEST_TEXT]
    if primaries is not None and len(names) == 3:
        header["chromaticities"] = tuple(primaries)
    if dwa_level is not None:
        header |= {"compression": OpenEXR.DWAA_COMPRESSION, "dwaCompressionLevel": float(dwa_level)}
    try:
        OpenEXR.File(header, channels).write(str(path))
    except RuntimeError as error:
        raise OSError(str(error)) from error
