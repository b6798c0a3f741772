"""A raw file as a capture, and the way back from radiance to a picture."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.doubts import NO_BLACK
from csc_hdr.calibration.estimator import Brief
from csc_hdr.calibration.self_calibration import stated_parts
from csc_hdr.calibration.sequences import SharedCorrections
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.errors import InputError, InputWarning, blame
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.camera_texts import parse_mask
from csc_hdr.io.files import PathLike, check_output
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.windows import Selection
from csc_hdr.raw.development import Development
from csc_hdr.raw.frames import RawFrame, read_raw_frame
from csc_hdr.raw.linear_dng import write_linear_dng
from csc_hdr.raw.sensors import RawSensor, advice_for_raw_files, ceiling_of
from csc_hdr.tensors import check_image, plainly_on_cpu

_CAMERA = {"mask", "psf", "bayer", "response", "bits", "sensor_range", "coded_by"}
_CAMERA |= {"black_level", "white_level"}


@dataclass(frozen=True)
class RawShot:
    """What `read_raw` gives: a `capture` for any reconstructor; and its `sensor`, for dual ISO."""

    capture: Capture
    sensor: DualISO | None
    development: Development
    tags: RawTags
    source: Path

    def develop(self, radiance: Tensor, *, color_space: str = "srgb") -> Tensor:
        """The picture, from this shot's reconstruction: evenly lit, cropped, stretched and upright.

        `srgb` is linear, white-balanced and has neutral highlights; `camera` leaves colours alone.
        """
        if color_space not in ("srgb", "camera"):
            raise InputError(f"unknown colour space {color_space!r}; choose from srgb, camera")
        self.development.warn_of_carried_opcodes(self.source)
        return self.development.apply(self._own_copy(radiance), colour=color_space == "srgb")

    def write_dng(self, path: PathLike, radiance: Tensor) -> None:
        """Write this shot's reconstruction as a linear DNG, in the camera's colours."""
        check_output(path, [self.source])
        radiance = self.development.mended(self._own_copy(radiance).cpu())
        write_linear_dng(path, radiance, self.development, self.tags)

    def _own_copy(self, radiance: Tensor) -> Tensor:
        check_image(radiance, "radiance")
        if radiance.shape != self.capture.scene_shape:
            raise InputError(
                f"this shot's radiance is {self.capture.scene_shape}, not {tuple(radiance.shape)}"
            )
        return radiance.detach().to(torch.float32, copy=True)


@dataclass(frozen=True)
class NominalShot:
    """A raw frame before self-calibration."""

    capture: Capture
    brief: Brief
    sensor: RawSensor
    development: Development
    tags: RawTags
    source: Path

    @classmethod
    def of(cls, frame: RawFrame, sensor: RawSensor, selection: Selection) -> "NominalShot":
        mosaic, development = frame.mosaic, frame.development
        window = selection.window(mosaic.counts, frame.source)
        own = replace(sensor, camera={**sensor.camera, **window.placed(sensor.camera)})
        capture, brief = own.nominal(mosaic)
        sensor.last_phase = own.last_phase
        if (bad := development.opcodes.bad_pixels) is not None:
            capture = replace(capture, mask=capture.mask * torch.from_numpy(~bad))
        capture = window.of(selection.without_bad_pixels(capture))
        development = development.from_window(window.top, window.left, capture.shape[2:])
        return cls(capture, brief, sensor, development, frame.tags, frame.source)

    def finished(self, corrected: Capture) -> RawShot:
        capture, sensor = self.sensor.finished(corrected)
        development = replace(self.development, ceiling=ceiling_of(capture))
        return RawShot(capture, sensor, development, self.tags, self.source)


def read_raw(
    path: PathLike,
    *,
    calibration: Calibration | PathLike | None = None,
    crop: tuple[int, int, int, int] | None = None,
    bad_pixels: Tensor | np.ndarray | PathLike | None = None,
    **sensor: Any,
) -> RawShot:
    """Read a raw file, find its pattern of exposures, measure its sensor and mark its bad pixels.

    Args:
        calibration: takes the place of all measuring.
        crop: left, top, width and height.
        bad_pixels: a file as for `--bad-pixels`, (H, W) flags, or (N, 2) columns and rows.
        sensor: what is known, and so not estimated: any field of `DualISO`, or argument of
            `CodedCamera`. `mask` also takes what `--mask` does. By default there is no `psf`.
    """
    sensor = {name: value for name, value in sensor.items() if value is not None}
    # Noise is a pair in counts for dual ISO, and otherwise a share of full scale.
    noise = {name for name in ("shot_noise", "read_noise") if np.ndim(sensor.get(name, ())) != 1}
    camera = {name: sensor.pop(name) for name in (_CAMERA | noise) & sensor.keys()}
    if unknown := sorted(sensor.keys() - DualISO.__dataclass_fields__.keys()):
        raise InputError(f"a raw file's sensor has no {unknown[0]!r}")
    if isinstance(mask := camera.get("mask"), (str, os.PathLike)):
        del camera["mask"]
        camera |= {} if str(mask).lower() == "auto" else {"mask": parse_mask(str(mask))}
    keep = stated_parts(camera)
    if calibration is not None:
        known = (
            calibration if isinstance(calibration, Calibration) else read_calibration(calibration)
        )
        camera = known.arguments() | camera
    frame = read_raw_frame(path)
    with blame(path), advice_for_raw_files(), plainly_on_cpu():
        shot = NominalShot.of(frame, RawSensor(camera, sensor, keep), Selection(crop, bad_pixels))
        if calibration is not None:
            return shot.finished(shot.capture)
        capture, found, doubts = SharedCorrections().correct(shot.capture, shot.brief)
        for doubt in doubts + [NO_BLACK] * found.lacks_black:
            warnings.warn(f"{path}: {doubt}", InputWarning, stacklevel=2)
        return shot.finished(capture)
