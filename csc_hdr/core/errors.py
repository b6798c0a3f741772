"""The one error and the one warning that bad input raises."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

_FLAG = re.compile(
    r"(?<!\S)--(?:iso-)?([a-z][a-z-]*)(?: (none|auto)\b| WIDTH HEIGHT)?(?![\w/]|\.\w)"
)
_ARGUMENTS = {"memory": "memory_budget", "data": "images"}  # where they are not named as the flag


class _Message(Exception):
    """The base of the error and the warning. It rewords flags as Python's arguments."""

    def __init__(self, message: object = "", *details: object) -> None:
        self.with_flags = str(message)
        super().__init__(_FLAG.sub(_as_argument, self.with_flags), *details)


def _as_argument(flag: re.Match[str]) -> str:
    name = _ARGUMENTS.get(flag[1], flag[1].replace("-", "_"))
    return f'{name}="{flag[2]}"' if flag[2] else name


class InputError(_Message, ValueError):
    """The error for input that cannot be used. It is a `ValueError`, and its message names the
    cause.

    Examples:
        >>> from csc_hdr import InputError, Mask
        >>> try:
        ...     Mask(block=0)
        ... except InputError as error:
        ...     print(error)
        a mask's block size must be from 1 to 4096, not 0
    """


class InputWarning(_Message, UserWarning):
    """The warning for input that was used, but is probably not what the caller meant.

    Examples:
        >>> import warnings
        >>> from csc_hdr import InputWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", InputWarning)  # doubtful input now raises
    """


class Terminated(BaseException):
    """A command was asked to stop, by SIGTERM."""


@contextmanager
def blame(path: str | PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        if error.with_flags.startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {error.with_flags}") from error


def check_version(found: object, newest: int, kind: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"not {kind}: it has no format version")
    if found > newest:
        raise InputError(
            f"{kind} of format version {found}; this csc-hdr reads up to {newest}, so upgrade it"
        )
