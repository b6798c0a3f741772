"""Opening what the user gave as a capture: a coded image, a sensor's dump or a raw file."""

import warnings
from argparse import Namespace
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from csc_hdr.calibration.doubts import NO_BLACK, Doubt
from csc_hdr.calibration.estimator import Brief
from csc_hdr.calibration.plausibility import Watchdog
from csc_hdr.calibration.self_calibration import PARTS, stated_parts
from csc_hdr.calibration.sequences import SharedCorrections, kind_of_frame
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.masks import Mask
from csc_hdr.cli.cameras import camera_arguments
from csc_hdr.cli.corrections import advice, describe, dual_iso_flags
from csc_hdr.errors import InputError, InputWarning, blame
from csc_hdr.io.captures import CaptureFiles
from csc_hdr.io.dumps import DUMP_SUFFIXES, Dump
from csc_hdr.io.images import READ_FORMATS
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.windows import Selection
from csc_hdr.lazy import OnDemand
from csc_hdr.raw.development import Development
from csc_hdr.raw.frames import RAW_SUFFIXES, read_raw_frame
from csc_hdr.raw.sensors import RawSensor, advice_for_raw_files, ceiling_of
from csc_hdr.raw.shots import NominalShot

Place = tuple[Path, int | None]  # a file, and which of its frames if it has several


@dataclass(frozen=True)
class Finishing:
    """All that an output needs of its source, besides the radiance."""

    development: Development
    tags: RawTags = field(default_factory=RawTags)


class _Nominal(NamedTuple):
    capture: Capture
    brief: Brief | None  # None if its calibration is taken as exact
    orientation: int = 1
    shot: NominalShot | None = None


def dump_of(args: Namespace) -> Dump | None:
    if args.raw_size:
        layout = (args.raw_packing, args.raw_byte_order, args.raw_stride)
        return Dump(tuple(args.raw_size), args.bits, *layout)
    if args.raw_packing or args.raw_byte_order or args.raw_stride:
        raise InputError("a dump with no header needs --raw-size WIDTH HEIGHT")
    return None


def is_raw(path: Path, dump: Dump | None) -> bool:
    """LibRaw reads more kinds than can be listed, so it gets whatever is nothing else."""
    suffix = path.suffix.lower()
    return suffix in RAW_SUFFIXES or (suffix not in READ_FORMATS and dump is None)


def suffixes_for(dump: Dump | None) -> set[str]:
    return {*RAW_SUFFIXES, *READ_FORMATS, *(DUMP_SUFFIXES if dump else ())}


