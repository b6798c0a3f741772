"""Coded images, and the PNG text chunk in which they carry their calibration."""

import base64
import json
import math
import warnings
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import LEVELS, CodedCamera
from csc_hdr.camera.interop import collate
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.mosaic import colour_period
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, InputWarning, blame, check_version
from csc_hdr.io.dump_layouts import settle
from csc_hdr.io.dumps import DUMP_SUFFIXES, Dump
from csc_hdr.io.files import PathLike, check_pixel_count, reading, writing
from csc_hdr.io.formats import netpbm
from csc_hdr.io.formats.raster import Raster
from csc_hdr.io.images import (
    FORMATS,
    READ_FORMATS,
    format_of,
    read_raster,
    stored_bits,
    to_pixels,
    to_tensor,
)
from csc_hdr.io.windows import Selection, Window

_VERSION = 3
_LEVELS_OF_VERSION_1 = ("black", "shot_noise", "read_noise")


@dataclass(frozen=True)
class CaptureFile:
    capture: Capture
    orientation: int  # to apply to the reconstruction; the capture keeps the sensor's layout
    has_calibration: bool
    window: Window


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
    with writing(path) as temporary:
        capture = capture.detach().cpu()
        codes = (to_pixels(capture.image) * (2**capture.bits - 1)).round()
        if mask and not (mask.render(*codes.shape[:2]) == capture.mask.float()).all():
            raise InputError(f"{mask} is not this capture's mask")
        # The oldest version that holds it, so that earlier releases read all that they can.
        by_colour = any(getattr(capture, n).shape[1] > capture.shape[1] for n in LEVELS.values())
        newer = by_colour or (capture.white != 1).any() or colour_period(capture.bayer) > 2
        version = _VERSION if capture.coded_by == "time" else 2 if newer else 1
        levels = LEVELS.values() if version > 1 else _LEVELS_OF_VERSION_1
        calibration = {
            "version": version,
            **({"coded_by": capture.coded_by} if version > 2 else {}),
            "size": codes.shape[:2],
            "mask": vars(mask) if mask else _pack(capture.mask),
            "psf": _pack(capture.psf),
            "sensor_range": capture.sensor_range[0].tolist(),
            "response": vars(capture.response),
            "bits": capture.bits,
            "bayer": capture.bayer,
            **{name: _pack(getattr(capture, name)) for name in levels},
        }
        dtype = np.uint8 if capture.bits == 8 else np.uint16
        png.write(temporary, codes.astype(dtype), capture.bits, json.dumps(calibration), record)


def read_capture(
    path: PathLike,
    *,
    raw_size: tuple[int, int] | None = None,
    raw_packing: str | None = None,
    raw_byte_order: str | None = None,
    raw_stride: int | None = None,
    raw_offset: int | None = None,
    raw_padding_rows: int | None = None,
    crop: tuple[int, int, int, int] | None = None,
    bad_pixels: Tensor | np.ndarray | PathLike | None = None,
    **camera: Any,
) -> Capture:
    """Read a coded image or a sensor's dump, with the calibration that it carries or is given.

    Args:
        path: the file.
        raw_size: the width and height of a dump with no header.
        raw_packing: `mipi`, `lsb`, `msb`, `gige` or `pisp`; by default a pixel has one byte or two.
        raw_byte_order: `little` or `big`; by default inferred.
        raw_stride: the bytes from one row to the next; by default no padding, unless it is evident.
        raw_offset: the bytes before the first frame.
        raw_padding_rows: the unused rows after each frame; by default none, unless evident.
        crop: left, top, width and height. By default constant padding is left out.
        bad_pixels: a file as for `--bad-pixels`, (H, W) flags, or (N, 2) columns and rows.
        **camera: arguments of `CodedCamera`, which override the file's.

    Returns:
        The capture. Several frames in one file make a batch.

    Raises:
        InputError: if the file cannot be read, or a dump's layout is ambiguous.

    Examples:
        >>> import numpy as np
        >>> from csc_hdr.io import read_capture
        >>> np.save("codes.npy", np.zeros((8, 8), np.uint8))
        >>> read_capture("codes.npy", mask="fixed", bayer="RGGB").scene_shape
        (1, 3, 8, 8)
    """
    layout = (raw_packing, raw_byte_order, raw_stride, raw_offset, raw_padding_rows)
    if raw_size is None and any(layout):
        raise InputError("a dump with no header needs its raw_size")
    dump = Dump((raw_size[0], raw_size[1]), camera.get("bits"), *layout) if raw_size else None
    files = CaptureFiles(dump, Selection(crop, bad_pixels))
    count = files.count_frames(path)
    if count == 1:
        return files.open(path, None, camera).capture
    height, width = files.raster(path, 0).pixels.shape[:2]
    with blame(path):
        check_pixel_count(width, height * count)
    files.selection.survey(files.raster(path, index).pixels for index in range(count))
    return collate([files.open(path, index, camera).capture for index in range(count)])


def open_capture(path: PathLike, overrides: dict[str, Any]) -> CaptureFile:
    return CaptureFiles().open(path, None, overrides)


