"""Errors and warnings as single lines."""

import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from csc_hdr.core.console import OUTPUT_LOCK, as_a_command
from csc_hdr.core.errors import InputError, Terminated


def report(kind: str, message: object) -> None:
    message = getattr(message, "with_flags", message)
    with OUTPUT_LOCK:
        print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def run_command(command: Callable[[], int | None]) -> int:
    """Run a command, and return 0, 1 for bad input, 130 if interrupted, or 143 if terminated."""
    with as_a_command(), _stopping_on_sigterm():
        warnings.showwarning = lambda message, *_, **__: report("warning", message)
        try:
            return command() or 0
        except InputError as error:
            report("error", error)
            return 1
        except KeyboardInterrupt:
            report("error", "interrupted")
            return 130
        except Terminated:
            report("error", "terminated")
            return 143


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Turn SIGTERM into an exception, so no partial file stays and Lightning cannot swallow it."""

    def stop(*_: object) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
