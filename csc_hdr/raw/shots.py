"""A dual-ISO raw file as a capture, and the way back from radiance to a picture."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from csc_hdr.calibration.dual_iso import estimate_dual_iso
from csc_hdr.calibration.self_calibration import Correction
from csc_hdr.calibration.stuck_pixels import find_stuck
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.optics import as_psf
from csc_hdr.errors import InputError, blame
from csc_hdr.io.dng import write_linear_dng
from csc_hdr.io.files import PathLike, check_output
from csc_hdr.io.raw import RawFrame, read_raw_frame
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.raw.development import Development
from csc_hdr.tensors import check_image


@dataclass(frozen=True)
class RawShot:
    """What `read_raw` gives: a `capture` for any reconstructor, and its `sensor`."""

    capture: Capture
    sensor: DualISO
    development: Development
    tags: RawTags
    source: Path

    @classmethod
    def of(cls, frame: RawFrame, sensor: DualISO, psf: Tensor | float | None = None) -> "RawShot":
        mosaic = frame.mosaic
        capture = sensor.capture(mosaic.counts, mosaic.white, mosaic.bayer)
        capture = replace(capture, psf=as_psf(psf))
        stuck = find_stuck(capture)
        capture = Correction(stuck=stuck if len(stuck) else None).apply(capture)
        ceiling = tuple(sensor.ceiling(mosaic.white).tolist())
        development = replace(frame.development, ceiling=ceiling)
        return cls(capture, sensor, development, frame.tags, frame.source)

    def develop(self, radiance: Tensor, *, color_space: str = "srgb") -> Tensor:
        """The picture, from this shot's reconstruction: cropped, stretched and upright.

        `srgb` is linear, white-balanced and has neutral highlights; `camera` leaves colours alone.
        """
        if color_space not in ("srgb", "camera"):
            raise InputError(f"unknown colour space {color_space!r}; choose from srgb, camera")
        return self.development.apply(self._own_copy(radiance), colour=color_space == "srgb")

    def write_dng(self, path: PathLike, radiance: Tensor) -> None:
        """Write this shot's reconstruction as a linear DNG, in the camera's colours."""
        check_output(path, [self.source])
        radiance = self.development.mend_highlights(self._own_copy(radiance).cpu())
        write_linear_dng(path, radiance, self.development, self.tags)

    def _own_copy(self, radiance: Tensor) -> Tensor:
        check_image(radiance, "radiance")
        if radiance.shape != self.capture.scene_shape:
            raise InputError(
                f"this shot's radiance is {self.capture.scene_shape}, not {tuple(radiance.shape)}"
            )
        return radiance.detach().to(torch.float32, copy=True)


def read_raw(path: PathLike, *, psf: Tensor | float | None = None, **sensor: Any) -> RawShot:
    """Read a dual-ISO raw file, measure its sensor, and mark its stuck pixels.

    Args:
        psf: as for `CodedCamera`; by default none is assumed.
        sensor: any fields of `DualISO`, which are then not estimated.
    """
    if unknown := sorted(sensor.keys() - DualISO.__dataclass_fields__.keys()):
        raise InputError(f"a dual-ISO sensor has no {unknown[0]!r}")
    frame = read_raw_frame(path)
    with blame(path):
        return RawShot.of(frame, estimate_dual_iso(frame.mosaic, **sensor).sensor, psf)
