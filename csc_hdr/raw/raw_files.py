"""The public way to read one raw frame."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from csc_hdr.calibration.self_calibration import report
from csc_hdr.camera.calibration import Calibration
from csc_hdr.core.errors import InputError, blame
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.camera_texts import is_auto, stated_calibration
from csc_hdr.io.files import PathLike
from csc_hdr.io.windows import Selection
from csc_hdr.raw.dual_iso import DualISO
from csc_hdr.raw.options import ReadOptions
from csc_hdr.raw.reader import CaptureReader
from csc_hdr.raw.shots import RawShot
from csc_hdr.raw.white_balance import parse_balance


def read_raw(
    path: PathLike,
    *,
    calibration: Calibration | PathLike | None = None,
    crop: tuple[int, int, int, int] | None = None,
    bad_pixels: Tensor | np.ndarray | PathLike | None = None,
    dark: Sequence[PathLike] | PathLike = (),
    white_balance: Sequence[float] | float | str | None = None,
    color_matrix: Sequence[float] | np.ndarray | None = None,
    frame: int = 0,
    **sensor: Any,
) -> RawShot:
    """Read a raw file, find its pattern of exposures, measure its sensor and mark its bad pixels.

    Args:
        path: a file that LibRaw reads, or an MLV clip.
        calibration: takes the place of all measuring.
        crop: left, top, width and height.
        bad_pixels: a list or a picture in a file, (H, W) flags, or (N, 2) columns and rows.
        dark: files of dark frames, whose mean is subtracted.
        white_balance: in place of the file's: three gains, a temperature in kelvin, or `auto`.
        color_matrix: 3×3, from white-balanced values to linear sRGB, likewise.
        frame: which one of an MLV clip, counted from 0.
        **sensor: what is known, and so not estimated: any field of `DualISO`, or argument of
            `Calibration`. A `mask` may be named as in the command. A `bayer` of "none" drops a
            false mosaic. By default there is no `psf`, and a shot with no pattern has no mask.

    Returns:
        A `RawShot`, whose `capture` any reconstructor takes.

    Raises:
        InputError: if the file cannot be read, or the mask is "auto" and none is found.

    Examples:
        >>> import numpy as np, tifffile
        >>> from csc_hdr.raw import read_raw
        >>> tags = [(50706, 1, 4, (1, 4, 0, 0)), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
        >>> tifffile.imwrite("a.dng", np.ones((64, 64), "u2"), photometric="cfa", extratags=tags)
        >>> read_raw("a.dng", mask="none").capture.bayer
        'RGGB'
    """
    gains, illuminant = parse_balance(white_balance)
    sensor |= {"white_balance": gains, "color_matrix": color_matrix}
    sensor = {name: value for name, value in sensor.items() if value is not None}
    # Noise is a pair in counts for dual ISO, and otherwise a share of full scale.
    shares = {name for name in ("shot_noise", "read_noise") if np.ndim(sensor.get(name, ())) != 1}
    dual_iso = {
        n: sensor.pop(n) for n in DualISO.__dataclass_fields__.keys() & sensor.keys() - shares
    }
    if calibration is not None and not isinstance(calibration, Calibration):
        calibration = read_calibration(calibration)
    options = ReadOptions(
        stated_calibration(sensor),
        stored=calibration,
        finds_mask=is_auto(sensor.get("mask")),
        dual_iso=dual_iso,
        selection=Selection(crop, bad_pixels),
        darks=[*map(Path, [dark] if isinstance(dark, (str, os.PathLike)) else dark)],
        illuminant=illuminant,
        all_are_raw=True,
    )
    reader = CaptureReader(options)
    if not 0 <= frame < (count := reader.count_frames(Path(path))):
        raise InputError(f"{path}: has frames 0 to {count - 1}, and no frame {frame}")
    if count > 1:
        reader.survey_balance([*reader.places_in([Path(path)])])
    shot = reader.open((Path(path), frame if count > 1 else None))
    with blame(shot.name):
        report(shot.correction, shot.name)
    return shot
