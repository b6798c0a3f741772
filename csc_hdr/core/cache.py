"""Compiled things that are kept between runs, in the user's cache folder."""

import hashlib
import os
from pathlib import Path

_CHECKSUM = 32  # bytes; they show a file that is damaged, or is still being written


def read_cached(name: str) -> bytes | None:
    """Return what was kept under a relative path, or None if it is missing or not whole."""
    try:
        stored = _path(name).read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM:]
    return content if hashlib.sha256(content).digest() == stored[:_CHECKSUM] else None


def write_cached(name: str, content: bytes) -> None:
    """Keep bytes under a relative path, or raise `OSError`."""
    _path(name).parent.mkdir(parents=True, exist_ok=True)
    _path(name).write_bytes(hashlib.sha256(content).digest() + content)


def _path(name: str) -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "csc-hdr", name)
