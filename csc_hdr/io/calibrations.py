"""Calibration files: NumPy `.npz` archives, with no pickles."""

import json

import numpy as np
import torch

from csc_hdr.calibration.flat_field import Calibration
from csc_hdr.camera.masks import check_transmissivity
from csc_hdr.camera.response import Response
from csc_hdr.errors import InputError, check_version
from csc_hdr.io.files import PathLike, reading, writing

_VERSION = 1


def write_calibration(path: PathLike, calibration: Calibration) -> None:
    fields = {
        name: value for name, value in vars(calibration).items() if not torch.is_tensor(value)
    }
    header = json.dumps({"version": _VERSION, **fields, "response": vars(calibration.response)})
    with writing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(
            file,
            header=np.array(header),
            transmissivity=calibration.transmissivity.numpy(),
            dead=calibration.dead.numpy(),
        )


def read_calibration(path: PathLike) -> Calibration:
    with reading(path, "a calibration") as head:
        if not head.startswith(b"PK"):
            raise InputError("not a calibration; make one with `csc-hdr calibrate`")
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            fields = json.loads(str(archive["header"]))
            check_version(fields.pop("version", None), _VERSION, "a calibration")
            fields["response"] = Response.from_fields(fields["response"])
            planes = {name: torch.from_numpy(archive[name]) for name in ("transmissivity", "dead")}
        check_transmissivity(planes["transmissivity"])
        return Calibration(planes["transmissivity"], planes["dead"], **fields)
