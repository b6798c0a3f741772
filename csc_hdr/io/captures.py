"""Coded images and dumps, with what they and their user say of the sensor."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from csc_hdr.camera.calibration import NO_MASK, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.interop import collate
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.response import Response
from csc_hdr.camera.simulation import as_simulated
from csc_hdr.core.errors import InputError, InputWarning, blame
from csc_hdr.io.camera_texts import is_auto, stated_calibration
from csc_hdr.io.capture_chunk import read_chunk
from csc_hdr.io.depths import CodeUse, hides_its_depth, normalised
from csc_hdr.io.dump_layouts import settle
from csc_hdr.io.dumps import DUMP_SUFFIXES, Dump
from csc_hdr.io.files import PathLike, check_pixel_count, reading
from csc_hdr.io.formats import netpbm
from csc_hdr.io.formats.raster import Raster
from csc_hdr.io.images import FORMATS, READ_FORMATS, read_raster, stored_bits
from csc_hdr.io.staggering import Field, check_is_not_staggered, fields_of
from csc_hdr.io.windows import Selection, Window

Place = tuple[Path, int | None]  # a file, and which of its frames if it has several


@dataclass(frozen=True)
class CaptureFile:
    whole: Capture  # of which the `window` is to be used
    window: Window
    orientation: int  # to apply to the reconstruction; the capture keeps the sensor's layout
    embedded: Calibration | None

    @property
    def capture(self) -> Capture:
        return self.window.of(self.whole)


def read_capture(
    path: PathLike,
    *,
    raw_size: tuple[int, int] | None = None,
    raw_packing: str | None = None,
    raw_byte_order: str | None = None,
    raw_stride: int | None = None,
    raw_offset: int | None = None,
    raw_padding_rows: int | None = None,
    staggered: Sequence[int] | int | None = None,
    crop: tuple[int, int, int, int] | None = None,
    bad_pixels: Tensor | np.ndarray | PathLike | None = None,
    **camera: Any,
) -> Capture:
    """Read a coded image or a sensor's dump, with the calibration that it carries or is given.

    Args:
        path: the file.
        raw_size: the width and height of a dump with no header.
        raw_packing: `mipi`, `lsb`, `msb`, `gige` or `pisp`; by default a pixel has whole bytes.
        raw_byte_order: `little` or `big`; by default inferred.
        raw_stride: the bytes from one row to the next; by default no padding, unless it is evident.
        raw_offset: the bytes before the first frame.
        raw_padding_rows: the unused rows after each frame; by default none, unless evident.
        staggered: for rows that take turns among exposures, the rows by which the second one, and
            any third, starts after the first. The later ones become the capture's other readings.
        crop: left, top, width and height. By default constant padding is left out.
        bad_pixels: a list or a picture in a file, (H, W) flags, or (N, 2) columns and rows.
        **camera: arguments of `Calibration`, which override the file's. The mask, the PSF and the
            response may be named as in the command; a `psf` or a `bayer` of None is none.

    Returns:
        The capture. Several frames in one file make a batch. What neither the file nor the caller
        states is unknown, and a reconstructor or `self_calibrate` estimates it.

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
        raise InputError("a dump with no header needs its `raw_size`")
    dump = Dump((raw_size[0], raw_size[1]), camera.get("bits"), *layout) if raw_size else None
    stated, finds_mask = stated_calibration(camera), is_auto(camera.get("mask"))
    if staggered is None:
        return _all_frames(
            CaptureFiles(dump, Selection(crop, bad_pixels)), path, stated, finds_mask
        )
    each = (CaptureFiles(dump, Selection(crop, bad_pixels), one) for one in fields_of(staggered))
    stated = Calibration(NO_MASK) | stated
    first, *later = (_all_frames(files, path, stated, finds_mask) for files in each)
    return first.with_readings(*later)


def _all_frames(
    files: "CaptureFiles", path: PathLike, stated: Calibration, finds_mask: bool
) -> Capture:
    count = files.count_frames(path)
    if count == 1:
        return files.open((Path(path), None), stated, finds_mask).capture
    height, width = files.raster(path, 0).pixels.shape[:2]
    with blame(path):
        check_pixel_count(width, height * count)
    places = [(Path(path), index) for index in range(count)]
    files.selection.survey(files.raster(*place).pixels for place in places)
    files.survey_depth(places)
    return collate([files.open(place, stated, finds_mask).capture for place in places])