class CaptureSource:
    """Reads captures under the command's flags, and keeps what it found out about them."""

    def __init__(self, args: Namespace) -> None:
        self.find_mask = (args.mask or "").lower() == "auto"
        if self.find_mask and (args.mask_block or args.mask_seed is not None):
            raise InputError("--mask auto takes neither --mask-block nor --mask-seed")
        flags = vars(args) | ({"mask": None} if self.find_mask else {})
        self.keep = stated_parts(camera_arguments(Namespace(**flags | {"calibration": None})))
        self.camera = camera_arguments(Namespace(**flags))
        self.is_exact = bool(args.no_self_calibration or args.calibration)
        if self.find_mask:
            self.camera.pop("mask", None)
        dual_iso: dict[str, Any] = {
            name.removeprefix("iso_"): tuple(value) if isinstance(value, list) else value
            for name, value in vars(args).items()
            if name.startswith("iso_") and value is not None
        }
        self.sensor = RawSensor(self.camera, dual_iso, self.keep)
        self.selection = Selection(args.crop and tuple(args.crop), args.bad_pixels)
        self.files = CaptureFiles(dump_of(args), self.selection)
        self.corrections, self.watchdog = SharedCorrections(), Watchdog()
        self.findings: dict[Hashable, str] = {}

    def count_frames(self, path: Path) -> int:
        if not is_raw(path, self.files.dump):
            with suppress(InputError):  # it is raised when the file's turn comes
                return self.files.count_frames(path)
        return 1

    def survey(self, places: Sequence[Place]) -> None:
        """Calibrate once for a sequence, since an estimate for each frame would flicker."""
        groups: dict[Hashable, tuple[Brief, list[Place]]] = {}
        with warnings.catch_warnings(action="ignore"):  # each frame speaks when its turn comes
            for place in places:
                with suppress(InputError):
                    capture, brief, *_ = self._nominal(place)
                    if brief is None:
                        return
                    groups.setdefault(kind_of_frame(capture, brief), (brief, []))[1].append(place)
            for brief, members in groups.values():
                frames = OnDemand(lambda place: self._nominal(place).capture, members)
                small = len(members) * frames[0].image.numel() < 2**24
                self.corrections.survey(list(frames) if small else frames, brief)

    def open(self, place: Place) -> tuple[Capture, Finishing]:
        """The capture, checked against its calibration, and what finishes its picture."""
        path, index = place
        name = str(path) if index is None else f"{path}, frame {index}"
        with blame(name), self._advising(path):
            capture, brief, orientation, nominal = self._nominal(place)
            found = None
            if brief is None:
                doubts = list(filter(None, [self.watchdog.complaint(capture)]))
            else:
                capture, found, doubts = self.corrections.correct(capture, brief)
                if found.lacks_black and NO_BLACK not in self.findings:
                    self.findings[NO_BLACK], doubts = "", [*doubts, NO_BLACK]
            _warn(name, doubts)
            shot = nominal and nominal.finished(capture)
        if found and (change := describe(found, capture, self.camera.get("mask", Mask()))):
            self.findings.setdefault(change.split(";")[0], f"self-calibration: {change}")
        if not shot:
            return capture, Finishing(Development(orientation, ceiling=ceiling_of(capture)))
        if found and shot.sensor and (found.by_gain or self.sensor.dual_iso):
            self.findings.setdefault(shot.sensor.ratio, f"dual ISO: {dual_iso_flags(shot.sensor)}")
        return shot.capture, Finishing(shot.development, shot.tags)

    def finishing_of(self, place: Place) -> Finishing:
        """As far as the file and the flags give it."""
        with warnings.catch_warnings(action="ignore"), blame(place[0]):
            capture, _, orientation, shot = self._nominal(place)
        if shot:
            return Finishing(shot.development, shot.tags)
        ceiling = ceiling_of(self.open(place)[0] if self.find_mask else capture)
        return Finishing(Development(orientation, ceiling=ceiling))

    @contextmanager
    def _advising(self, path: Path) -> Iterator[None]:
        with advice_for_raw_files() if is_raw(path, self.files.dump) else nullcontext():
            yield

    def _nominal(self, place: Place) -> _Nominal:
        path, index = place
        if is_raw(path, self.files.dump):
            shot = NominalShot.of(read_raw_frame(path), self.sensor, self.selection)
            exact = self.is_exact and "mask" in self.camera
            return _Nominal(shot.capture, None if exact else shot.brief, shot=shot)
        stated = self.camera | ({"mask": Mask("interleaved", (1,))} if self.find_mask else {})
        opened = self.files.open(path, index, stated, {"psf": None} if self.find_mask else {})
        if not opened.has_calibration and "mask" not in stated:
            message = f"{path}: carries no calibration, so the default mask is assumed; see --mask"
            warnings.warn(message, InputWarning, stacklevel=1)
        brief: Brief | None = Brief(frozenset(self.keep), find_mask=self.find_mask)
        if brief and (self.is_exact or opened.has_calibration):
            brief = replace(brief, keep=frozenset(PARTS) - {"mask"}) if self.find_mask else None
        return _Nominal(opened.capture, brief, opened.orientation)


def _warn(name: str, doubts: Sequence[Doubt]) -> None:
    for doubt in doubts:
        warnings.warn(f"{name}: {advice(doubt)}", InputWarning, stacklevel=1)
