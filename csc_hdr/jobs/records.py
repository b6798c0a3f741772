"""The settings that made an output. A rerun skips a frame only if it would make it alike."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from pathlib import Path

from torch import Tensor

from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.io.files import PathLike
from csc_hdr.io.records import fingerprint

_NO_EFFECT = {
    "device",
    "devices",
    "format",
    "frames",
    "memory_budget",
    "num_nodes",
    "overwrite",
    "preview",
    "progress",
    "runtime",
    "save_calibration",
}


def settings_text(
    command: str, settings: Mapping[str, object], weights: Iterable[PathLike] = ()
) -> str:
    """Word settings as one line, with files by their content, and the shipped `weights` too."""
    recorded = {
        name: _by_content(value)
        for name, value in sorted(settings.items())
        if name not in _NO_EFFECT and value is not None and value is not False
    }
    if shipped := [_digest(path) for path in weights]:
        recorded["weights"] = shipped
    return f"{command} {json.dumps(recorded, separators=(',', ':'))}"


def _by_content(value: object) -> object:
    if value is None or isinstance(value, (int, float)):
        return value
    if isinstance(value, (list, tuple)):
        return [_by_content(item) for item in value]
    if isinstance(value, Tensor):
        return _hashed(repr(value.shape).encode() + value.detach().cpu().double().numpy().tobytes())
    if is_dataclass(value) or isinstance(value, ColourArray):
        return _hashed(json.dumps(_by_content([*vars(value).values()])).encode())
    if hasattr(value, "tolist"):
        return value.tolist()
    text = str(value)
    if text.startswith("inverse:"):
        return f"inverse:{_by_content(text.partition(':')[2])}"
    if os.path.isfile(text):
        return _digest(text)
    file, _, curve = text.rpartition(":")
    return f"{_digest(file)}:{curve}" if os.path.isfile(file) else text


def _digest(path: PathLike) -> str:
    return f"sha256:{fingerprint(Path(path)).hex()[:16]}"


def _hashed(content: bytes) -> str:
    return f"sha256:{hashlib.sha256(content).hexdigest()[:16]}"
