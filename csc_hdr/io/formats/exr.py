"""OpenEXR. The image is the data window of the top level."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import OpenEXR

from csc_hdr.errors import InputError
from csc_hdr.io.files import check_pixel_count, native_output_silenced
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz, to_rec709
from csc_hdr.io.formats.raster import Raster

_HALF_MAX = 65504.0
_COLOUR_SETS = (("R", "G", "B"), ("RED", "GREEN", "BLUE"), ("Y", "RY", "BY"), ("X", "Y", "Z"))
_XYZ = (1, 0, 0, 1, 0, 0, 1 / 3, 1 / 3)


def read(path: Path, layer: str | None = None) -> Raster:
    with native_output_silenced():
        headers = [dict(part.header) for part in _open(path, header_only=True).parts]
    for header in headers:
        (left, top), (right, bottom) = (corner.tolist() for corner in header["dataWindow"])
        check_pixel_count(right - left + 1, bottom - top + 1)
    index, names = _choose(headers, layer)
    with native_output_silenced():
        parts = _open(path, header_only=False).parts
    if len(parts) != len(headers):
        raise InputError("truncated or damaged: its pixels cannot be read")
    planes = [parts[index].channels[name].pixels for name in names]
    suffixes = tuple(name.rpartition(".")[2].upper() for name in names)
    primaries = (
        _XYZ if suffixes == ("X", "Y", "Z") else headers[index].get("chromaticities", REC709)
    )
    if len(planes) == 1:
        return Raster(planes[0].astype(np.float32))
    if suffixes == ("Y", "RY", "BY"):
        planes = _from_luminance_chroma(planes, rgb_to_xyz(primaries)[1])
    return Raster(np.stack(planes, -1, dtype=np.float32), to_rec709=to_rec709(primaries))


def _open(path: Path, header_only: bool) -> Any:
    try:
        return OpenEXR.File(str(path), separate_channels=True, header_only=header_only)
    except RuntimeError:
        raise InputError("truncated or damaged: its EXR header cannot be read") from None


def _choose(headers: list[dict[str, Any]], wanted: str | None) -> tuple[int, list[str]]:
    """The part and channels to read: colour before grey, the main layer before named ones."""
    deep = (OpenEXR.deepscanline, OpenEXR.deeptile)
    flat = [
        (index, header) for index, header in enumerate(headers) if header.get("type") not in deep
    ]
    if not flat:
        raise InputError("deep EXR images are not supported; flatten it first")
    candidates, available = [], set()
    for index, header in flat:
        for layer, channels in _layers(channel.name for channel in header["channels"]).items():
            labels = {layer, header.get("name", "")}
            available |= labels
            names = _picture_channels(channels)
            if names and (wanted is None or wanted in labels):
                candidates.append((-len(names), layer != "", index, names))
    if not candidates:
        layers = ", ".join(sorted(available - {""})) or "none"
        what = f"layer {wanted!r}" if wanted else "layer"
        raise InputError(f"has no RGB or single-channel {what} (named layers: {layers})")
    return min(candidates)[2:]


def _layers(names: Iterable[str]) -> dict[str, dict[str, str]]:
    layers: dict[str, dict[str, str]] = {}
    for name in names:
        layer, _, channel = name.rpartition(".")
        layers.setdefault(layer, {})[channel.upper()] = name
    return layers


def _picture_channels(channels: dict[str, str]) -> list[str]:
    for colour_set in (*_COLOUR_SETS, ("Y",)):
        if all(name in channels for name in colour_set):
            return [channels[name] for name in colour_set]
    opaque = [name for key, name in channels.items() if key != "A"] or list(channels.values())
    return opaque if len(opaque) == 1 else []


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
    path: Path, pixels: np.ndarray, half: bool = False, dwa_level: float | None = None
) -> None:
    if half and (largest := np.abs(pixels).max()) > _HALF_MAX:
        raise InputError(
            f"{largest:.3g} overflows half precision ({_HALF_MAX:g}); write float instead"
        )
    dtype = np.float16 if half else np.float32
    names = "RGB" if pixels.shape[2] == 3 else "Y"
    channels = {name: np.ascontiguousarray(pixels[..., i], dtype) for i, name in enumerate(names)}
    header: dict[str, Any] = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    if dwa_level is not None:
        header |= {"compression": OpenEXR.DWAA_COMPRESSION, "dwaCompressionLevel": float(dwa_level)}
    try:
        OpenEXR.File(header, channels).write(str(path))
    except RuntimeError as error:
        raise OSError(str(error)) from error
