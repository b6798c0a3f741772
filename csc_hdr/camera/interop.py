"""Teaching PyTorch's tools to take a capture apart: pytrees, loaders and pickles."""

import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from csc_hdr.camera.optics import one_if_all_equal, pad_psf
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError

Capture = Any  # its module registers it here, so this one cannot import it
TENSORS = ("image", "mask", "psf", "sensor_range", "black", "shot_noise", "read_noise", "white")
_Settings = tuple[str, float, tuple[float, ...], tuple[float, ...], int, str | None, str]


def register(kind: type) -> None:
    def unflatten(leaves: Iterable[Any], settings: _Settings) -> Capture:
        # Past the constructor's checks: a pytree's leaves may be anything, such as axis numbers.
        capture: Capture = object.__new__(kind)
        for name, leaf in zip(TENSORS, leaves, strict=True):
            setattr(capture, name, leaf)
        capture.response = Response(*settings[:4])
        capture.bits, capture.bayer, capture.coded_by = settings[4:]
        return capture

    pytree.register_pytree_node(
        kind,
        _flatten,
        unflatten,
        flatten_with_keys_fn=_flatten_with_keys,
        serialized_type_name="csc_hdr.Capture",
        to_dumpable_context=json.dumps,
        from_dumpable_context=_read_settings,
    )
    default_collate_fn_map[kind] = collate
    torch.serialization.add_safe_globals([kind, Response])


def _flatten(capture: Capture) -> tuple[list[Tensor], _Settings]:
    if not torch.compiler.is_compiling() and "torchvision.transforms.v2" in sys.modules:
        _refuse_image_transforms()
    curve = capture.response
    sensor = (capture.bits, capture.bayer, capture.coded_by)
    settings = (curve.kind, curve.gamma, curve.linear, curve.encoded, *sensor)
    return [getattr(capture, name) for name in TENSORS], settings


def _read_settings(text: str) -> tuple[Any, ...]:
    parts = [tuple(part) if isinstance(part, list) else part for part in json.loads(text)]
    return (*parts, "attenuation")[:7]  # a program exported by release 0.2 names no coding


def _flatten_with_keys(capture: Capture) -> tuple[list[tuple[Any, Tensor]], _Settings]:
    leaves, settings = _flatten(capture)
    return list(zip(map(pytree.GetAttrKey, TENSORS), leaves, strict=True)), settings


def _refuse_image_transforms() -> None:
    """Refuse a torchvision transform, which would move the image alone. Only the stack shows it."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__") in (__name__, pytree.__name__):
        frame = frame.f_back
    if frame.f_globals.get("__name__", "").startswith("torchvision.transforms.v2"):
        raise InputError(
            "a torchvision transform would part a Capture from its mask and mosaic; "
            "transform the scene before the camera, or use Capture.crop"
        )


def collate(captures: Sequence[Capture], **_: Any) -> Capture:
    """Join captures along the batch axis."""
    if len({(c.image.shape[1:], c.response, c.bits, c.bayer, c.coded_by) for c in captures}) > 1:
        raise InputError(
            "captures in a batch must share their size, response, bits, mosaic and coding"
        )
    size = max(max(capture.psf.shape[-2:]) for capture in captures)
    captures = [replace(capture, psf=pad_psf(capture.psf, size)) for capture in captures]
    joined: dict[str, Any] = {}
    for name in TENSORS:
        parts = [getattr(capture, name) for capture in captures]
        shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))  # torch's imports SymPy
        joined[name] = torch.cat(
            [p.expand(len(c), *shape) for p, c in zip(parts, captures, strict=True)]
        )
    joined["psf"] = one_if_all_equal(joined["psf"]).expand_as(joined["psf"])
    return replace(captures[0], **joined)
