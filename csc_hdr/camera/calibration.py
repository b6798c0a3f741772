"""What is known of one camera."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import LEVELS, CodedCamera
from csc_hdr.camera.response import Response


@dataclass(frozen=True)
class Calibration:
    """A measured camera. Levels are fractions of full scale, after undoing the response.

    Flat fields say nothing of the `psf` and the `sensor_range`, which are then None. A level
    is a tensor where it differs between rows or colours, as in dual ISO.
    """

    transmissivity: Tensor  # (C, H, W), vignetting included; zero at dead pixels
    dead: Tensor  # (C, H, W), boolean
    black_level: Tensor | float
    shot_noise: Tensor | float
    read_noise: Tensor | float
    response: Response
    bits: int
    bayer: str | None = None
    white_level: Tensor | float = 1.0
    psf: Tensor | None = None
    sensor_range: tuple[float, float] | None = None
    coded_by: str = "attenuation"

    @classmethod
    def of(cls, capture: Capture) -> "Calibration":
        """That of a capture's first image, as from `self_calibrate`."""
        capture = capture[0].detach().cpu()
        levels = (getattr(capture, field) for field in LEVELS.values())
        black, shot, read, white = (
            level.max().item() if level.min() == level.max() else level[0].float()
            for level in levels
        )
        mask, (lo, hi) = capture.mask[0].float(), capture.sensor_range[0].tolist()
        settings = (capture.response, capture.bits, capture.bayer, white, capture.psf[0].float())
        return cls(mask, mask == 0, black, shot, read, *settings, (lo, hi), capture.coded_by)

    def camera(self, **overrides: Any) -> CodedCamera:
        """The camera itself. Its `interpret` turns a frame into a capture."""
        return CodedCamera(**self.arguments() | overrides)

    def arguments(self) -> dict[str, Any]:
        """As `CodedCamera` and `read_capture` take them."""
        known = {name: value for name, value in vars(self).items() if name != "dead"}
        known = {
            name: value for name, value in known.items() if value is not None or name == "bayer"
        }
        known["mask"] = known.pop("transmissivity")
        return known if self.sensor_range else known | {"dynamic_range": 1e9}  # black is no light
