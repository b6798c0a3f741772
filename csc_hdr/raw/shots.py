"""A raw file as a capture, and the way back from radiance to a picture."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.tensors import check_image
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.camera_texts import parse_mask
from csc_hdr.io.files import PathLike, check_output
from csc_hdr.io.formats.primaries import WIDE_GAMUTS
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.windows import Selection
from csc_hdr.raw.development import Development
from csc_hdr.raw.linear_dng import write_linear_dng
from csc_hdr.raw.reader import CaptureReader

_CAMERA = {"mask", "psf", "bayer", "response", "bits", "sensor_range", "coded_by"}
_CAMERA |= {"black_level", "white_level"}


@dataclass(frozen=True)
class RawShot:
    """A raw frame as `read_raw` returns it, with the steps from its reconstruction to a picture.

    Attributes:
        capture: the calibrated mosaic, for any reconstructor.
        sensor: the levels of a dual-ISO sensor, in counts; None for any other.
        source: the file.

    Examples:
        >>> import numpy as np, tifffile
        >>> from csc_hdr.baselines import Interpolation
        >>> from csc_hdr.raw import read_raw
        >>> tags = [(50706, 1, 4, (1, 4, 0, 0)), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
        >>> tifffile.imwrite("a.dng", np.ones((64, 64), "u2"), photometric="cfa", extratags=tags)
        >>> shot = read_raw("a.dng", mask="none")
        >>> shot.develop(Interpolation()(shot.capture)).shape
        torch.Size([1, 3, 64, 64])
    """

    capture: Capture
    sensor: DualISO | None
    development: Development
    tags: RawTags
    source: Path

    def develop(self, radiance: Tensor, *, color_space: str = "srgb") -> Tensor:
        """Turn this shot's reconstruction into its picture: evenly lit, cropped and upright.

        Args:
            radiance: (1, C, H, W), on the sensor's grid.
            color_space: `srgb` is linear, white-balanced and has neutral highlights; so are
                `rec2020` and `acescg`, which hold more colours. `camera` leaves colours alone.

        Returns:
            (1, C, h, w) linear light, on the same device.
        """
        if color_space not in (spaces := ("srgb", *WIDE_GAMUTS, "camera")):
            raise InputError(
                f"unknown colour space {color_space!r}; choose from {', '.join(spaces)}"
            )
        self.development.warn_of_carried_opcodes(self.source)
        return self.development.apply(self._own_copy(radiance), color_space)

    def write_dng(self, path: PathLike, radiance: Tensor) -> None:
        """Write this shot's reconstruction as a linear DNG, in the camera's colours."""
        check_output(path, [self.source])
        radiance = self.development.corrected(self._own_copy(radiance).cpu())
        write_linear_dng(path, radiance, self.development, self.tags)

    def _own_copy(self, radiance: Tensor) -> Tensor:
        check_image(radiance, "radiance")
        if radiance.shape != self.capture.scene_shape:
            raise InputError(
                f"this shot's radiance is {self.capture.scene_shape}, not {tuple(radiance.shape)}"
            )
        return radiance.detach().to(torch.float32, copy=True)


def read_raw(
    path: PathLike,
    *,
    calibration: Calibration | PathLike | None = None,
    crop: tuple[int, int, int, int] | None = None,
    bad_pixels: Tensor | np.ndarray | PathLike | None = None,
    dark: Sequence[PathLike] | PathLike = (),
    white_balance: Sequence[float] | None = None,
    color_matrix: Sequence[float] | np.ndarray | None = None,
    frame: int = 0,
    **sensor: Any,
) -> RawShot:
    """Read a raw file, find its pattern of exposures, measure its sensor and mark its bad pixels.

    Args:
        path: a file that LibRaw reads, or an MLV clip.
        calibration: takes the place of all measuring.
        crop: left, top, width and height.
        bad_pixels: a file as for `--bad-pixels`, (H, W) flags, or (N, 2) columns and rows.
        dark: files of dark frames, whose mean is subtracted.
        white_balance: gains of red, green and blue, in place of the file's.
        color_matrix: 3×3, from white-balanced values to linear sRGB, likewise.
        frame: which one of an MLV clip, counted from 0.
        **sensor: what is known, and so not estimated: any field of `DualISO`, or argument of
            `CodedCamera`. `mask` also takes what `--mask` does. A `bayer` of "none" drops a
            false mosaic. By default there is no `psf`.

    Returns:
        A `RawShot`, whose `capture` any reconstructor takes.

    Raises:
        InputError: if the file cannot be read, or no mask is given and none is found.

    Examples:
        >>> import numpy as np, tifffile
        >>> from csc_hdr.raw import read_raw
        >>> tags = [(50706, 1, 4, (1, 4, 0, 0)), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
        >>> tifffile.imwrite("a.dng", np.ones((64, 64), "u2"), photometric="cfa", extratags=tags)
        >>> read_raw("a.dng", mask="none").capture.bayer
        'RGGB'
    """
    sensor = {name: value for name, value in sensor.items() if value is not None}
    # Noise is a pair in counts for dual ISO, and otherwise a share of full scale.
    noise = {name for name in ("shot_noise", "read_noise") if np.ndim(sensor.get(name, ())) != 1}
    camera = {name: sensor.pop(name) for name in (_CAMERA | noise) & sensor.keys()}
    if unknown := sorted(sensor.keys() - DualISO.__dataclass_fields__.keys()):
        raise InputError(f"a raw file's sensor has no {unknown[0]!r}")
    if isinstance(mask := camera.get("mask"), (str, os.PathLike)):
        camera["mask"] = "auto" if str(mask).lower() == "auto" else parse_mask(str(mask))
    if camera.get("bayer") == "none":
        camera["bayer"] = None
    if calibration is not None and not isinstance(calibration, Calibration):
        calibration = read_calibration(calibration)
    reader = CaptureReader(
        camera,
        calibration=calibration,
        dual_iso=sensor,
        selection=Selection(crop, bad_pixels),
        darks=[*map(Path, [dark] if isinstance(dark, (str, os.PathLike)) else dark)],
        colours={"white_balance": white_balance, "color_matrix": color_matrix},
    )
    if not 0 <= frame < (count := reader.count_frames(Path(path))):
        raise InputError(f"{path}: has frames 0 to {count - 1}, and no frame {frame}")
    shot = reader.open((Path(path), frame if count > 1 else None), raw=True)
    for diagnostic in shot.diagnostics:
        warnings.warn(f"{path}: {diagnostic}", InputWarning, stacklevel=2)
    return RawShot(shot.capture, shot.sensor, shot.development, shot.tags, Path(path))
