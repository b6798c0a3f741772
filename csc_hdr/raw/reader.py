"""The one way from a file to a calibrated capture: for raw files, dumps and coded images."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import Diagnostic
from csc_hdr.calibration.sequences import Calibrator, kind_of_frame
from csc_hdr.calibration.statement import Statement, fixed_parts
from csc_hdr.camera.calibration import COLOURS, Calibration, check_colours
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.dual_iso import DualISO
from csc_hdr.camera.masks import Mask
from csc_hdr.core.errors import InputError, InputWarning, blame
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import plainly_on_cpu
from csc_hdr.io.captures import CaptureFiles
from csc_hdr.io.dumps import DUMP_SUFFIXES, Dump
from csc_hdr.io.images import READ_FORMATS
from csc_hdr.io.mlv import MLV_SUFFIX, Clip
from csc_hdr.io.raw_tags import PROFILE, USER_CROP, RawTags
from csc_hdr.io.windows import Selection, Window
from csc_hdr.raw.clips import frame_of
from csc_hdr.raw.dark_frames import DarkFrame
from csc_hdr.raw.development import Development
from csc_hdr.raw.frames import RAW_SUFFIXES, RawFrame, read_raw_frame
from csc_hdr.raw.sensors import OrdinaryShot, RawSensor, advice_for_raw_files, ceiling_of

Place = tuple[Path, int | None]  # a file, and which of its frames if it has several
_MOST_SAMPLES_KEPT = 2**24
_NO_MASK = Mask("interleaved", (1,))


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
    is_ordinary: bool = False  # a raw file in which no pattern was found


class CaptureReader:
    """Opens files of one camera. Frames that are alike get one calibration.

    Args:
        camera: stated arguments of `CodedCamera`. A `mask` of "auto" is to be found.
        calibration: measured ones, which those override. With it, all is exact.
        dual_iso: stated fields of `DualISO`, for raw files.
        exact: change nothing but what nobody has stated at all, which is only a mask.
        darks: files of dark frames, to subtract.
        colours: a stated `white_balance` and `color_matrix`.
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
        darks: Sequence[Path] = (),
        colours: Mapping[str, Any] | None = None,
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
        self.colours = {name: getattr(calibration, name, None) for name in COLOURS}
        for name, values in (colours or {}).items():
            if values is not None:
                self.colours[name] = tuple(np.ravel(values).astype(float).tolist())
        check_colours(**self.colours)
        self.darks, self._dark_frames = darks, dict[int, DarkFrame]()
        self.takes_ordinary_shots = False  # if not, a raw file with no pattern is refused
        self._clips: dict[Path, Clip] = {}
        self._ordinary_files: set[Path] = set()

    @property
    def suffixes(self) -> set[str]:
        return {
            *RAW_SUFFIXES,
            MLV_SUFFIX,
            *READ_FORMATS,
            *(DUMP_SUFFIXES if self.files.dump else ()),
        }

    def is_raw(self, path: Path) -> bool:
        """Return whether a file goes to LibRaw, which gets whatever is of no other known kind."""
        suffix = path.suffix.lower()
        is_other = suffix not in READ_FORMATS and self.files.dump is None
        return suffix in RAW_SUFFIXES or suffix == MLV_SUFFIX or is_other

    def clip_at(self, path: Path) -> Clip | None:
        if path.suffix.lower() == MLV_SUFFIX and path not in self._clips:
            self._clips[path] = Clip(path)
        return self._clips.get(path)

    def count_frames(self, path: Path) -> int:
        with suppress(InputError):  # it is raised when the file's turn comes
            if clip := self.clip_at(path):
                return len(clip.numbers)
            if not self.is_raw(path):
                return self.files.count_frames(path)
        return 1

    def places_in(self, paths: Iterable[Path]) -> Iterator[Place]:
        for path in paths:
            count = self.count_frames(path)
            yield from ((path, index if count > 1 else None) for index in range(count))

    def survey(self, places: Sequence[Place]) -> None:
        """Crop and calibrate a sequence once, since an estimate for each frame would flicker."""
        groups: dict[Hashable, tuple[Statement, list[Place]]] = {}
        with warnings.catch_warnings(action="ignore"):  # each frame warns when its turn comes
            self.selection.survey(self._pixels_at(places))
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

    def _pixels_at(self, places: Sequence[Place]) -> Iterator[np.ndarray]:
        for place in places:
            with suppress(InputError):
                is_raw = self.is_raw(place[0])
                yield (
                    self._frame(place).mosaic.counts if is_raw else self.files.raster(*place).pixels
                )

    def open(self, place: Place, raw: bool = False) -> Shot:
        """Read and calibrate a frame. With `raw`, the file goes to LibRaw whatever its name."""
        return self._open(place, raw or self.is_raw(place[0]), self.calibrator)

    def peek(self, place: Place) -> Shot:
        """Open a frame ahead of its turn, without its warnings and without remembering it."""
        with warnings.catch_warnings(action="ignore"):
            return self._open(place, self.is_raw(place[0]), self.calibrator.copy())

    def _open(self, place: Place, raw: bool, calibrator: Calibrator) -> Shot:
        (path, index), sensor = place, None
        name = str(path) if index is None else f"{path}, frame {index}"
        with blame(name), plainly_on_cpu():
            try:
                with advice_for_raw_files() if raw else nullcontext():
                    stated = self.as_stated(place, raw)
                    capture, found, news = calibrator.calibrate(stated.capture, stated.statement)
            except OrdinaryShot:
                if not self.takes_ordinary_shots or self.find_mask or self.sensor.dual_iso:
                    raise
                self._ordinary_files.add(path)
                stated = self.as_stated(place, raw)
                capture, found, news = calibrator.calibrate(stated.capture, stated.statement)
            if raw:
                capture, sensor = self.sensor.finished(capture)
        news, causes = (
            tuple(one.in_file(stated.window.top, stated.window.left) for one in diagnostics)
            for diagnostics in (news, found.diagnostics)
        )
        development = replace(stated.development, ceiling=ceiling_of(capture))
        is_ordinary = path in self._ordinary_files
        return Shot(
            name, capture, found, news, causes, development, stated.tags, sensor, is_ordinary
        )

    def as_stated(self, place: Place, raw: bool = False) -> Stated:
        stated = self._raw_file(place) if raw or self.is_raw(place[0]) else self._image(place)
        if any(self.colours.values()) and stated.capture.scene_shape[1] != 3:
            raise InputError("is grey, and has no white balance or colour matrix; see --bayer")
        tags, development = stated.tags, stated.development.with_colours(**self.colours)
        # Our DNG must not pass on what no longer holds.
        void = {*(PROFILE if self.colours["color_matrix"] else ())}
        void |= {USER_CROP} if stated.window[2:4] != stated.window.whole else set()
        tags = replace(
            tags, main={code: tag for code, tag in tags.main.items() if code not in void}
        )
        capture = self._less_dark(stated, place[0]) if self.darks else stated.capture
        return stated._replace(capture=capture, development=development, tags=tags)

    def _less_dark(self, stated: Stated, path: Path) -> Capture:
        capture, statement, window = stated[:3]
        if capture.bits not in self._dark_frames:
            camera = {name: getattr(capture, name) for name in ("bits", "response", "bayer")}
            plain = Selection(finds_padding=False)
            reader = CaptureReader(
                camera | {"mask": _NO_MASK}, dump=self.files.dump, selection=plain
            )
            frames = (reader.as_stated(place).capture for place in reader.places_in(self.darks))
            self._dark_frames[capture.bits] = DarkFrame.of(frames)
        dark = self._dark_frames[capture.bits]
        if dark.mean.shape[1:] != (capture.shape[1], *window.whole):
            raise InputError(f"differs in size or channels from the dark frame {self.darks[0]}")
        dark = dark if window[2:4] == window.whole else dark.window(*window.slices)
        if (strength := dark.strength_in(capture)) is not None and not 0.6 < strength < 1.6:
            message = (
                f"{path}: its warm pixels are {strength:.2f} times those of the dark frame; take "
                "that at the same exposure time, gain and temperature"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        black = dark.black if statement.raw else capture.at_samples(capture.black)
        if "black_level" in statement.unknown - statement.fixed:
            black = dark.mean[..., ::3, ::3].median()  # self-calibration will find it
        return dark.subtracted_from(capture, black)

    def _frame(self, place: Place) -> RawFrame:
        clip = self.clip_at(place[0])
        return frame_of(clip, place[1] or 0) if clip else read_raw_frame(place[0])

    def _raw_file(self, place: Place) -> Stated:
        frame = self._frame(place)
        unmasked = {"mask": _NO_MASK} if place[0] in self._ordinary_files else {}
        window = self.selection.window(frame.mosaic.counts, frame.source)
        own = replace(self.sensor, camera={**self.camera, **window.placed(self.camera), **unmasked})
        capture, statement = own.nominal(frame.mosaic)
        self.sensor.last_phase = own.last_phase
        capture = self.selection.without_bad_pixels(capture, frame.development.opcodes.bad_pixels)
        development = frame.development.from_window(*window[:2], window[2:4])
        fixed = fixed_parts(self.stated, self.exact, statement.finds_levels)
        return Stated(
            window.of(capture), replace(statement, fixed=fixed), window, development, frame.tags
        )

    def _image(self, place: Place) -> Stated:
        camera = self.camera | ({"mask": _NO_MASK} if self.find_mask else {})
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
