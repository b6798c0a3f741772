"""Calibration files: NumPy `.npz` archives, with no pickles."""

import json
from typing import Any

import numpy as np
import torch

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError, check_version
from csc_hdr.io.files import PathLike, reading, writing

_VERSION = 5


def fields_of(calibration: Calibration) -> dict[str, Any]:
    """Return the stated parts as tensors, or as what JSON holds, under their arguments' names."""
    fields = calibration.stated
    if "cfa" in fields:
        fields["bayer"] = cfa.argument if (cfa := fields.pop("cfa")) else "none"
    for name in ("dead", "white_balance", "color_matrix"):
        if getattr(calibration, name) is not None:
            fields[name] = getattr(calibration, name)
    return {
        name: vars(value) if isinstance(value, (Mask, Response)) else value
        for name, value in fields.items()
    }


def calibration_from(fields: dict[str, Any]) -> Calibration:
    """Make and check a calibration from what `fields_of` gave."""
    parts = dict(fields)
    if isinstance(parts.get("mask"), dict):
        parts["mask"] = Mask(**parts["mask"])
    if "response" in parts:
        parts["response"] = Response.from_fields(parts["response"])
    return Calibration(**parts)


def write_calibration(path: PathLike, calibration: Calibration) -> None:
    """Write a calibration atomically, with its stated parts.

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
    fields = fields_of(calibration)
    planes = {n: v.detach().cpu().numpy() for n, v in fields.items() if torch.is_tensor(v)}
    header = json.dumps(
        {"version": _VERSION} | {n: v for n, v in fields.items() if n not in planes}
    )
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, header=np.array(header), **planes)  # type: ignore[arg-type]


def read_calibration(path: PathLike) -> Calibration:
    """Read a camera's calibration.

    Args:
        path: a file from `write_calibration`, `csc-hdr calibrate` or `reconstruct_files`.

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
            check_version(version := fields.pop("version", None), _VERSION, "a calibration")
            fields |= {
                name: torch.from_numpy(archive[name]) for name in archive if name != "header"
            }
        if version < _VERSION:
            from csc_hdr.legacy.calibrations import upgraded_fields

            fields = upgraded_fields(fields)
        return calibration_from(fields)
