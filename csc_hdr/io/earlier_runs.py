"""No run destroys another's results. The newest keeps the usual names, and earlier ones move."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from csc_hdr.core.errors import InputError


def set_aside(folder: Path, moved: Iterable[Path] = (), copied: Iterable[Path] = ()) -> Path | None:
    """Move or copy the paths that exist into a new `folder/earlier-N`, and return that."""
    moved, copied = ([path for path in paths if path.exists()] for paths in (moved, copied))
    if not (moved or copied):
        return None
    place = next(p for p in (folder / f"earlier-{n}" for n in count(1)) if not p.exists())
    try:
        place.mkdir()
        for path in copied:
            shutil.copy2(path, place / path.name)
        for path in moved:
            target = place / path.relative_to(folder)
            target.parent.mkdir(exist_ok=True)
            path.rename(target)
    except OSError as error:
        raise InputError(f"{place}: cannot keep an earlier run there: {error.strerror}") from error
    return place


@contextmanager
def occupying(folder: Path, wanted: bool = True) -> Iterator[None]:
    """Refuse a folder in which another run is still at work."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".lock", timeout=0)
    try:
        with suppress(NotImplementedError):  # some network file systems have no locks
            if wanted:
                lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another run is using this folder; choose another") from None
    try:
        yield
    finally:
        lock.release()
