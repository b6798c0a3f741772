"""Opening what the user gave as a capture: a coded image, or a dual-ISO raw file."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.cli.coded_images import CodedImages
from csc_hdr.errors import InputError, blame
from csc_hdr.io.images import FORMATS
from csc_hdr.io.raw import RAW_SUFFIXES, read_raw_frame
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.raw.clips import SharedSensors
from csc_hdr.raw.development import Development

CAPTURE_SUFFIXES = RAW_SUFFIXES | set(FORMATS)


def is_raw(path: Path) -> bool:
    """LibRaw reads more kinds than can be listed, so it gets whatever is no ordinary image."""
    return path.suffix.lower() not in FORMATS


@dataclass(frozen=True)
class Finishing:
    """All that an output needs of its source, besides the radiance."""

    development: Development
    tags: RawTags = field(default_factory=RawTags)


class CaptureSource:
    """Reads captures under the command's flags, and keeps what it found out about them."""

    def __init__(self, args: Namespace) -> None:
        self.images = CodedImages(args)
        stated: dict[str, Any] = {
            name.removeprefix("iso_"): tuple(value) if isinstance(value, list) else value
            for name, value in vars(args).items()
            if name.startswith("iso_")
        }
        self.sensors = SharedSensors(stated)
        self.used_sensors: dict[tuple[float, ...], DualISO] = {}

    def survey(self, paths: Sequence[Path]) -> None:
        """Calibrate once for a sequence, since an estimate for each frame would flicker."""
        self.images.calibrate_once([path for path in paths if not is_raw(path)])
        self.sensors.survey([path for path in paths if is_raw(path)])

    def open(self, path: Path) -> tuple[Capture, Finishing, bool]:
        """The capture, what finishes its picture, and whether its calibration has been checked."""
        with blame(path):
            if is_raw(path):
                return *self._open_raw(path), True
            capture, orientation, checked = self.images.open(path)
            return capture, Finishing(Development(orientation)), checked

    def findings(self) -> list[str]:
        lines = [f"self-calibration: {change}" for change in self.images.changes]
        return lines + [f"dual ISO: {as_flags(sensor)}" for sensor in self.used_sensors.values()]

    def _open_raw(self, path: Path) -> tuple[Capture, Finishing]:
        from csc_hdr.raw.shots import RawShot

        frame = read_raw_frame(path)
        if set(self.images.camera) - {"psf"}:
            raise InputError(
                "of the camera flags, a raw file takes only --psf; see the --iso flags"
            )
        sensor = self.sensors.sensor_of(path, frame.mosaic)
        self.used_sensors.setdefault((sensor.ratio, *sensor.read_noise), sensor)
        shot = RawShot.of(frame, sensor, self.images.camera.get("psf"))
        return shot.capture, Finishing(shot.development, shot.tags)


def as_flags(sensor: DualISO) -> str:
    """The flags that would reproduce an estimate."""

    def text(levels: Any) -> str:
        return ",".join(f"{round(number, 4):g}" for number in np.ravel(levels).tolist())

    flags = []
    for name, value in vars(sensor).items():
        words = (
            " ".join(map(text, value))
            if name in ("white", "shot_noise", "read_noise")
            else text(value)
        )
        # Only so does a parser take a list that starts with a minus for a value.
        joint = "=" if words.startswith("-") and "," in words else " "
        flags.append(f"--iso-{name.replace('_', '-')}{joint}{words}")
    return " ".join(flags)
