"""Errors and warnings as single lines."""

import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from csc_hdr.core.console import OUTPUT_LOCK, as_a_command
from csc_hdr.core.errors import InputError, Terminated

if TYPE_CHECKING:
    from csc_hdr.jobs.report import Report

_SETTING = re.compile(r'`([a-z][a-z_]*)(?:=(?:"([^"`]*)"|([^`]*)))?`')
_FLAG_NAMES = {
    "memory_budget": "memory",
    "images": "data",
    "self_calibration": "no-self-calibration",
}


def with_flags(message: object) -> str:
    """Word the settings that a message of the library names as the command's flags."""

    def as_flag(setting: re.Match[str]) -> str:
        name = _FLAG_NAMES.get(setting[1], setting[1].replace("_", "-"))
        value = setting[2] or re.sub(r"True|False|[()]|,(?= )", "", setting[3] or "")
        # Only so does a parser take a list that starts with a minus for a value.
        joint = "=" if value.startswith("-") and "," in value else " "
        return f"--{name}{joint}{value}".rstrip()

    return _SETTING.sub(as_flag, str(message))


def report(kind: str, message: object) -> None:
    with OUTPUT_LOCK:
        print(f"{kind}: {' '.join(with_flags(message).splitlines())}", file=sys.stderr)


def summarise(result: "Report", output: Path, quiet: bool) -> int:
    """Say how a job went, and return the exit code."""
    if not quiet and (result.written or result.done):
        for line in result.findings.values():
            print(with_flags(line))
    if output.is_dir() and result.failed:
        report("error", f"{output}: {result}")
    elif output.is_dir() and not quiet:
        print(f"{output}: {result}")
    elif result.written and not quiet:
        print("wrote", *result.written)
    return 1 if result.failed else 0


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
