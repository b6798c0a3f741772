"""Filter banks and trained models. They load without running pickled code."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from csc_hdr.errors import InputError, check_version
from csc_hdr.io.arrays import read_array
from csc_hdr.io.files import PathLike, reading, writing
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.methods.unrolled.model import Architecture, UnrolledADMM
from csc_hdr.tensors import has_values

_VERSION = 1
_BANK, _MODEL = "csc-hdr filter bank", "csc-hdr unrolled model"


def shipped(name: str) -> Path:
    """A file of `checkpoints/`, which a wheel holds inside the package and a clone beside it."""
    package = Path(__file__).parent.parent
    installed = package / "checkpoints" / name
    return installed if installed.exists() else package.parent / "checkpoints" / name


def load_tensors(path: PathLike) -> Any:
    with reading(path, "a PyTorch file of tensors"):
        try:
            return torch.load(path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch's own message advises loading it unsafely
            raise InputError(
                "truncated, damaged, or holds pickled code, which is never run"
            ) from error


def _unwrap(content: Any, kind: str) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f"not a {kind}")
    check_version(content.get("version"), _VERSION, f"a {kind}")
    return content


def _save(path: PathLike, kind: str, **content: Any) -> None:
    with writing(path) as temporary, temporary.open("wb") as file:
        torch.save({"format": kind, "version": _VERSION, **content}, file)


def save_filters(path: PathLike, bank: FilterBank) -> None:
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


def save_model(path: PathLike, model: UnrolledADMM) -> None:
    state = {name: tensor.detach().cpu().clone() for name, tensor in model.state_dict().items()}
    _save(path, _MODEL, architecture=vars(model.architecture), state=state)


def load_model(path: PathLike) -> UnrolledADMM:
    with reading(path, "a trained model"):
        content = _unwrap(load_tensors(path), _MODEL)
        with torch.device("meta"):  # no time spent on, and no random numbers drawn for, a start
            model = UnrolledADMM(Architecture(**content["architecture"]))
        state = {name: tensor.float() for name, tensor in content["state"].items()}
        model.load_state_dict(state, assign=True)
        if any(has_values(weight) and not weight.isfinite().all() for weight in model.parameters()):
            raise InputError("the weights hold NaN or infinite values")
        return model
