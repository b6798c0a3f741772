"""What a result came from: its cameras, its methods' weights, and the software."""

import hashlib
import platform
from collections.abc import Iterable
from importlib.metadata import version
from textwrap import shorten
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr import __version__
from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.response import Response

_LONGEST_REPR = 300
_MOST_VALUES, _MOST_LEVELS = 81, 8  # of a tensor that is written out, and of its distinct values


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "kornia", "lightning", "numpy")}
    return {"csc-hdr": __version__, "python": platform.python_version(), **libraries}


def camera_record(capture: Capture) -> dict[str, Any]:
    return {part: _plain(value) for part, value in Calibration.of(capture).stated.items()}


def method_record(method: object) -> dict[str, str]:
    """Describe a method, and identify a module's weights by their digest."""
    named = method if hasattr(method, "__qualname__") else type(method)
    record = {"code": f"{named.__module__}.{named.__qualname__}"}  # type: ignore[attr-defined]
    if isinstance(method, nn.Module):
        weights = [value for value in method.state_dict().values() if isinstance(value, Tensor)]
        record |= {"model": shorten(repr(method), _LONGEST_REPR), "weights": _digest(weights)}
    return record


def _plain(value: Any) -> Any:
    """Return what JSON can hold. A large tensor gives its shape, its levels and a digest."""
    if isinstance(value, (Response, ColourArray)):
        return value.name or repr(value)
    if not isinstance(value, Tensor):
        return value
    if value.numel() <= _MOST_VALUES:
        return value.squeeze().tolist()
    levels = value.unique().tolist()
    values = (
        {"levels": levels} if len(levels) <= _MOST_LEVELS else {"range": levels[:: len(levels) - 1]}
    )
    return {"shape": [*value.shape], **values, "digest": _digest([value])}


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().data)
    return f"sha256:{digest.hexdigest()[:16]}"
