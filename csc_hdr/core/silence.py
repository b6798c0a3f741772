"""Keeping what C libraries print off the console."""

import io
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

# Silencing hides the output of every thread. So only the main one does it, and those of ours whose
# name starts like this; whoever prints beside them holds the lock.
OWN_THREADS, OUTPUT_LOCK = "csc-hdr", threading.RLock()


@contextmanager
def native_output_silenced() -> Iterator[None]:
    """Hide what C libraries print on top of the error that they raise."""
    thread = threading.current_thread()
    if thread is threading.main_thread() or thread.name.startswith(OWN_THREADS):
        with OUTPUT_LOCK, _silenced():
            yield
    else:
        yield


@contextmanager
def _silenced() -> Iterator[None]:
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with open(os.devnull, "w") as sink:
            for descriptor in saved:
                os.dup2(sink.fileno(), descriptor)
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        for descriptor, original in saved.items():
            os.dup2(original, descriptor)
            os.close(original)
