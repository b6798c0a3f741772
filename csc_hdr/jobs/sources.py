"""Which readings go into each picture of a take, and how they are exposed."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from csc_hdr.calibration.brackets import Bracket, bracket_of
from csc_hdr.camera.calibration import NO_MASK, Calibration
from csc_hdr.core.errors import InputError
from csc_hdr.io.captures import Place
from csc_hdr.io.staggering import fields_of
from csc_hdr.jobs.inputs import Take
from csc_hdr.jobs.settings import Settings
from csc_hdr.raw.reader import CaptureReader, spread

_RUNS, _RUN = 3, 4  # so many runs of so many frames show whether a clip alternates
_LEAST_STEP, _MOST_UNEVENNESS = 0.35, 0.4  # the log of its ratio; and the share that steps differ


class Source(NamedTuple):
    """One reading of a take."""

    reader: CaptureReader
    place: Place
    exposure: float = 1.0  # its radiance over this is in the take's units


class Sources:
    """Surveys a take, and says which readings each of its frames has."""

    def __init__(self, take: Take, reader: CaptureReader, settings: Settings) -> None:
        self.take, self._merges = take, settings.merge
        self._neighbours = settings.neighbours_in(take.is_sequence)
        self._index = {place: index for index, place in enumerate(take.places)}
        self.findings: list[str] = []
        self.alternation = 1.0  # the ratio of a clip's two exposures
        self._exposures: Sequence[float] = (1.0,)  # of the fields, or by the frame's parity
        self.readers = [reader]
        if settings.staggered is not None:
            self._stagger(reader, settings.staggered)
        elif settings.merge:
            bracket = _measured([Source(reader, place) for place in take.places], reader)
            self.readers = [self._for(bracket, reader)]
        elif take.is_sequence and (bracket := self._alternation(reader)):
            self.readers = [self._for(bracket, reader)]
            self._exposures = self._in_units(bracket.exposures)
            self.alternation = max(bracket.exposures) / min(bracket.exposures)
            self.findings.append(
                f"the exposure alternates by {np.log2(self.alternation):.2f} stops"
            )
        for own in self.readers if len(take.places) > 1 else ():
            own.survey(take.places)
            if take.is_sequence or settings.merge:
                own.survey_balance(take.places)

    @property
    def joins(self) -> bool:
        """Whether a picture may have more than one reading."""
        return bool(self._merges or self._neighbours or len(self.readers) > 1)

    @property
    def least_exposure(self) -> float:
        return min(self._exposures)

    def own(self, place: Place) -> list[Source]:
        """Return the readings that must agree on a picture. The first gives its view."""
        places = self.take.places if self._merges else [place]
        return [source for one in places for source in self.at(one)]

    def near(self, place: Place) -> list[Source]:
        """Return the readings of a frame's neighbours, which count where they agree."""
        index, reach = self._index[place], self._neighbours
        around = self.take.places[max(0, index - reach) : index + reach + 1]
        return [source for other in around if other != place for source in self.at(other)]

    def at(self, place: Place) -> list[Source]:
        if self.alternation > 1:
            return [Source(self.readers[0], place, self._exposures[self._parity(place)])]
        each = zip(self.readers, self._exposures, strict=True)
        return [Source(reader, place, exposure) for reader, exposure in each]

    def _stagger(self, reader: CaptureReader, staggered: Sequence[int] | int) -> None:
        stated = reader.options.stated
        if not (reader.options.sensor.states("mask") or reader.options.finds_mask):
            stated = Calibration(NO_MASK) | stated
        readers = [reader.afresh(exposure=one, stated=stated) for one in fields_of(staggered)]
        tried = ([Source(own, place) for own in readers] for place in spread(self.take.places, 3))
        brackets = [bracket for sources in tried if (bracket := _measured(sources))]
        brackets.sort(key=lambda one: (not one.levels.states("black_level"), one.exposures))
        bracket = brackets[0] if brackets else Bracket((1.0,) * len(readers), Calibration())
        self.readers = [self._for(bracket, own) for own in readers]
        self._exposures = bracket.exposures
        ratios = " and ".join(f"1/{1 / exposure:.3g}" for exposure in bracket.exposures[1:])
        self.findings.append(f"later exposures: {ratios} of the first")

    def _for(self, bracket: Bracket | None, reader: CaptureReader) -> CaptureReader:
        levels = bracket.levels if bracket and not reader.options.exact else Calibration()
        words = [f"`{name}={level:.5g}`" for name, level in levels.stated.items()]
        if words:
            self.findings.append(f"from the exposures together: {' '.join(words)}")
        return reader.afresh(guessed=levels, may_have_no_mask=True)

    def _in_units(self, exposures: Sequence[float]) -> list[float]:
        """Put 1 where the least exposed frames of a raw clip clip, or else the most exposed."""
        is_raw = self.readers[0].is_raw(self.take.places[0][0])
        return [exposure / (min if is_raw else max)(exposures) for exposure in exposures]

    def _parity(self, place: Place) -> int:
        clip = self.readers[0].clip_at(place[0])
        return (clip.numbers[place[1] or 0] if clip else self._index[place]) % 2

    def _alternation(self, reader: CaptureReader) -> Bracket | None:
        """Return the exposures of even and odd frames, if most of the clip shows two in turn."""
        places, found, tried = self.take.places, [], 0
        for start in spread(range(len(places) - _RUN + 1), _RUNS) if len(places) >= _RUN else ():
            run = places[start : start + _RUN]
            if not (bracket := _measured([Source(reader, place) for place in run], reader)):
                continue
            steps = np.diff(np.log(bracket.exposures)) * [1 - 2 * self._parity(p) for p in run[:-1]]
            step, tried = float(steps.mean()), tried + 1
            if abs(step) > _LEAST_STEP and np.ptp(steps) < _MOST_UNEVENNESS * abs(step):
                found.append(Bracket((1.0, float(np.exp(step))), bracket.levels))
        if not found or 2 * len(found) < tried:
            return None
        return sorted(found, key=lambda one: one.exposures)[len(found) // 2]


def _measured(sources: Sequence[Source], reader: CaptureReader | None = None) -> Bracket | None:
    """Measure some readings. Any error of theirs is raised when their turn comes."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        if reader:
            reader.files.survey_depth(
                one.place for one in sources if not reader.is_raw(one.place[0])
            )
        return bracket_of(one.reader.as_stated(one.place).capture for one in sources)
    return None