class CaptureFiles:
    """Opens coded images; and, given their layout, dumps."""

    def __init__(
        self,
        dump: Dump | None = None,
        selection: Selection | None = None,
        exposure: Field | None = None,
    ) -> None:
        self.dump, self.selection, self._exposure = dump, selection or Selection(), exposure
        self.layouts: dict[Path, tuple[Dump, int]] = {}
        self._code_uses: dict[tuple[int, ...], CodeUse] = {}  # by frame size

    def count_frames(self, path: PathLike) -> int:
        if dump := self.dump_in(path):
            return dump[1]
        if READ_FORMATS.get(Path(path).suffix.lower()) != "netpbm":
            return 1
        with reading(path, "an image") as head:
            return netpbm.count_frames(Path(path)) if head[:2] in (b"P5", b"P6") else 1

    def raster(self, path: PathLike, frame: int | None) -> Raster:
        raster = self._whole_raster(path, frame)
        if self._exposure is None:
            return raster
        pixels = self._exposure.of(raster.pixels)
        if hides_its_depth(raster):  # a short exposure alone would not show it
            known = self._code_uses.get(pixels.shape, CodeUse())
            self._code_uses[pixels.shape] = CodeUse.of(raster.pixels).pooled(known)
        return replace(raster, pixels=pixels)

    def _whole_raster(self, path: PathLike, frame: int | None) -> Raster:
        if dump := self.dump_in(path):
            return dump[0].read(path, frame or 0)
        if Path(path).suffix.lower() in DUMP_SUFFIXES:
            raise InputError(f"{path}: a dump with no header needs its `raw_size`")
        return read_raster(path, frame=frame)

    def survey_depth(self, places: Iterable[Place]) -> None:
        """Give the frames of a sequence one depth, which a dark frame alone would not show."""
        for place in places:
            with suppress(InputError), warnings.catch_warnings(action="ignore"):
                raster = self.raster(*place)
                if not hides_its_depth(raster):
                    return
                size, window = raster.pixels.shape, self.selection.window(raster.pixels, place[0])
                own = CodeUse.of(raster.pixels[window.slices])
                self._code_uses[size] = own.pooled(self._code_uses.get(size, CodeUse()))

    def open(self, place: Place, stated: Calibration, finds_mask: bool = False) -> CaptureFile:
        """Open a frame. What is `stated` overrides what the file says."""
        path, raster, embedded = place[0], self.raster(*place), None
        if FORMATS.get(path.suffix.lower()) == "jpeg":
            message = f"{path}: JPEG compression smears the mask's pattern; expect artefacts"
            warnings.warn(message, InputWarning, stacklevel=3)
        if raster.calibration:
            with reading(path, "a capture with a valid calibration"):
                embedded, codes = read_chunk(raster.calibration, raster.pixels)
            raster = raster if codes is None else replace(raster, pixels=codes)
        sensor = (embedded or self._implied_by(raster, path)) | stated
        if finds_mask:
            sensor = sensor.holding(mask=Calibration().mask, dead=None).doubting(["mask"])
        if isinstance(sensor.mask, Mask) and sensor.mask.is_random:
            sensor = as_simulated(sensor)
        with blame(path):
            if raster.pixels.shape[2] == 1 and not (embedded or self._exposure):
                check_is_not_staggered(raster.pixels[..., 0])
            window = self.selection.window(raster.pixels, path, embedded is None)
            # Padding would mislead about the depth.
            part = replace(raster, pixels=raster.pixels[window.slices])
            others = self._code_uses.get(raster.pixels.shape, CodeUse())
            image, bits = normalised(part, sensor, others, path)
            sensor = sensor.with_(bits=bits) if bits else sensor
            if sensor.cfa and image.shape[1] == 3 and (image == image[:, :1]).all():
                image = image[:, :1]
            whole = Capture.of_codes(window.padded(image), window.placed(sensor))
            whole = self.selection.without_bad_pixels(whole)
        return CaptureFile(whole, window, raster.orientation, embedded)

    def _implied_by(self, raster: Raster, path: Path) -> Calibration:
        """Return what a file with no calibration says by its kind, or by its tags."""
        if raster.encoding.curve and stored_bits(raster):
            codes = np.linspace(0, 1, 1024)
            return Calibration(response=Response.from_table(codes, raster.encoding.curve(codes)))
        is_linear = self.dump_in(path) or raster.pixels.dtype.kind == "f"
        return Calibration(response="linear" if is_linear else None)

    def dump_in(self, path: PathLike) -> tuple[Dump, int] | None:
        """Return a file's layout and its number of frames, if it is a dump."""
        if self.dump is None or Path(path).suffix.lower() in READ_FORMATS:
            return None
        if Path(path) not in self.layouts:
            self.layouts[Path(path)] = settle(self.dump, path)
        return self.layouts[Path(path)]
