"""The one error and the one warning that bad input raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike


class InputError(ValueError):
    """Something that the caller supplied cannot be used; the message says why."""


class InputWarning(UserWarning):
    """The input was usable, but probably not what the caller meant."""


class Terminated(BaseException):
    """A command was asked to stop, by SIGTERM."""


@contextmanager
def blame(path: str | PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error}") from error


def check_version(found: object, newest: int, kind: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"not {kind}: it has no format version")
    if found > newest:
        raise InputError(
            f"{kind} of format version {found}; this csc-hdr reads up to {newest}, so upgrade it"
        )
