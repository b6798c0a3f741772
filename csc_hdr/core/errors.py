"""The one error and the one warning that bad input raises.

A message names a setting in backticks, as `black_level` or `mask="none"`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike


class InputError(ValueError):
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


class InputWarning(UserWarning):
    """The warning for input that was used, but is probably not what the caller meant.

    Examples:
        >>> import warnings
        >>> from csc_hdr import InputWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", InputWarning)  # doubtful input now raises
    """


class DamagedFrame(InputError):
    """One frame of a clip is lost, and no setting would bring it back."""


class Terminated(BaseException):
    """A command was asked to stop, by SIGTERM."""


@contextmanager
def blame(path: str | PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        if not str(error).startswith((f"{path}: ", f"{path}, frame ")):
            # An inner step may have named the file, but not its frame.
            file = str(path).partition(", frame ")[0]
            error.args = (f"{path}: {str(error).removeprefix(f'{file}: ')}",)
        raise


def check_version(found: object, newest: int, kind: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"not {kind}: it has no format version")
    if found > newest:
        raise InputError(
            f"{kind} of format version {found}; this csc-hdr reads up to {newest}, so upgrade it"
        )


def setting(name: str, value: object) -> str:
    """Word a setting with its value, as messages do."""
    return f'`{name}="{value}"`' if isinstance(value, str) else f"`{name}={value}`"
