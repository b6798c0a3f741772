"""A sequence as one video, in which a neighbour stands in for each frame that is lost."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from csc_hdr.core.errors import DamagedFrame, InputError, InputWarning, blame
from csc_hdr.io.captures import Place
from csc_hdr.io.raw_tags import FRAME_RATE
from csc_hdr.io.video import Sound, VideoWriter, writing_video
from csc_hdr.jobs.naming import Target
from csc_hdr.jobs.settings import Settings
from csc_hdr.jobs.solving import Solved
from csc_hdr.raw.reader import CaptureReader, spread

_MOST_FAILED = 0.1  # of the frames; more that fail their check mean that a setting is wrong
_TRIED = 5  # frames, for one that states the rate


class Film:
    """Writes frames at their own moments, so that the sound stays in step."""

    def __init__(
        self,
        video: VideoWriter,
        target: Target,
        moments: dict[Place, int],
        stops: float,
        balanced: bool,
    ) -> None:
        self._video, self._target, self._moments = video, target, moments
        self._gain, self._is_balanced = 2**stops, balanced
        self._written = self._failed = 0

    def write(self, place: Place, solved: Solved) -> None:
        shot, moment = solved.shot, self._moments[place]
        development = shot.development
        development.warn_of_carried_opcodes(shot.source)
        if not self._is_balanced:
            development = replace(development, white_balance=None)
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
    target: Target, reader: CaptureReader, settings: Settings, stops: float, record: str
) -> Iterator[Film]:
    """Yield a film to write frames to. The file appears once the block has finished."""
    places, output = target.places, target.outputs[0]
    own = _frame_rate(places, reader)
    if not (rate := Fraction(settings.fps or own or 0)) > 0:
        raise InputError(f"{places[0][0]}: states no frame rate; give `fps`")
    sound = _sound_of(places, reader)
    is_in_step = places[0][0] == places[-1][0] and abs(rate / (own or rate) - 1) < 0.002
    if sound and not is_in_step:
        message = "the sound is left out; it is kept for one clip at its own frame rate"
        warnings.warn(f"{output}: {message}", InputWarning, stacklevel=1)
    with writing_video(
        output, rate.limit_denominator(1001), sound if is_in_step else None, record
    ) as video:
        film = Film(
            video, target, _moments(places, reader), stops, settings.color_space != "camera"
        )
        yield film
        film.finish()


def _frame_rate(places: Sequence[Place], reader: CaptureReader) -> Fraction | None:
    if clip := reader.clip_at(places[0][0]):
        return clip.frame_rate
    for place in spread(places, _TRIED):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            tags = reader.as_stated(place).tags.main
            return Fraction(*tags[FRAME_RATE][1][:2]) if FRAME_RATE in tags else None
    reader.as_stated(places[0])  # for its error
    return None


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
