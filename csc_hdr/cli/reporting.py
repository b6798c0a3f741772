"""Errors and warnings as single lines."""

import sys
import warnings
from collections.abc import Callable

from csc_hdr.errors import InputError


def report(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def run_command(command: Callable[[], int | None]) -> int:
    """The exit code: 0, 1 for bad input, or 130 if interrupted."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            return command() or 0
        except InputError as error:
            report("error", error)
            return 1
        except KeyboardInterrupt:
            report("error", "interrupted")
            return 130
