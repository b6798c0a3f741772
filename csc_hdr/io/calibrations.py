"""Calibration files: NumPy `.npz` archives, with no pickles."""

import json

import numpy as np
import torch

from csc_hdr.camera.calibration import COLOURS, Calibration
from csc_hdr.camera.coded_camera import LEVELS
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, check_version
from csc_hdr.io.files import PathLike, reading, writing

_VERSION = 4
_SINCE_VERSION_2 = {"white_level": 1.0, "psf": None, "sensor_range": None}
_SINCE_VERSION_3 = {"coded_by": "attenuation"}  # and levels that vary over the image
_SINCE_VERSION_4 = dict.fromkeys(COLOURS)  # and tiles, and a black level under zero


def write_calibration(path: PathLike, calibration: Calibration) -> None:
    """Write a calibration atomically, in the oldest format version that holds it.

    Args:
        path: an `.npz` file.
        calibration: from `calibrate` or `Calibration.of`.

    Raises:
        InputError: if the file cannot be written.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.calibration import Calibration
        >>> from csc_hdr.io import write_calibration
        >>> write_calibration("camera.npz", Calibration.of(CodedCamera()(torch.rand(1, 3, 8, 8))))
    """
    planes = {
        n: v.detach().cpu().numpy() for n, v in vars(calibration).items() if torch.is_tensor(v)
    }
    fields = {
        name: value
        for name, value in vars(calibration).items()
        if name not in planes
        and (name, value) not in (_SINCE_VERSION_2 | _SINCE_VERSION_3 | _SINCE_VERSION_4).items()
    }
    version = 2 if _SINCE_VERSION_2.keys() & {*planes, *fields} else 1
    if _SINCE_VERSION_3.keys() & fields.keys() or LEVELS.keys() & planes.keys():
        version = 3
    size = calibration.dead.shape[-2:]
    tiles = [planes[name] for name in ("transmissivity", *LEVELS) if name in planes]
    if any(a not in (1, b) for t in tiles for a, b in zip(t.shape[::-1], size[::-1], strict=False)):
        version = _VERSION
    if (
        calibration.transmissivity.shape[-2:] != size
        or torch.as_tensor(calibration.black_level).min() < 0
        or _SINCE_VERSION_4.keys() & fields.keys()
    ):
        version = _VERSION
    header = json.dumps({"version": version, **fields, "response": vars(calibration.response)})
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, header=np.array(header), **planes)  # type: ignore[arg-type]


def read_calibration(path: PathLike) -> Calibration:
    """Read a camera's calibration.

    Args:
        path: a file from `write_calibration`, `csc-hdr calibrate` or `--save-calibration`.

    Returns:
        The calibration, whose `camera()` interprets frames.

    Raises:
        InputError: if the file is damaged, of another kind, or of a later version.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.calibration import Calibration
        >>> from csc_hdr.io import read_calibration, write_calibration
        >>> write_calibration("camera.npz", Calibration.of(CodedCamera()(torch.rand(1, 3, 8, 8))))
        >>> read_calibration("camera.npz").response.name
        'gamma:2.2'
    """
    with reading(path, "a calibration") as head:
        if not head.startswith(b"PK"):
            raise InputError("not a calibration; make one with `csc-hdr calibrate`")
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            fields = json.loads(str(archive["header"]))
            check_version(fields.pop("version", None), _VERSION, "a calibration")
            fields["response"] = Response.from_fields(fields["response"])
            fields |= {
                name: torch.from_numpy(archive[name]) for name in archive if name != "header"
            }
        fields |= {name: tuple(value) for name, value in fields.items() if isinstance(value, list)}
        calibration = Calibration(**fields)
        calibration.camera()  # checks every value
        return calibration
