"""Coded images under the command's flags. Those without a calibration calibrate themselves."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from csc_hdr.calibration.self_calibration import PARTS, Correction, find_correction
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask
from csc_hdr.cli.cameras import camera_arguments
from csc_hdr.cli.corrections import describe
from csc_hdr.errors import InputError, InputWarning
from csc_hdr.io.captures import CaptureFile, open_capture

_KEPT_IF_STATED = ("black_level", "white_level", "noise", "psf", "response")


class CodedImages:
    """Frames of one size and depth share one correction, since one for each would flicker."""

    def __init__(self, args: Namespace) -> None:
        self.find_mask = (args.mask or "").lower() == "auto"
        if self.find_mask and (args.mask_block or args.mask_seed is not None):
            raise InputError("--mask auto takes neither --mask-block nor --mask-seed")
        flags = Namespace(**vars(args) | {"mask": "rows:1"}) if self.find_mask else args
        self.camera = camera_arguments(flags)
        self.wanted = not (args.no_self_calibration or args.calibration)
        self.stated = [part for part in _KEPT_IF_STATED if getattr(args, part) is not None]
        self.corrections: dict[tuple[Any, ...], Correction] = {}
        self.changes: list[str] = []

    def calibrate_once(self, paths: Sequence[Path]) -> None:
        groups: dict[tuple[Any, ...], list[Path]] = {}
        with warnings.catch_warnings(action="ignore"):  # each frame speaks when its turn comes
            for path in paths if self.wanted or self.find_mask else ():
                with suppress(InputError):
                    if kind := self._kind(open_capture(path, self.camera)):
                        groups.setdefault(kind, []).append(path)
        for kind, members in groups.items():
            with suppress(InputError):
                self._calibrate(kind, _Frames(members, self.camera), members[0])

    def open(self, path: Path) -> tuple[Capture, int, bool]:
        """The capture, its orientation, and whether its calibration has been checked."""
        opened = open_capture(path, self.camera)
        if not opened.has_calibration and "mask" not in self.camera:
            message = f"{path}: carries no calibration, so the default mask is assumed; see --mask"
            warnings.warn(message, InputWarning, stacklevel=1)
        kind = self._kind(opened)
        if kind is None:
            return opened.capture, opened.orientation, False
        if kind not in self.corrections:
            self._calibrate(kind, [opened.capture], path)
        return self.corrections[kind].apply(opened.capture), opened.orientation, True

    def _kind(self, opened: CaptureFile) -> tuple[Any, ...] | None:
        """What frames must share to share a correction; None if this one gets none."""
        wholly = self.wanted and not opened.has_calibration
        return (
            (wholly, opened.capture.shape, opened.capture.bits)
            if wholly or self.find_mask
            else None
        )

    def _calibrate(self, kind: tuple[Any, ...], frames: Sequence[Capture], name: Path) -> None:
        keep = self.stated if kind[0] else set(PARTS) - {"mask"}
        found = self.corrections[kind] = find_correction(frames, keep, self.find_mask)
        for doubt in found.doubts:
            warnings.warn(f"{name}: {doubt}", InputWarning, stacklevel=1)
        corrected = found.apply_levels(frames[0])
        if change := describe(found, corrected, self.camera.get("mask", Mask())):
            self.changes.append(change)


class _Frames(Sequence[Capture]):
    """Read on demand, since several large frames would not fit in memory together."""

    def __init__(self, paths: list[Path], camera: dict[str, Any]) -> None:
        self.paths, self.camera = paths, camera

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: Any) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return open_capture(self.paths[index], self.camera).capture