class CaptureFiles:
    """Opens coded images; and, given their layout, dumps."""

    def __init__(self, dump: Dump | None = None, selection: Selection | None = None) -> None:
        self.dump, self.selection = dump, selection or Selection()
        self._settled: dict[PathLike, tuple[Dump, int]] = {}

    def count_frames(self, path: PathLike) -> int:
        if dump := self.dump_in(path):
            return dump[1]
        if READ_FORMATS.get(Path(path).suffix.lower()) != "netpbm":
            return 1
        with reading(path, "an image") as head:
            return netpbm.count_frames(Path(path)) if head[:2] in (b"P5", b"P6") else 1

    def raster(self, path: PathLike, frame: int | None) -> Raster:
        if dump := self.dump_in(path):
            return dump[0].read(path, frame or 0)
        if Path(path).suffix.lower() in DUMP_SUFFIXES:
            raise InputError(f"{path}: a dump with no header needs its --raw-size")
        return read_raster(path, frame=frame)

    def open(
        self,
        path: PathLike,
        frame: int | None,
        overrides: dict[str, Any],
        defaults: dict[str, Any] | None = None,
    ) -> CaptureFile:
        raster = self.raster(path, frame)
        if FORMATS.get(Path(path).suffix.lower()) == "jpeg":
            message = f"{path}: JPEG compression smears the mask's pattern; expect artefacts"
            warnings.warn(message, InputWarning, stacklevel=3)
        options = (
            (defaults or {}) | (_embedded(path, raster) if raster.calibration else {}) | overrides
        )
        if "response" not in options and raster.encoding.curve and stored_bits(raster):
            message = f"{path}: states a curve of its own, but gamma:2.2 is assumed; see --response"
            warnings.warn(message, InputWarning, stacklevel=3)
        with blame(path):
            window = self.selection.window(raster.pixels, path, not raster.calibration)
            # Padding would mislead about the depth.
            part = replace(raster, pixels=raster.pixels[window.slices])
            image, options["bits"] = _normalise(part, options.get("bits"))
            if options.get("bayer") and image.shape[1] == 3 and (image == image[:, :1]).all():
                image = image[:, :1]
            camera = CodedCamera(**options | window.placed(options))
            capture = self.selection.without_bad_pixels(camera.interpret(window.padded(image)))
        return CaptureFile(window.of(capture), raster.orientation, bool(raster.calibration), window)

    def dump_in(self, path: PathLike) -> tuple[Dump, int] | None:
        """Return a file's layout and its number of frames, if it is a dump."""
        if self.dump is None or Path(path).suffix.lower() in READ_FORMATS:
            return None
        if path not in self._settled:
            self._settled[path] = settle(self.dump, path)
        return self._settled[path]


def _normalise(raster: Raster, bits: int | None) -> tuple[Tensor, int]:
    """Scale pixels to [0, 1], and return them with the sensor's bit depth."""
    pixels, image = raster.pixels, to_tensor(raster.pixels)
    if pixels.dtype.kind == "f":
        return image, bits or 16
    container = stored_bits(raster) or (8 if pixels.max() < 256 else 16)
    if container == 16:
        return _from_sixteen_bits(pixels, image, bits)
    if container not in range(8, 17) or (bits and bits > container):
        raise InputError(f"holds {container}-bit pixels, not {bits or '8 to 16'}-bit ones")
    return image.div_(2**container - 1), bits or container


def _from_sixteen_bits(pixels: np.ndarray, image: Tensor, bits: int | None) -> tuple[Tensor, int]:
    """Find the bits in 16-bit words: at their bottom, at their top, or stretched over them."""
    largest, used = int(pixels.max()), int(np.bitwise_or.reduce(pixels, axis=None))
    if bits is None and largest:
        spare = (used & -used).bit_length() - 1
        if 2 <= spare <= 8 and pixels.size >= 64:
            bits = 16 - spare
        elif largest < 2**14:
            bits = max(10, largest.bit_length() + largest.bit_length() % 2)
            if largest != 2**bits - 1:
                message = f"no code is above {largest}, so {bits} bits are assumed; see --bits"
                warnings.warn(message, InputWarning, stacklevel=4)
    bits = bits or 16
    shifted_up = bits < 16 and used % 2 ** (16 - bits) == 0 and largest >= 2**bits
    if shifted_up:
        return image.div_((2**bits - 1) << (16 - bits)), bits
    return image.div_(2**bits - 1 if largest < 2**bits else 2**16 - 1), bits


def _embedded(path: PathLike, raster: Raster) -> dict[str, Any]:
    """Read the calibration that a PNG carries, as arguments of `CodedCamera`."""
    with reading(path, "a capture with a valid calibration"):
        fields = json.loads(raster.calibration or "")
        check_version(fields.get("version"), _VERSION, "a capture")
        height, width = raster.pixels.shape[:2]
        if fields["size"] != [height, width]:
            raise InputError("it was cropped, resized or rotated, so its mask no longer fits")
        lo, hi = map(float, fields["sensor_range"])
        mask, most = fields["mask"], 3 * height * width
        options = {
            "mask": Mask(**mask) if "kind" in mask else _unpack(mask, most),
            "psf": _unpack(fields["psf"], 2**20),
            "sensor_range": (lo, hi),
            "response": Response.from_fields(fields["response"]),
            "bits": int(fields["bits"]),
            "bayer": fields["bayer"],
            "coded_by": fields.get("coded_by", "attenuation"),
        }
        names = _LEVELS_OF_VERSION_1 if fields["version"] == 1 else LEVELS.values()
        levels = {name: _unpack(fields[name], most) for name in names}
        channels = 3 if fields["bayer"] else raster.pixels.shape[2]
        for level in levels.values():
            level.expand(1, channels, height, width)  # raises if it cannot broadcast
        return options | {name: levels[field] for name, field in LEVELS.items() if field in levels}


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
