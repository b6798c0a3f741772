"""Teaching PyTorch's tools to take a capture apart: pytrees, loaders and pickles."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from csc_hdr.camera.calibration import LEVELS, Calibration
from csc_hdr.camera.colour_array import ColourArray
from csc_hdr.camera.optics import one_if_all_equal, pad_psf
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError

Capture = Any  # its module registers it here, so this one cannot import it
TENSORS = ("image", "mask", "psf", "sensor_range", "black", "shot_noise", "read_noise", "white")
_TENSOR_PARTS = ("mask", "psf", "sensor_range", *LEVELS)
# The response's four fields, the bits, the colour array's two fields, the coding and the unknown.
_Settings = tuple[Any, ...]
_BLANK = Calibration()


def register(kind: type) -> None:
    pytree.register_pytree_node(
        kind,
        flatten,
        lambda leaves, settings: unflatten(kind, leaves, settings),
        flatten_with_keys_fn=_flatten_with_keys,
        serialized_type_name="csc_hdr.Capture",
        to_dumpable_context=json.dumps,
        from_dumpable_context=read_settings,
    )
    default_collate_fn_map[kind] = collate
    torch.serialization.add_safe_globals([kind, Calibration, ColourArray, Response])


def unflatten(kind: type, leaves: Iterable[Any], settings: _Settings) -> Capture:
    # Past the constructor's checks: a pytree's leaves may be anything, such as axis numbers.
    capture: Capture = object.__new__(kind)
    capture.image, *rest = leaves
    tensors, capture.others = rest[: len(_TENSOR_PARTS)], tuple(rest[len(_TENSOR_PARTS) :])
    bits, cfa, coded_by, unknown = settings[4:]
    capture.calibration = _BLANK.holding(
        **dict(zip(_TENSOR_PARTS, tensors, strict=True)),
        response=Response(*settings[:4]),
        bits=bits,
        cfa=cfa and ColourArray(*cfa),
        coded_by=coded_by,
        unknown=unknown,
    )
    return capture


def flatten(capture: Capture) -> tuple[list[Tensor], _Settings]:
    if not torch.compiler.is_compiling() and "torchvision.transforms.v2" in sys.modules:
        _refuse_image_transforms()
    curve = capture.response
    cfa = capture.cfa and (capture.cfa.filters, capture.cfa.cell)
    sensor = (capture.bits, cfa, capture.coded_by, capture.calibration.unknown)
    settings = (curve.kind, curve.gamma, curve.linear, curve.encoded, *sensor)
    return [*(getattr(capture, name) for name in TENSORS), *capture.others], settings


def read_settings(text: str) -> tuple[Any, ...]:
    settings = _as_tuples(json.loads(text))
    if len(settings) < 8:
        from csc_hdr.legacy.captures import upgraded_settings

        return upgraded_settings(settings)
    return settings


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _flatten_with_keys(capture: Capture) -> tuple[list[tuple[Any, Tensor]], _Settings]:
    leaves, settings = flatten(capture)
    keys = [*map(pytree.GetAttrKey, TENSORS), *map(pytree.SequenceKey, range(len(capture.others)))]
    return list(zip(keys, leaves, strict=True)), settings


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
    if len({(c.image.shape[1:], c.response, c.bits, c.cfa, c.coded_by) for c in captures}) > 1:
        raise InputError(
            "captures in a batch must share their size, response, bits, mosaic and coding"
        )
    if len({len(capture.others) for capture in captures}) > 1:
        raise InputError("captures in a batch must have equally many readings")
    size = max(max(capture.psf.shape[-2:]) for capture in captures)
    captures = [capture.holding(psf=pad_psf(capture.psf, size)) for capture in captures]
    joined: dict[str, Any] = {}
    for name in TENSORS:
        parts = [getattr(capture, name) for capture in captures]
        shape = np.broadcast_shapes(*(part.shape[1:] for part in parts))  # torch's imports SymPy
        joined[name] = torch.cat(
            [p.expand(len(c), *shape) for p, c in zip(parts, captures, strict=True)]
        )
    joined["psf"] = one_if_all_equal(joined["psf"]).expand_as(joined["psf"])
    others = zip(*(capture.others for capture in captures), strict=True)
    batch = captures[0].holding(others=tuple(map(collate, others)), **joined)
    unknown = (part for capture in captures for part in capture.calibration.unknown)
    return batch.holding(unknown=batch.calibration.doubting(unknown).unknown)
