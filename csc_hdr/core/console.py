"""Keeping other libraries' messages off the console of a command.

The console belongs to the whole process. So outside `as_a_command`, nothing here has any effect.
"""

import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

# Silencing hides the output of every thread, so whoever prints holds this lock.
OUTPUT_LOCK = threading.RLock()
_LIGHTNING_NOTICES = (
    "does not have many workers",
    "exists and is not empty",
    "but have no logger configured",
    "is smaller than the logging interval",
    "`srun` command is available",
    "no `val_dataloader`",
    "ended before the epoch ended",
)
_in_a_command = threading.Event()


@contextmanager
def as_a_command() -> Iterator[None]:
    """Hide the logs and notices of other libraries, on which a user cannot act."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    _in_a_command.set()
    try:
        with warnings.catch_warnings():
            for category in (FutureWarning, DeprecationWarning):
                warnings.simplefilter("ignore", category)
            warnings.filterwarnings("ignore", f".*({'|'.join(_LIGHTNING_NOTICES)})")
            yield
    finally:
        _in_a_command.clear()
        logging.disable(before)


@contextmanager
def native_output_silenced() -> Iterator[None]:
    """In a command, hide what C libraries print on top of the error that they raise."""
    if not _in_a_command.is_set():
        yield
        return
    with OUTPUT_LOCK, open(os.devnull, "w") as sink:
        sys.stdout.flush()
        sys.stderr.flush()
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        try:
            for descriptor in saved:
                os.dup2(sink.fileno(), descriptor)
            with redirect_stdout(io.StringIO()):
                yield
        finally:
            for descriptor, original in saved.items():
                os.dup2(original, descriptor)
                os.close(original)
