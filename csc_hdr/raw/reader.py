"""The one way from a file to a calibrated capture: for raw files, dumps and coded images."""

import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.tiles import NoPattern, TooLittleShown
from csc_hdr.calibration.first_guesses import with_first_guesses
from csc_hdr.calibration.scope import Scope
from csc_hdr.calibration.sequences import Calibrator, kind_of_frame
from csc_hdr.camera.calibration import NO_MASK, Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.row_pairs import row_pair_phase
from csc_hdr.core.errors import InputError, InputWarning, blame
from csc_hdr.core.lazy import OnDemand
from csc_hdr.core.tensors import plainly_on_cpu
from csc_hdr.io.captures import CaptureFiles, Place
from csc_hdr.io.dumps import DUMP_SUFFIXES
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
from csc_hdr.raw.options import ReadOptions
from csc_hdr.raw.shots import RawShot
from csc_hdr.raw.white_balance import Light, estimate_light

_SURVEYED, _MOST_SAMPLES_KEPT, _BALANCED_BLOCKS = 5, 2**24, 320
_AS_DUAL_ISO = "to read it as dual ISO all the same, give `iso_phase` and `iso_ratio`"


class CaptureReader:
    """Opens files of one camera. After a `survey`, frames that are alike get one calibration."""

    def __init__(self, options: ReadOptions) -> None:
        self.options, self._sensor = options, options.sensor
        dead = None if options.stored is None else options.stored.dead
        measured = None if dead is None else tuple(dead.shape[-2:])
        self.selection = replace(options.selection, calibrated_size=measured, margins={})
        self.files = CaptureFiles(options.dump, self.selection, options.exposure)
        self.calibrator = Calibrator()
        self._dark_frames: dict[int, DarkFrame] = {}
        self._clips: dict[Path, Clip] = {}
        self._phase: int | None = None  # of dual ISO, in the surveyed frames
        self._light: Light | None = None  # that a sequence showed

    def afresh(self, **changes: Any) -> "CaptureReader":
        """Make a reader with no survey, which shares the files that this one has opened."""
        other = CaptureReader(replace(self.options, **changes))
        other._clips, other.files.layouts = self._clips, self.files.layouts
        if other.options.exposure == self.options.exposure:
            other._dark_frames = self._dark_frames
        return other

    @property
    def suffixes(self) -> set[str]:
        dumps = DUMP_SUFFIXES if self.files.dump else ()
        return {*RAW_SUFFIXES, MLV_SUFFIX, *READ_FORMATS, *dumps}

    def is_raw(self, path: Path) -> bool:
        """Return whether a file goes to LibRaw, which gets whatever is of no other known kind."""
        suffix = path.suffix.lower()
        is_other = suffix not in READ_FORMATS and self.files.dump is None
        return self.options.all_are_raw or suffix in (*RAW_SUFFIXES, MLV_SUFFIX) or is_other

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
                    if self.options.dual_iso:
                        self._phase = row_pair_phase(shot.capture.mask[0, 0])
            for scope, members in groups.values():
                frames = OnDemand(lambda place: self.as_stated(place).capture, members)
                small = len(members) * frames[0].image.numel() < _MOST_SAMPLES_KEPT
                self.calibrator.survey(list(frames) if small else frames, scope)

    def survey_balance(self, places: Sequence[Place]) -> None:
        """Estimate one white balance for a sequence, if it needs one."""
        captures, last = [], None
        with warnings.catch_warnings(action="ignore"):
            for place in spread(places, _SURVEYED):
                with suppress(InputError):
                    if not self._estimates_light(self.as_stated(place)):
                        return
                    last = self.open(place)
                    captures.append(Blocks.of(last.capture, _BALANCED_BLOCKS).capture)
        if last:
            self._light = estimate_light(captures, last.development, last.tags)

    def _estimates_light(self, shot: RawShot) -> bool:
        return self.options.illuminant == "auto" or shot.development.lacks_balance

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
                capture, sensor = as_dual_iso(capture, self.options.dual_iso)
                shot = replace(shot, sensor=sensor)
            if self._light is None and self._estimates_light(shot):
                blocks = Blocks.of(capture, _BALANCED_BLOCKS).capture
                shot = shot.under(estimate_light([blocks], shot.development, shot.tags))
        diagnostics = tuple(one.in_file(*shot.window[:2]) for one in found.diagnostics)
        return replace(
            shot,
            capture=capture,
            correction=replace(found, diagnostics=diagnostics),
            development=replace(shot.development, ceiling=ceiling_of(capture)),
        )

    def rivals(self, shot: RawShot) -> Iterator[RawShot]:
        """Open a frame again, under each other calibration that the user has not ruled out."""
        options, sensor = replace(self.options, doubts_files=True), self._sensor
        if options.exact:
            return
        variants, is_explained = [options], shot.correction.is_explained
        if is_explained and not sensor.states("coded_by"):
            other = "attenuation" if shot.capture.coded_by == "time" else "time"
            variants.append(replace(options, stated=options.stated.with_(coded_by=other)))
        if is_explained and not sensor.states("psf") and shot.capture.psf.numel() > 1:
            variants.append(replace(options, stated=options.stated | Calibration(psf=0)))
        if not (sensor.states("mask") or shot.scope.finds_levels):
            variants.append(replace(options, finds_mask=True))
        for own in variants:
            reader = CaptureReader(own)
            reader.files, reader.selection, reader._light = self.files, self.selection, self._light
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
        illuminant = self.options.illuminant
        if (any(colours) or illuminant) and shot.capture.scene_shape[1] != 3:
            raise InputError("is grey, and has no white balance or colour matrix; see `bayer`")
        # Our DNG must not pass on what no longer holds.
        void = {*(PROFILE if self._sensor.color_matrix else ())}
        void |= {USER_CROP} if shot.window[2:4] != shot.window.whole else set()
        main = {code: tag for code, tag in shot.tags.main.items() if code not in void}
        shot = replace(
            shot,
            capture=self._less_dark(shot) if self.options.darks else shot.capture,
            development=shot.development.with_colours(*colours),
            tags=replace(shot.tags, main=main),
        )
        light = self._light if isinstance(illuminant, str) else illuminant or self._light
        return shot.under(light) if light else shot

    def _less_dark(self, shot: RawShot) -> Capture:
        capture, scope, window, darks = shot.capture, shot.scope, shot.window, self.options.darks
        if capture.bits not in self._dark_frames:
            alike = {name: getattr(capture, name) for name in ("bits", "response", "cfa")}
            whole = Selection(finds_padding=False)
            sensor = Calibration(NO_MASK).with_(**alike)
            layout = {"dump": self.files.dump, "exposure": self.options.exposure}
            reader = CaptureReader(ReadOptions(sensor, selection=whole, **layout))  # type: ignore[arg-type]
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
        options, frame = self.options, self._frame(place)
        if options.exposure:
            raise InputError("is a camera's raw file, and `staggered` is for a sensor's dump")
        window = self.selection.window(frame.mosaic.counts, frame.source)
        capture = nominal_capture(frame.mosaic, window.placed(self._sensor))
        if self.clip_at(place[0]) and not self._sensor.states("black_level"):
            check_intact(window.of(capture))
        scope = Scope.of(
            capture.calibration,
            options.fixed(),
            known=frozenset({"response"} | {"psf"} & {*capture.calibration.unknown}),
            raw=True,
            has_border=frame.mosaic.border is not None,
            may_have_no_mask=not (options.finds_mask or options.dual_iso),
        )
        if options.dual_iso:
            white = frame.mosaic.white
            capture, scope = stated_as_dual_iso(
                capture, scope, options.dual_iso, white, self._phase
            )
        marked = frame.development.opcodes.bad_pixels
        capture = self.selection.without_bad_pixels(capture, marked, frame.corner)
        development = frame.development.from_window(*window[:2], window[2:4])
        if capture.cfa is None:
            development = replace(development, lacks_matrix=False, lacks_balance=False)
        return RawShot(window.of(capture), *place, window, scope, development, frame.tags)

    def _image(self, place: Place) -> RawShot:
        options = self.options
        opened = self.files.open(place, options.guessed | self._sensor, options.finds_mask)
        capture = opened.window.of(with_first_guesses(opened.whole))
        sensor = capture.calibration
        if options.darks:  # they give the black level
            sensor = sensor.with_(black_level=sensor.black_level)
        is_optional = options.may_have_no_mask and not options.finds_mask
        scope = Scope.of(sensor, options.fixed(opened.embedded), may_have_no_mask=is_optional)
        return RawShot(capture, *place, opened.window, scope, Development(opened.orientation))


def spread(items: Sequence[Any], count: int) -> list[Any]:
    """Pick up to `count` items from the first to the last."""
    indices = {round(step * (len(items) - 1) / (count - 1)) for step in range(count)}
    return [items[index] for index in sorted(indices)]
