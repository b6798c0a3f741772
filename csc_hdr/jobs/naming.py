"""Where results go. Each gets a name under which it replaces nothing but itself."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count
from pathlib import Path
from typing import NamedTuple

from csc_hdr.core.errors import InputError
from csc_hdr.io.captures import Place
from csc_hdr.io.files import PathLike, caseless, check_output, is_an_original
from csc_hdr.io.records import Record, fingerprint, is_simulated, source_digits, stored_record

_JPEGS = (".jpg", ".jpeg")


@dataclass(frozen=True)
class Target:
    """The files that one frame is written to, or all the frames of a video."""

    places: tuple[Place, ...]
    outputs: tuple[Path, ...]
    source: str  # the digits that name the frames by their content

    def is_finished(self, settings: str) -> bool:
        """Return whether the outputs are there, of this source and with these settings."""
        wanted = (self.source, Record(self.source, settings).settings_digits)
        return all((stored_record(path) or ())[:2] == wanted for path in self.outputs)


class Request(NamedTuple):
    """Results that share the start of their names: those of one still, or of one clip."""

    stem: str
    parts: Sequence[tuple[tuple[Place, ...], Sequence[str]]]  # frames, and how their names end


class _Occupant(Enum):
    NONE = auto()
    SAME_SOURCE = auto()  # our result
    OTHER_SOURCE = auto()  # our result too
    STRANGER = auto()
    PROTECTED = auto()  # an input, a camera's file, or a stranger's among the inputs


class Namer:
    """Names the outputs of one run, and says what they may replace.

    Args:
        sources: the inputs as they were given; all that lies in their folders is protected.
        inputs: every file that the run reads.
        overwrite: whether a stranger's file may be replaced.
        simulates: whether the run's own results are simulated captures.
    """

    def __init__(
        self,
        sources: Sequence[PathLike],
        inputs: Sequence[PathLike | None],
        overwrite: bool,
        simulates: bool = False,
    ) -> None:
        self._overwrite, self._simulates = overwrite, simulates
        self._files = [Path(path) for path in inputs if path and os.path.isfile(path)]
        self._inputs = {identity for path in self._files for identity in _identities(path)}
        self._folders = tuple(os.path.join(caseless(s), "") for s in sources if os.path.isdir(s))
        self._twins = {caseless(path.with_suffix(s)) for path in self._files for s in _JPEGS}
        self._fingerprints: dict[Path, bytes] = {}

    def at(self, places: tuple[Place, ...], outputs: Sequence[Path]) -> Target:
        """Take the names that the user gave, or refuse them."""
        target = Target(places, tuple(outputs), self._source_of(places))
        if len({*map(caseless, outputs)}) < len(outputs):
            raise InputError(f"{outputs[0]}: two results would have this name")
        for path in outputs:
            check_output(path, self._files)
            # Under its source's name, a result of another source is that of another card.
            stems = {source.stem.casefold() for source, _ in places}
            is_a_namesake = path.stem.casefold() in stems and not is_simulated(places[0][0])
            allowed = {_Occupant.NONE, _Occupant.SAME_SOURCE}
            if self._overwrite or self._simulates or not is_a_namesake:
                allowed.add(_Occupant.OTHER_SOURCE)
            self._check(path, target.source, allowed)
        return target

    def in_folder(self, folder: Path, requests: Sequence[Request]) -> list[list[Target]]:
        """Name each request's results. One that has some in the folder already keeps their name."""
        existing: dict[str, list[Path]] = defaultdict(list)  # memory cards ignore case
        with suppress(FileNotFoundError, NotADirectoryError):
            for path in sorted(folder.iterdir()):
                existing[path.name.casefold()].append(path)
        homes = Counter(stem for stem, _ in {(r.stem.casefold(), _home_of(r)) for r in requests})
        claimed: set[str] = set()

        def occupants(request: Request, stem: str) -> set[_Occupant]:
            found = set()
            for places, endings in request.parts:
                for name in (f"{stem}{ending}".casefold() for ending in endings):
                    found |= {_Occupant.PROTECTED} if name in claimed else set()
                    paths, source = existing.get(name, ()), self._source_of(places)
                    own = {self._occupant(path, source) for path in paths}
                    found |= {_Occupant.SAME_SOURCE} if _Occupant.SAME_SOURCE in own else own
            return found

        def place(request: Request, stem: str) -> list[Target]:
            targets = []
            for places, endings in request.parts:
                source, outputs = self._source_of(places), []
                for name in (f"{stem}{ending}" for ending in endings):
                    claimed.add(name.casefold())
                    paths = existing.get(name.casefold(), [])
                    own = [p for p in paths if self._occupant(p, source) is _Occupant.SAME_SOURCE]
                    outputs.append(own[0] if own else folder / name)
                targets.append(Target(places, tuple(outputs), source))
            return targets

        # Those with results go first, so that no newcomer takes a name from them.
        named: dict[int, list[Target]] = {}
        replaceable = {_Occupant.SAME_SOURCE, *([_Occupant.STRANGER] if self._overwrite else [])}
        for is_a_newcomer in (False, True):
            for index, request in enumerate(requests):
                is_repeated = homes[request.stem.casefold()] > 1
                stems = self._stems_for(request, is_repeated, is_a_newcomer, occupants)
                for stem in () if index in named else stems:
                    found = occupants(request, stem)
                    if found <= replaceable and (is_a_newcomer or _Occupant.SAME_SOURCE in found):
                        named[index] = place(request, stem)
                        break
        return [named[index] for index in range(len(requests))]

    def check_again(self, target: Target) -> None:
        """Refuse to write over a stranger's file that has appeared since the names were given."""
        allowed = {_Occupant.NONE, _Occupant.SAME_SOURCE, _Occupant.OTHER_SOURCE}
        for path in target.outputs:
            self._check(path, target.source, allowed)

    def _stems_for(
        self,
        request: Request,
        is_repeated: bool,
        is_a_newcomer: bool,
        occupants: Callable[[Request, str], set[_Occupant]],
    ) -> Iterator[str]:
        """Yield the names to try: the source's, with its folder's, and with its content's."""
        plain, with_home = request.stem, f"{_home_of(request).name}_{request.stem}"
        yield with_home if is_repeated else plain
        if not is_a_newcomer:
            yield plain if is_repeated else with_home
        by_content = f"{plain}_{self._fingerprint(request.parts[0][0][0][0]).hex()[:6]}"
        yield by_content
        for stem in (f"{by_content}_{number}" for number in count(2)):
            if not (is_a_newcomer or occupants(request, stem)):
                return
            yield stem

    def _check(self, path: Path, source: str, allowed: set[_Occupant]) -> None:
        occupant = self._occupant(path, source)
        if occupant in allowed or (occupant is _Occupant.STRANGER and self._overwrite):
            return
        problem = {
            _Occupant.OTHER_SOURCE: "is the result of another source of that name",
            _Occupant.STRANGER: "is not a result of this command",
        }.get(occupant)
        if problem is None:
            raise InputError(
                f"{path}: is among the inputs, and is never replaced; choose another name"
            )
        raise InputError(f"{path}: {problem}; choose another name, or give `overwrite=True`")

    def _occupant(self, path: Path, source: str) -> _Occupant:
        if not os.path.lexists(path):
            return _Occupant.NONE
        if path.is_dir() or not self._inputs.isdisjoint(_identities(path)):
            return _Occupant.PROTECTED
        record = None if path.is_symlink() else stored_record(path)
        if record and record.is_simulated == self._simulates:
            return _Occupant.SAME_SOURCE if record.source == source else _Occupant.OTHER_SOURCE
        place = os.path.join(caseless(path.parent), path.name.casefold())
        if is_an_original(path) or place.startswith(self._folders) or place in self._twins:
            return _Occupant.PROTECTED
        return _Occupant.STRANGER

    def _source_of(self, places: tuple[Place, ...]) -> str:
        if len(places) == 1:
            return source_digits(self._fingerprint(places[0][0]), places[0][1])
        files = dict.fromkeys(source for source, _ in places)
        return source_digits(b"".join(map(self._fingerprint, files)))

    def _fingerprint(self, path: Path) -> bytes:
        if path not in self._fingerprints:
            try:
                self._fingerprints[path] = fingerprint(path)
            except OSError:  # it is reported when the file's turn comes
                self._fingerprints[path] = hashlib.sha256(os.fsencode(path)).digest()
        return self._fingerprints[path]


def _home_of(request: Request) -> Path:
    return request.parts[0][0][0][0].absolute().parent


def _identities(path: Path) -> list[object]:
    """Return what two paths share if they may be one file."""
    status = os.stat(path) if os.path.exists(path) else None
    return [caseless(path), *([(status.st_dev, status.st_ino)] if status else [])]


def is_a_folder(output: Path, has_several: bool, file_suffixes: Sequence[str]) -> bool:
    """Return whether an output is a folder for results, and not one of them."""
    if output.is_dir() or not output.suffix:
        return True
    if has_several and output.suffix.lower() in file_suffixes:
        raise InputError(f"{output}: with several frames, the output must be a folder")
    return has_several
