"""What made an output. A rerun skips a frame only if it would make it in the same way."""

import hashlib
import json
import os
from argparse import Namespace
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

from csc_hdr.io.files import PathLike
from csc_hdr.io.records import Record

_NO_EFFECT = {
    "command",
    "device",
    "devices",
    "format",
    "frames_in_one_file",
    "inputs",
    "memory",
    "num_nodes",
    "output",
    "overwrite",
    "preview",
    "quiet",
    "runtime",
    "save_calibration",
}


def record_of(args: Namespace, weights: Iterable[PathLike] = (), **resolved: object) -> Record:
    """Record the flags, and files by their content. `resolved` gives the filled-in defaults."""
    settings = {
        name: _by_content(value)
        for name, value in sorted((vars(args) | resolved).items())
        if name not in _NO_EFFECT and value is not None and value is not False
    }
    if shipped := [_digest(path) for path in weights]:
        settings["weights"] = shipped
    return Record(f"{args.command} {json.dumps(settings, separators=(',', ':'))}")


def _by_content(value: object) -> object:
    if isinstance(value, list):
        return [_by_content(item) for item in value]
    if not isinstance(value, (str, Path)):
        return str(value) if isinstance(value, Fraction) else value
    if str(value).startswith("inverse:"):
        return f"inverse:{_by_content(str(value).partition(':')[2])}"
    file, _, curve = str(value).rpartition(":")
    if os.path.isfile(value):
        return _digest(value)
    return f"{_digest(file)}:{curve}" if os.path.isfile(file) else str(value)


def _digest(path: PathLike) -> str:
    with open(path, "rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
