"""Filter banks and trained models. They load without running pickled code."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.kinds import KINDS
from csc_hdr.errors import InputError, check_version
from csc_hdr.io.arrays import read_array
from csc_hdr.io.files import PathLike, reading, writing
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.methods.trained import blank_model
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.tensors import has_values

_BANK, _MODEL = "csc-hdr filter bank", "csc-hdr unrolled model"
_VERSIONS = {_BANK: 1, _MODEL: 3}


def shipped(name: str) -> Path:
    """A file of `checkpoints/`, which a wheel holds inside the package and a clone beside it."""
    package = Path(__file__).parent.parent
    installed = package / "checkpoints" / name
    return installed if installed.exists() else package.parent / "checkpoints" / name


def load_tensors(path: PathLike) -> Any:
    with reading(path, "a PyTorch file of tensors"):
        if zipfile.is_zipfile(path):  # PyTorch writes checksums, but never reads them
            with zipfile.ZipFile(path) as archive:
                if any(part.CRC for part in archive.infolist()) and archive.testzip():
                    raise InputError("damaged: its content does not match its checksum")
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch's own message advises loading it unsafely
            raise InputError(
                "truncated, damaged, or holds pickled code, which is never run"
            ) from error


def _unwrap(content: Any, kind: str) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f"not a {kind}")
    check_version(content.get("version"), _VERSIONS[kind], f"a {kind}")
    return content


def _save(path: PathLike, kind: str, **content: Any) -> None:
    with writing(path) as temporary, temporary.open("wb") as file:
        torch.save({"format": kind, "version": _VERSIONS[kind], **content}, file)


def save_filters(path: PathLike, bank: FilterBank) -> None:
    """Write a bank atomically, as a `.pt` file for `load_filters`."""
    _save(path, _BANK, filters=bank.weight.detach().cpu().clone())


def load_filters(path: PathLike | None = None) -> FilterBank:
    """A bank from a `.pt`, `.npy` or `.mat` file; by default the shipped 100 filters of 11×11."""
    path = path or shipped("filters.pt")
    suffix = Path(path).suffix.lower()
    with reading(path, "a filter bank"):
        if suffix in (".npy", ".mat"):
            array = _filters_first(read_array(path, ("d", "filters", "kernels")), suffix == ".mat")
            return FilterBank(torch.from_numpy(np.ascontiguousarray(array, np.float32)))
        content = load_tensors(path)
        return FilterBank(
            content if torch.is_tensor(content) else _unwrap(content, _BANK)["filters"]
        )


def _filters_first(array: np.ndarray, matlab: bool) -> np.ndarray:
    """Tell (K, h, w) from (h, w, K) by which two axes are equal, or else by the file type."""
    if array.ndim > 3:
        array = array.squeeze()
    if array.ndim == 2:
        return array[None]
    if array.ndim != 3:
        raise InputError(f"filters must be grey, (K, h, w) or (h, w, K), not {array.shape}")
    first, second, third = array.shape
    if first == second != third or (matlab and not first != second == third):
        return np.moveaxis(array, -1, 0)
    return array


def save_models(path: PathLike, models: Mapping[str, TrainedModel]) -> None:
    """By the kind of capture that each serves. The first must be `colour`, which serves any."""
    _save(path, _MODEL, models=[_packed(m.state_dict()) for m in models.values()], kinds=[*models])


def _packed(state: dict[str, Tensor]) -> dict[str, Any]:
    """As one tensor: the safe unpickler is slow, and would add a fifth to a short command."""
    shapes = json.dumps({name: tensor.shape for name, tensor in state.items()})
    return {
        "shapes": shapes,
        "values": torch.cat([t.detach().cpu().flatten() for t in state.values()]),
    }


def _unpacked(packed: dict[str, Any]) -> dict[str, Tensor]:
    shapes = json.loads(packed["shapes"])
    parts = packed["values"].split([math.prod(shape) for shape in shapes.values()])
    return {
        name: part.view(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def load_models(path: PathLike) -> dict[str, TrainedModel]:
    with reading(path, "a trained model"):
        content = _unwrap(load_tensors(path), _MODEL)
        states = (
            [content["state"]] if content["version"] == 1 else [*map(_unpacked, content["models"])]
        )
        kinds = content["kinds"] if content["version"] > 2 else KINDS[: len(states)]
        if "colour" not in kinds or not set(kinds) <= set(KINDS):
            raise InputError(f"damaged: it has models for {', '.join(kinds) or 'nothing'}")
        return {kind: _model_of(state) for kind, state in zip(kinds, states, strict=True)}


def load_shipped_models(files: Mapping[str, str]) -> dict[str, TrainedModel]:
    return {kind: load_models(shipped(name))["colour"] for kind, name in files.items()}


def _model_of(state: dict[str, Any]) -> TrainedModel:
    model = blank_model(state)
    if model is None:
        raise InputError("damaged: some of the model's weights are missing")
    model.take_kinds(state)
    weights = dict(model.named_parameters())
    if {n: w.shape for n, w in weights.items()} != {n: t.shape for n, t in state.items()}:
        raise InputError("damaged: its weights are not those of one model")
    for name, weight in weights.items():  # far quicker than `load_state_dict`
        weight.detach().copy_(state[name])
    total = torch.stack([weight.data.sum() for weight in weights.values()])
    if has_values(total) and not total.isfinite().all():
        raise InputError("the weights hold NaN or infinite values")
    return model
