"""A frame as a calibrated capture, and the way back from its radiance to a picture."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.scope import Scope
from csc_hdr.camera.capture import Capture
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import check_image
from csc_hdr.io.files import PathLike, check_output, frame_name
from csc_hdr.io.formats.primaries import WIDE_GAMUTS
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.windows import Window
from csc_hdr.raw.development import Development
from csc_hdr.raw.dng_output import mosaic_for, write_dng
from csc_hdr.raw.dual_iso import DualISO
from csc_hdr.raw.white_balance import Light, balanced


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
    source: Path
    index: int | None  # in a file of several frames
    window: Window
    scope: Scope
    development: Development
    tags: RawTags = field(default_factory=RawTags)
    correction: Correction = field(default_factory=Correction)  # what self-calibration found
    sensor: DualISO | None = None
    light: Light | None = None  # that it is balanced for, if not as its file says

    @property
    def name(self) -> str:
        return frame_name(self.source, self.index)

    def under(self, light: Light) -> "RawShot":
        """Return the shot, balanced for a temperature in kelvin or by three gains."""
        return replace(self, development=balanced(self.development, self.tags, light), light=light)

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
        if color_space != "camera":
            self.development.warn_of_a_missing_matrix(self.source)
        return self.development.apply(self._own_copy(radiance), color_space)

    def write_dng(self, path: PathLike, radiance: Tensor, *, mosaic: bool = False) -> None:
        """Write a reconstruction as a DNG in the camera's colours: linear, or as a `mosaic`."""
        check_output(path, [self.source])
        radiance = self.development.corrected(self._own_copy(radiance).cpu())
        cfa = mosaic_for(self.capture.cfa) if mosaic else None
        write_dng(path, radiance, self.development, self.tags, cfa=cfa)

    def _own_copy(self, radiance: Tensor) -> Tensor:
        check_image(radiance, "radiance")
        if radiance.shape != self.capture.scene_shape:
            raise InputError(
                f"this shot's radiance is {self.capture.scene_shape}, not {tuple(radiance.shape)}"
            )
        return radiance.detach().to(torch.float32, copy=True)
