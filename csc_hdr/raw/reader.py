"""The one way from a file to a calibrated capture: for raw files, dumps and coded images."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import Diagnostic
from csc_hdr.calibration.sequences import Calibrator, kind_of_frame
from csc_hdr.calibration.statement import Statement, fixed_parts
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.masks import Mask
from csc_hdr.errors import InputError, InputWarning, blame
from csc_hdr.io.captures import CaptureFiles
from csc_hdr.io.dumps import DUMP_SUFFIXES, Dump
from csc_hdr.io.images import READ_FORMATS
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.io.windows import Selection, Window
from csc_hdr.lazy import OnDemand
from csc_hdr.raw.development import Development
from csc_hdr.raw.frames import RAW_SUFFIXES, read_raw_frame
from csc_hdr.raw.sensors import RawSensor, advice_for_raw_files, ceiling_of
from csc_hdr.tensors import plainly_on_cpu

Place = tuple[Path, int | None]  # a file, and which of its frames if it has several
_MOST_SAMPLES_KEPT = 2**24


class Stated(NamedTuple):
    """A frame as its file and the user describe it."""

    capture: Capture
    statement: Statement
    window: Window
    development: Development
    tags: RawTags


@dataclass(frozen=True)
class Shot:
    """A frame as it is, and what finishes its picture."""

    name: str
    capture: Capture
    correction: Correction
    diagnostics: tuple[Diagnostic, ...]  # those that no earlier frame has had
    causes: tuple[Diagnostic, ...]  # all that hold for it
    development: Development
    tags: RawTags = field(default_factory=RawTags)
    sensor: DualISO | None = None


class CaptureReader:
    """Opens files of one camera. Frames that are alike get one calibration.

    Args:
        camera: stated arguments of `CodedCamera`. A `mask` of "auto" is to be found.
        calibration: measured ones, which those override. With it, all is exact.
        dual_iso: stated fields of `DualISO`, for raw files.
        exact: change nothing but what nobody has stated at all, which is only a mask.
    """

    def __init__(
        self,
        camera: Mapping[str, Any],
        *,
        calibration: Calibration | None = None,
        dual_iso: Mapping[str, Any] | None = None,
        exact: bool = False,
        dump: Dump | None = None,
        selection: Selection | None = None,
    ) -> None:
        self.stated, self.exact = set(camera), exact or calibration is not None
        self.camera = {**(calibration.arguments(tiled=True) if calibration else {}), **camera}
        self.find_mask = isinstance(self.camera.get("mask"), str)
        if self.find_mask:
            del self.camera["mask"]
        measured = tuple(calibration.dead.shape[-2:]) if calibration else None
        self.selection = replace(selection or Selection(), calibrated_size=measured)
        self.files = CaptureFiles(dump, self.selection)
        self.sensor, self.calibrator = RawSensor(self.camera, dual_iso or {}), Calibrator()

    @property
    def suffixes(self) -> set[str]:
        return {*RAW_SUFFIXES, *READ_FORMATS, *(DUMP_SUFFIXES if self.files.dump else ())}

    def is_raw(self, path: Path) -> bool:
        """LibRaw reads more kinds than can be listed, so it gets whatever is nothing else."""
        suffix = path.suffix.lower()
        return suffix in RAW_SUFFIXES or (suffix not in READ_FORMATS and self.files.dump is None)

    def count_frames(self, path: Path) -> int:
        if not self.is_raw(path):
            with suppress(InputError):  # it is raised when the file's turn comes
                return self.files.count_frames(path)
        return 1

    def survey(self, places: Sequence[Place]) -> None:
        """Calibrate once for a sequence, since an estimate for each frame would flicker."""
        groups: dict[Hashable, tuple[Statement, list[Place]]] = {}
        with warnings.catch_warnings(action="ignore"):  # each frame speaks when its turn comes
            for place in places:
                with suppress(InputError):
                    capture, statement, *_ = self.as_stated(place)
                    if statement.is_exact:
                        return
                    kind = kind_of_frame(capture, statement)
                    groups.setdefault(kind, (statement, []))[1].append(place)
            for statement, members in groups.values():
                frames = OnDemand(lambda place: self.as_stated(place).capture, members)
                small = len(members) * frames[0].image.numel() < _MOST_SAMPLES_KEPT
                self.calibrator.survey(list(frames) if small else frames, statement)

    def open(self, place: Place, raw: bool = False) -> Shot:
        """With `raw`, the file goes to LibRaw whatever its name."""
        (path, index), raw = place, raw or self.is_raw(place[0])
        name, sensor = str(path) if index is None else f"{path}, frame {index}", None
        with blame(name), advice_for_raw_files() if raw else nullcontext(), plainly_on_cpu():
            stated = self._raw_file(path) if raw else self._image(place)
            capture, found, news = self.calibrator.calibrate(stated.capture, stated.statement)
            if raw:
                capture, sensor = self.sensor.finished(capture)
        news, causes = (
            tuple(one.in_file(stated.window.top, stated.window.left) for one in diagnostics)
            for diagnostics in (news, found.diagnostics)
        )
        development = replace(stated.development, ceiling=ceiling_of(capture))
        return Shot(name, capture, found, news, causes, development, stated.tags, sensor)

    def as_stated(self, place: Place) -> Stated:
        return self._raw_file(place[0]) if self.is_raw(place[0]) else self._image(place)

    def _raw_file(self, path: Path) -> Stated:
        frame = read_raw_frame(path)
        window = self.selection.window(frame.mosaic.counts, frame.source)
        own = replace(self.sensor, camera={**self.camera, **window.placed(self.camera)})
        capture, statement = own.nominal(frame.mosaic)
        self.sensor.last_phase = own.last_phase
        capture = self.selection.without_bad_pixels(capture, frame.development.opcodes.bad_pixels)
        development = frame.development.from_window(*window[:2], window[2:4])
        fixed = fixed_parts(self.stated, self.exact, statement.finds_levels)
        return Stated(
            window.of(capture), replace(statement, fixed=fixed), window, development, frame.tags
        )

    def _image(self, place: Place) -> Stated:
        camera = self.camera | ({"mask": Mask("interleaved", (1,))} if self.find_mask else {})
        opened = self.files.open(*place, camera, {"psf": None} if self.find_mask else {})
        if not opened.has_calibration and "mask" not in camera:
            message = "carries no calibration, so the default mask is assumed; see --mask"
            warnings.warn(f"{place[0]}: {message}", InputWarning, stacklevel=1)
        unstated = set() if opened.has_calibration else {"black_level", "sensor_range"} - {*camera}
        statement = Statement(
            fixed_parts(self.stated, self.exact or opened.has_calibration, self.find_mask),
            unknown=frozenset(unstated | ({"mask"} if self.find_mask else set())),
        )
        development = Development(opened.orientation)
        return Stated(opened.capture, statement, opened.window, development, RawTags())
