"""The PNG text chunk in which a capture carries its calibration."""

import base64
import json
import math
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.calibration import LEVELS, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask
from csc_hdr.core.errors import InputError, check_version
from csc_hdr.io.calibrations import calibration_from, fields_of
from csc_hdr.io.files import PathLike, writing
from csc_hdr.io.images import format_of, to_pixels

_VERSION = 4
_PNG_BITS = 16  # the lower bits of deeper codes go into the chunk
_MOST_PSF_VALUES = 2**20


def write_capture(
    path: PathLike, capture: Capture, *, mask: Mask | None = None, record: str = ""
) -> None:
    """Write one capture atomically, as a PNG from which `read_capture` restores all of it.

    Args:
        path: a name that ends in `.png`.
        capture: a batch of one.
        mask: the recipe of the capture's mask, if it has one, to store in place of its pixels.
        record: as for `write_image`.

    Raises:
        InputError: if the recipe is not this capture's, or the file cannot be written.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.io import write_capture
        >>> write_capture("coded.png", CodedCamera()(torch.rand(1, 3, 8, 8)))
    """
    from csc_hdr.io.formats import png

    format_of(path, {".png": "png"})
    if capture.others:
        raise InputError(
            "a PNG holds one reading; write `capture.alone()` and each of its `others`"
        )
    with writing(path) as temporary:
        capture, bits = capture.detach().cpu(), min(capture.bits, _PNG_BITS)
        codes = (to_pixels(capture.image).astype(float) * (2**capture.bits - 1)).round()
        if mask and not (mask.render(*codes.shape[:2]) == capture.mask.float()).all():
            raise InputError(f"{mask} is not this capture's mask")
        ends = capture.sensor_range[0].tolist()
        fields = fields_of(
            capture.calibration.holding(mask=mask or capture.mask, sensor_range=ends)
        )
        fields |= {"version": _VERSION, "size": codes.shape[:2], "bits": capture.bits}
        codes, low_bits = np.divmod(codes, 2 ** (capture.bits - bits))
        if capture.bits > bits:
            fields["low_bits"] = torch.from_numpy(low_bits)
        chunk = json.dumps(fields, default=_pack)
        png.write(
            temporary, codes.astype(np.uint8 if bits == 8 else np.uint16), bits, chunk, record
        )


def read_chunk(text: str, pixels: np.ndarray) -> tuple[Calibration, np.ndarray | None]:
    """Return the calibration of (H, W, C) pixels; and their whole codes, if those are deeper."""
    fields = json.loads(text)
    check_version(version := fields.pop("version", None), _VERSION, "a capture")
    if version < _VERSION:
        from csc_hdr.legacy.captures import upgraded_chunk

        fields = upgraded_chunk(fields)
    height, width = pixels.shape[:2]
    if fields.pop("size") != [height, width]:
        raise InputError("it was cropped, resized or rotated, so its mask no longer fits")
    for name in fields.keys() & {"mask", "psf", "low_bits", *LEVELS}:
        if isinstance(fields[name], dict) and "data" in fields[name]:
            most = _MOST_PSF_VALUES if name == "psf" else 3 * height * width
            fields[name] = _unpack(fields[name], most)
    low_bits = fields.pop("low_bits", None)
    calibration = calibration_from(fields)
    if low_bits is None:
        return calibration, None
    high_bits = pixels.astype(np.uint32) << calibration.bits - _PNG_BITS
    return calibration, high_bits + low_bits.numpy().astype(np.uint32)


def _pack(tensor: Tensor) -> dict[str, Any]:
    data = zlib.compress(tensor.float().numpy().astype("<f4").tobytes())
    return {"shape": list(tensor.shape), "data": base64.b64encode(data).decode()}


def _unpack(fields: dict[str, Any], most: int) -> Tensor:
    count = math.prod(fields["shape"])
    if not 0 < count <= most:
        raise InputError("its embedded calibration does not fit the image")
    data = zlib.decompressobj().decompress(base64.b64decode(fields["data"]), 4 * count)
    tensor = torch.from_numpy(np.frombuffer(data, "<f4").astype(np.float32)).view(fields["shape"])
    if not tensor.isfinite().all():
        raise InputError("its embedded calibration holds NaN or infinite values")
    return tensor
