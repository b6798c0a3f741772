"""Opening what the user gave as a capture: a coded image, or a dual-ISO raw file."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from csc_hdr.calibration.dual_iso import estimate_dual_iso, typical
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.optics import as_psf
from csc_hdr.cli.coded_images import CodedImages
from csc_hdr.errors import InputError, blame
from csc_hdr.io.images import FORMATS
from csc_hdr.io.raw import RAW_SUFFIXES, RawFrame, read_raw
from csc_hdr.raw.development import Development

CAPTURE_SUFFIXES = RAW_SUFFIXES | set(FORMATS)


def is_raw(path: Path) -> bool:
    """LibRaw reads more kinds than can be listed, so it gets whatever is no ordinary image."""
    return path.suffix.lower() not in FORMATS


class CaptureSource:
    """Reads captures under the command's flags. Raw frames share one estimate of their sensor."""

    def __init__(self, args: Namespace) -> None:
        self.images = CodedImages(args)
        self.camera, self.checked = self.images.camera, False
        flags = {
            name.removeprefix("iso_"): value
            for name, value in vars(args).items()
            if name.startswith("iso_")
        }
        self.stated: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in flags.items()
        }
        self.dual_iso: DualISO | None = None

    def estimate_once(self, paths: Sequence[Path]) -> None:
        """Settle on one sensor for a sequence, since an estimate per frame would flicker."""
        self.images.calibrate_once([path for path in paths if not is_raw(path)])
        estimates = []
        for path in filter(is_raw, paths):
            with suppress(InputError):  # reported when that frame's turn comes
                estimates.append(self._estimate(read_raw(path)))
        self.dual_iso = typical(estimates) if estimates else None

    def open(self, path: Path) -> tuple[Capture, Development]:
        with blame(path):
            return self._open_raw(path) if is_raw(path) else self._open_image(path)

    def _open_image(self, path: Path) -> tuple[Capture, Development]:
        capture, orientation, self.checked = self.images.open(path)
        return capture, Development(orientation)

    def _open_raw(self, path: Path) -> tuple[Capture, Development]:
        frame = read_raw(path)
        if set(self.camera) - {"psf"}:
            raise InputError(
                "of the camera flags, a raw file takes only --psf; see the --iso flags"
            )
        self.dual_iso = self.dual_iso or self._estimate(frame)
        # The bright rows may start elsewhere in each frame; the gains stay.
        sensor = self._estimate(frame, **vars(self.dual_iso) | {"phase": self.stated.get("phase")})
        capture = sensor.capture(frame.counts, frame.black, frame.white, frame.bayer)
        development = replace(frame.development, ceiling=float(capture.sensor_range[0, 1]))
        return replace(capture, psf=as_psf(self.camera.get("psf"))), development

    def _estimate(self, frame: RawFrame, **known: Any) -> DualISO:
        return estimate_dual_iso(frame.counts, frame.black, frame.white, **self.stated | known)


def as_flags(sensor: DualISO) -> str:
    """The flags that would reproduce an estimate."""
    flags = []
    for name, value in vars(sensor).items():
        numbers = value if isinstance(value, tuple) else (value,)
        flags += [
            f"--iso-{name.replace('_', '-')}",
            *(f"{round(number, 4):g}" for number in numbers),
        ]
    return " ".join(flags)
