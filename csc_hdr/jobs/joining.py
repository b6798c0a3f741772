"""Making each picture from its readings. A reading is solved once, and kept while it is needed."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import geometric_mean
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.calibration.result_check import NOT_FINITE
from csc_hdr.core.errors import InputError, blame
from csc_hdr.core.tensors import halve
from csc_hdr.io.captures import Place
from csc_hdr.jobs.solving import Drafter, FrameSolver, Solved
from csc_hdr.jobs.sources import Source, Sources
from csc_hdr.methods.readings.alignment import Alignment, compared
from csc_hdr.methods.readings.reading import Reading
from csc_hdr.raw.shots import RawShot

_SAME_RATIO = 1.3  # within this of a clip's alternation, two frames differ by that alone


class Step(NamedTuple):
    """One picture."""

    place: Place
    own: list[Source]
    near: list[Source]
    new: list[Source]  # those that the picture before it did not need


class Joiner:
    """Reads and solves the steps of one run, in their order."""

    def __init__(self, sources: Sources, solver: FrameSolver, drafter: Drafter | None) -> None:
        self._sources, self._solver, self._drafter = sources, solver, drafter
        self._kept: dict[Source, Solved | InputError] = {}

    def steps(self, places: Sequence[Place]) -> list[Step]:
        steps: list[Step] = []
        before: list[Source] = []
        for place in places:
            own, near = self._sources.own(place), self._sources.near(place)
            steps.append(Step(place, own, near, [one for one in own + near if one not in before]))
            before = own + near
        return steps

    def read(self, step: Step) -> dict[Source, RawShot | InputError]:
        shots: dict[Source, RawShot | InputError] = {}
        for source in step.new:
            try:
                shots[source] = source.reader.open(source.place)
            except InputError as error:
                shots[source] = error.with_traceback(None)
        return shots

    def solve(self, step: Step, shots: dict[Source, RawShot | InputError]) -> Solved:
        """Return a step's picture. A neighbour that fails is left out, until its own turn."""
        self._kept = {one: self._kept[one] for one in step.own + step.near if one not in shots}
        for source in [*shots]:
            self._kept[source] = self._alone(source, shots.pop(source))
        own = []
        for source in step.own:
            if isinstance(outcome := self._kept[source], InputError):
                raise outcome
            own.append(outcome)
        if not self._sources.joins:
            self._kept = {}
            return _in_units(own[0], step.own[0].exposure)
        with blame(own[0].shot.name):
            return self._joined(step, own)

    def _alone(self, source: Source, shot: RawShot | InputError) -> Solved | InputError:
        if isinstance(shot, InputError):
            return shot
        try:
            return self._solver(shot, source.reader, self._sources.joins, self._drafter)
        except InputError as error:
            return error.with_traceback(None)

    def _joined(self, step: Step, own: list[Solved]) -> Solved:
        first, shape = own[0], _reading(own[0]).capture.scene_shape
        for solved in own:
            if _reading(solved).capture.scene_shape != shape:
                raise InputError(f"differs in size or channels from {solved.shot.name}")
        others = dict(zip(step.own[1:], own[1:], strict=True)) | {
            source: near
            for source in step.near
            if isinstance(near := self._kept[source], Solved)
            and _reading(near).capture.scene_shape == shape
        }
        readings = [*map(_reading, others.values())]
        with torch.no_grad():
            radiance, found = self._solver.reconstructor.merge(_reading(first), readings)
        if not torch.stack(torch.aminmax(radiance)).isfinite().all():
            raise InputError(str(NOT_FINITE))
        believed = [
            (solved, float(one.gain))
            for solved, one in zip(others.values(), found, strict=True)
            if one.belief > 0
        ]
        if not self._solver.settings.force:
            _check_against_each(radiance, own, found)

        ceilings = [first.shot.development.ceiling]
        for solved, gain in believed:
            ceilings.append(tuple(gain * level for level in solved.shot.development.ceiling))
        # Frames of one exposure differ by a little, which must not move the point of clipping.
        ceiling = max(ceilings) if max(ceilings) > (_SAME_RATIO * ceilings[0][0],) else ceilings[0]
        joined = Solved(
            radiance.cpu(),
            replace(first.shot, development=replace(first.shot.development, ceiling=ceiling)),
            [diagnostic for solved in own for diagnostic in solved.diagnostics],
            {key: line for solved in own for key, line in solved.findings.items()},
            tuple(map(min, zip(*(one.clipping for one in (first, *others.values())), strict=True))),
            first.calibration,
        )
        if self._solver.settings.merge:
            gains = ", ".join(f"{1 / float(one.gain):.3g}" for one in found)
            joined.findings["merge"] = f"exposures over the first one's: {gains}"
        return _in_units(joined, self._exposure(step.own[0], [gain for _, gain in believed]))

    def _exposure(self, source: Source, gains: list[float]) -> float:
        """In a clip that alternates, measure a frame's exposure by the frames beside it."""
        ratio, least = self._sources.alternation, self._sources.least_exposure
        if ratio == 1:
            return source.exposure
        if brighter := [gain for gain in gains if 1 / _SAME_RATIO < gain / ratio < _SAME_RATIO]:
            return least * geometric_mean(brighter)
        is_darker = any(1 / _SAME_RATIO < gain * ratio < _SAME_RATIO for gain in gains)
        return least if is_darker else source.exposure


def _reading(solved: Solved) -> Reading:
    assert solved.reading is not None
    return solved.reading


def _check_against_each(radiance: Tensor, own: list[Solved], found: list[Alignment]) -> None:
    for solved, alignment in zip(own[1:], found, strict=False):
        other, gain = _reading(solved), alignment.gain
        within = replace(_reading(own[0]), floor=gain * other.floor, ceiling=gain * other.ceiling)
        agreement = compared(halve(radiance), within, other, alignment.flow)[1]
        if alignment._replace(agreement=agreement.minimum(alignment.agreement)).belief > 0:
            continue
        if solved.shot.name == own[0].shot.name:
            raise InputError("its exposures show different pictures; check `staggered` and `bayer`")
        raise InputError(
            f"the merged picture does not fit {solved.shot.name}; leave that out, check `response` "
            "and `black_level`, or give `force=True`"
        )


def _in_units(solved: Solved, exposure: float) -> Solved:
    if exposure == 1:
        return solved
    development = solved.shot.development
    ceiling = tuple(level / exposure for level in development.ceiling)
    shot = replace(solved.shot, development=replace(development, ceiling=ceiling))
    return solved._replace(radiance=solved.radiance / exposure, shot=shot, draft=None)
