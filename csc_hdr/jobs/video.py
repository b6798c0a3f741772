"""A sequence as one video, in which a neighbour stands in for each frame that is lost."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from fractions import Fraction
from itertools import pairwise

import torch

from csc_hdr.core.errors import DamagedFrame, InputError, InputWarning, blame
from csc_hdr.io import time_codes
from csc_hdr.io.captures import Place
from csc_hdr.io.files import frame_name
from csc_hdr.io.raw_tags import DATE, DATE_TAKEN, FRAME_RATE, TIME_CODES, RawTags
from csc_hdr.io.video import Sound, VideoFacts, VideoWriter, writing_video
from csc_hdr.jobs.naming import Target
from csc_hdr.jobs.outputs import Look
from csc_hdr.jobs.settings import Settings
from csc_hdr.jobs.solving import Solved
from csc_hdr.raw.reader import CaptureReader

_MOST_FAILED = 0.1  # of the frames; more that fail their check mean that a setting is wrong


class Film:
    """Writes frames at their own moments, so that the sound stays in step."""

    def __init__(
        self,
        video: VideoWriter,
        target: Target,
        moments: dict[Place, int],
        look: Look,
        settings: Settings,
    ) -> None:
        self._video, self._target, self._moments = video, target, moments
        self._gain, self._is_balanced = 2**look.stops, settings.color_space != "camera"
        self._tone_map = None
        if settings.transfer == "sdr":
            from csc_hdr.display.tone_mapping import ToneMapper

            self._tone_map = ToneMapper(look.like, is_shared=True)
        self._written = self._failed = 0

    def write(self, place: Place, solved: Solved) -> None:
        shot, moment = solved.shot, self._moments[place]
        development = shot.development
        development.warn_of_carried_opcodes(shot.source)
        if self._is_balanced:
            development.warn_of_a_missing_matrix(shot.source)
        else:
            development = replace(development, white_balance=None)
        if self._tone_map:
            picture = self._tone_map(development.apply(solved.radiance, "srgb"))
        else:
            picture = development.apply(solved.radiance, "rec2020").mul_(self._gain)
        if self._written:
            self._fill_up_to(moment)
        with blame(shot.name):
            self._video.write(picture)
        self._written += 1
        self._fill_up_to(moment + 1)  # the first good frame stands in for any before it

    def note_failure(self, error: InputError) -> None:
        """Count a frame that needs a stand-in, and give up if too many are not even damaged."""
        self._video.is_whole = False
        self._failed += not isinstance(error, DamagedFrame)
        if self._failed > max(1, _MOST_FAILED * len(self._moments)):
            raise InputError(f"{self._target.outputs[0]}: is not written, since many frames fail")

    def finish(self) -> None:
        if not self._written:
            raise InputError(f"{self._target.outputs[0]}: is not written, since no frame is good")
        self._fill_up_to(max(self._moments.values()) + 1)

    def _fill_up_to(self, moment: int) -> None:
        self._video.repeat(moment - self._written)
        self._written = moment


@contextmanager
def filming(
    target: Target, reader: CaptureReader, settings: Settings, look: Look | None, record: str
) -> Iterator[Film]:
    """Yield a film to write frames to. The file appears once the block has finished."""
    places, output = target.places, target.outputs[0]
    moments, (first, tags) = _moments(places, reader), _first_tags(places, reader)
    own = Fraction(*tags.main[FRAME_RATE][1][:2]) if FRAME_RATE in tags.main else None
    if not (rate := Fraction(settings.fps or own or 0).limit_denominator(1001)) > 0:
        raise InputError(f"{places[0][0]}: states no frame rate; give `fps`")
    sound, keeps_its_rate = _sound_of(places, reader), abs(rate / (own or rate) - 1) < 0.002
    if sound and not (keeps_its_rate and places[0][0] == places[-1][0]):
        message = "the sound is left out; it is kept for one clip at its own frame rate"
        warnings.warn(f"{output}: {message}", InputWarning, stacklevel=1)
        sound = None
    tag = tags.main.get(TIME_CODES, (0, ()))[1]
    has_a_time_code = len(tag) >= 4 and keeps_its_rate
    time_code = time_codes.as_text(tag, rate, moments[first]) if has_a_time_code else ""
    count, transfer = 1 + max(moments.values()), settings.transfer or "pq"
    facts = VideoFacts(rate, count, transfer, sound, time_code, _date_in(tags), record)
    with writing_video(output, facts) as video:
        film = Film(video, target, moments, look or Look(0.0, torch.ones(1, 3, 1, 1)), settings)
        yield film
        film.finish()


def _first_tags(places: Sequence[Place], reader: CaptureReader) -> tuple[Place, RawTags]:
    """Return the first frame that can be read, with its tags; or else raise the first's error."""
    for place in places:
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            return place, reader.as_stated(place).tags
    with blame(frame_name(*places[0])):
        return places[0], reader.as_stated(places[0]).tags


def _date_in(tags: RawTags) -> str:
    """Return the camera's date. Its time zone is not known, so the clock's reading is kept."""
    text = (tags.exif.get(DATE_TAKEN) or tags.main.get(DATE) or (0, ""))[1]
    with suppress(ValueError):
        return f"{datetime.strptime(text, '%Y:%m:%d %H:%M:%S').isoformat()}Z"
    return ""


def _sound_of(places: Sequence[Place], reader: CaptureReader) -> Sound | None:
    for source, index in dict(places[::-1]).items():
        if (clip := reader.clip_at(source)) and (sound := clip.sound(index or 0)):
            return sound
    return None


def _moments(places: Sequence[Place], reader: CaptureReader) -> dict[Place, int]:
    """Count the frames before each one, with those that the camera dropped."""
    moments = {places[0]: 0}
    for before, place in pairwise(places):
        step, clip = 1, reader.clip_at(place[0])
        if clip and before[0] == place[0]:
            step = clip.numbers[place[1] or 0] - clip.numbers[before[1] or 0]
        moments[place] = moments[before] + step
    return moments
