"""The one way from a file to a calibrated capture: for raw files, dumps and coded images."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.calibration.exposure.tiles import NoPattern, TooLittleShown
from csc_hdr.calibration.first_guesses import with_first_guesses
from csc_hdr.calibration.scope import DEFECTS, PARTS, Scope, parts_named
from csc_hdr.calibration.sequences import Calibrator, kind_of_frame
from csc_hdr.camera.calibration import NO_MASK, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.row_pairs import row_pair_phase
from csc_hdr.core.errors import InputError, InputWarning, blame
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import plainly_on_cpu
from csc_hdr.io.captures import CaptureFiles, Place
from csc_hdr.io.dumps import DUMP_SUFFIXES, Dump
from csc_hdr.io.files import RAW_SUFFIXES, frame_name
from csc_hdr.io.images import READ_FORMATS
from csc_hdr.io.mlv import MLV_SUFFIX, Clip
from csc_hdr.io.raw_tags import PROFILE, USER_CROP
from csc_hdr.io.windows import Selection
from csc_hdr.raw.clips import frame_of
from csc_hdr.raw.damage import check_intact
from csc_hdr.raw.dark_frames import DarkFrame
from csc_hdr.raw.development import Development
from csc_hdr.raw.dual_iso import as_dual_iso, stated_as_dual_iso
from csc_hdr.raw.frames import RawFrame, read_raw_frame
from csc_hdr.raw.nominal import ceiling_of, in_units_of_white, nominal_capture
from csc_hdr.raw.shots import RawShot

_SURVEYED, _MOST_SAMPLES_KEPT = 5, 2**24
_AS_DUAL_ISO = "to read it as dual ISO all the same, give `iso_phase` and `iso_ratio`"


@dataclass(frozen=True)
class Reading:
    """What the user says of some files.

    Attributes:
        stated: kept, except that a mask is only nominal.
        stored: a measured calibration, which is kept whole but for what is `stated`.
        finds_mask: the mask must be found, whatever a file says of it.
        dual_iso: stated fields of `DualISO`, for raw files.
        exact: change nothing, but find a mask that is unknown.
        darks: files of dark frames, to subtract.
        all_are_raw: every file goes to LibRaw, whatever its name.
        doubts_files: a calibration that a file carries is only nominal.
    """

    stated: Calibration = field(default_factory=Calibration)
    stored: Calibration | None = None
    finds_mask: bool = False
    dual_iso: Mapping[str, Any] = field(default_factory=dict)
    exact: bool = False
    dump: Dump | None = None
    selection: Selection = field(default_factory=Selection)
    darks: Sequence[Path] = ()
    all_are_raw: bool = False
    doubts_files: bool = False

    def __post_init__(self) -> None:
        if self.dual_iso and self.sensor.states("mask"):
            raise InputError("give either a mask or the levels of dual ISO, not both")

    @property
    def sensor(self) -> Calibration:
        """All that the user says of the sensor."""
        sensor = self.stated if self.stored is None else self.stored | self.stated
        if self.finds_mask:
            return sensor.holding(mask=NO_MASK, dead=None).doubting(["mask"])
        return sensor

    def fixed(self, embedded: Calibration | None = None) -> frozenset[str]:
        """Return the parts that self-calibration must keep, in a file with this calibration."""
        fixed = parts_named([*self.stated.stated]) - {"mask"}
        for measured in (self.stored, None if self.doubts_files else embedded):
            if measured is not None:
                fixed |= parts_named([*measured.stated]) | DEFECTS
        return fixed | {*PARTS} if self.exact else fixed


class CaptureReader:
    """Opens files of one camera. After a `survey`, frames that are alike get one calibration."""

    def __init__(self, reading: Reading) -> None:
        self.reading, self._sensor = reading, reading.sensor
        dead = None if reading.stored is None else reading.stored.dead
        measured = None if dead is None else tuple(dead.shape[-2:])
        self.selection = replace(reading.selection, calibrated_size=measured, margins={})
        self.files, self.calibrator = CaptureFiles(reading.dump, self.selection), Calibrator()
        self._dark_frames: dict[int, DarkFrame] = {}
        self._clips: dict[Path, Clip] = {}
        self._phase: int | None = None  # of dual ISO, in the surveyed frames

    def afresh(self) -> "CaptureReader":
        """Make a reader for another sequence, which shares the files that this one has opened."""
        other = CaptureReader(self.reading)
        other._dark_frames, other._clips = self._dark_frames, self._clips
        other.files.layouts = self.files.layouts
        return other

    @property
    def suffixes(self) -> set[str]:
        dumps = DUMP_SUFFIXES if self.files.dump else ()
        return {*RAW_SUFFIXES, MLV_SUFFIX, *READ_FORMATS, *dumps}

    def is_raw(self, path: Path) -> bool:
        """Return whether a file goes to LibRaw, which gets whatever is of no other known kind."""
        suffix = path.suffix.lower()
        is_other = suffix not in READ_FORMATS and self.files.dump is None
        return self.reading.all_are_raw or suffix in (*RAW_SUFFIXES, MLV_SUFFIX) or is_other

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
        groups: dict[Hashable, tuple[Scope, list[Place]]] = {}
        some = spread(places, _SURVEYED)
        with warnings.catch_warnings(action="ignore"):  # each frame warns when its turn comes
            self.selection.survey(self._pixels_at(some))
            pooled = some if self._sensor.states("bits") else places
            self.files.survey_depth(place for place in pooled if not self.is_raw(place[0]))
            for place in some:
                with suppress(InputError):
                    shot = self.as_stated(place)
                    kind = kind_of_frame(shot.capture, shot.scope)
                    groups.setdefault(kind, (shot.scope, []))[1].append(place)
                    if self.reading.dual_iso:
                        self._phase = row_pair_phase(shot.capture.mask[0, 0])
            for scope, members in groups.values():
                frames = OnDemand(lambda place: self.as_stated(place).capture, members)
                small = len(members) * frames[0].image.numel() < _MOST_SAMPLES_KEPT
                self.calibrator.survey(list(frames) if small else frames, scope)

    def _pixels_at(self, places: Sequence[Place]) -> Iterator[np.ndarray]:
        for place in places:
            with suppress(InputError):
                if self.is_raw(place[0]):
                    yield self._frame(place).mosaic.counts
                else:
                    yield self.files.raster(*place).pixels

    def open(self, place: Place) -> RawShot:
        """Read and calibrate a frame. Its correction says whether that calibration is at fault."""
        is_raw = self.is_raw(place[0])
        with blame(frame_name(*place)), plainly_on_cpu():
            try:
                shot = self.as_stated(place)
                capture, found = self.calibrator.calibrate(shot.capture, shot.scope)
            except (NoPattern, TooLittleShown) as error:
                raise type(error)(f"{error}; {_AS_DUAL_ISO}" if is_raw else str(error)) from None
            if place[1] is not None and not (is_raw or found.fails):
                check_intact(capture)
            if is_raw:
                if not self._sensor.states("sensor_range"):
                    capture = in_units_of_white(capture)
                capture, sensor = as_dual_iso(capture, self.reading.dual_iso)
                shot = replace(shot, sensor=sensor)
        diagnostics = tuple(one.in_file(*shot.window[:2]) for one in found.diagnostics)
        return replace(
            shot,
            capture=capture,
            correction=replace(found, diagnostics=diagnostics),
            development=replace(shot.development, ceiling=ceiling_of(capture)),
        )

    def rivals(self, shot: RawShot) -> Iterator[RawShot]:
        """Open a frame again, under each other calibration that the user has not ruled out."""
        reading, sensor = replace(self.reading, doubts_files=True), self._sensor
        if reading.exact:
            return
        readings, is_explained = [reading], shot.correction.is_explained
        if is_explained and not sensor.states("coded_by"):
            other = "attenuation" if shot.capture.coded_by == "time" else "time"
            readings.append(replace(reading, stated=reading.stated.with_(coded_by=other)))
        if is_explained and not sensor.states("psf") and shot.capture.psf.numel() > 1:
            readings.append(replace(reading, stated=reading.stated | Calibration(psf=0)))
        if not (sensor.states("mask") or shot.scope.finds_levels):
            readings.append(replace(reading, finds_mask=True))
        for own in readings:
            reader = CaptureReader(own)
            reader.files, reader.selection = self.files, self.selection
            reader._dark_frames, reader._clips = self._dark_frames, self._clips
            try:
                rival = reader.open((shot.source, shot.index))
            except InputError:
                continue
            if rival.capture.coded_by == "time" and not sensor.states("coded_by"):
                rival = replace(rival, correction=replace(rival.correction, coded_by="time"))
            if not rival.correction.fails:
                yield rival

    def as_stated(self, place: Place) -> RawShot:
        """Read a frame as its file and the user describe it."""
        shot = self._raw_file(place) if self.is_raw(place[0]) else self._image(place)
        colours = (self._sensor.white_balance, self._sensor.color_matrix)
        if any(colours) and shot.capture.scene_shape[1] != 3:
            raise InputError("is grey, and has no white balance or colour matrix; see `bayer`")
        # Our DNG must not pass on what no longer holds.
        void = {*(PROFILE if self._sensor.color_matrix else ())}
        void |= {USER_CROP} if shot.window[2:4] != shot.window.whole else set()
        main = {code: tag for code, tag in shot.tags.main.items() if code not in void}
        return replace(
            shot,
            capture=self._less_dark(shot) if self.reading.darks else shot.capture,
            development=shot.development.with_colours(*colours),
            tags=replace(shot.tags, main=main),
        )

    def _less_dark(self, shot: RawShot) -> Capture:
        capture, scope, window, darks = shot.capture, shot.scope, shot.window, self.reading.darks
        if capture.bits not in self._dark_frames:
            alike = {name: getattr(capture, name) for name in ("bits", "response", "cfa")}
            whole = Selection(finds_padding=False)
            sensor = Calibration(NO_MASK).with_(**alike)
            reader = CaptureReader(Reading(sensor, dump=self.files.dump, selection=whole))
            frames = (reader.as_stated(place).capture for place in reader.places_in(darks))
            self._dark_frames[capture.bits] = DarkFrame.of(frames)
        dark = self._dark_frames[capture.bits]
        if dark.mean.shape[1:] != (capture.shape[1], *window.whole):
            raise InputError(f"differs in size or channels from the dark frame {darks[0]}")
        dark = dark if window[2:4] == window.whole else dark.window(*window.slices)
        if (strength := dark.strength_in(capture)) is not None and not 0.6 < strength < 1.6:
            message = (
                f"{shot.source}: its warm pixels are {strength:.2f} times those of the dark frame; "
                "take that at the same exposure time, gain and temperature"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        if not capture.calibration.states("black_level"):
            pedestal = dark.mean[..., ::3, ::3].median()
            capture = capture.with_(black=pedestal.view(1, 1, 1, 1))
        black = dark.black if scope.raw else capture.at_samples(capture.black)
        return dark.subtracted_from(capture, black)

    def _frame(self, place: Place) -> RawFrame:
        clip = self.clip_at(place[0])
        return frame_of(clip, place[1] or 0) if clip else read_raw_frame(place[0])

    def _raw_file(self, place: Place) -> RawShot:
        reading, frame = self.reading, self._frame(place)
        window = self.selection.window(frame.mosaic.counts, frame.source)
        capture = nominal_capture(frame.mosaic, window.placed(self._sensor))
        if self.clip_at(place[0]) and not self._sensor.states("black_level"):
            check_intact(window.of(capture))
        scope = Scope.of(
            capture.calibration,
            reading.fixed(),
            known=frozenset({"response"} | {"psf"} & {*capture.calibration.unknown}),
            raw=True,
            has_border=frame.mosaic.border is not None,
            may_have_no_mask=not (reading.finds_mask or reading.dual_iso),
        )
        if reading.dual_iso:
            white = frame.mosaic.white
            capture, scope = stated_as_dual_iso(
                capture, scope, reading.dual_iso, white, self._phase
            )
        capture = self.selection.without_bad_pixels(capture, frame.development.opcodes.bad_pixels)
        development = frame.development.from_window(*window[:2], window[2:4])
        return RawShot(window.of(capture), *place, window, scope, development, frame.tags)

    def _image(self, place: Place) -> RawShot:
        opened = self.files.open(place, self._sensor, self.reading.finds_mask)
        capture = opened.window.of(with_first_guesses(opened.whole))
        sensor = capture.calibration
        if self.reading.darks:  # they give the black level
            sensor = sensor.with_(black_level=sensor.black_level)
        scope = Scope.of(sensor, self.reading.fixed(opened.embedded))
        return RawShot(capture, *place, opened.window, scope, Development(opened.orientation))


def spread(items: Sequence[Any], count: int) -> list[Any]:
    """Pick up to `count` items from the first to the last."""
    indices = {round(step * (len(items) - 1) / (count - 1)) for step in range(count)}
    return [items[index] for index in sorted(indices)]
