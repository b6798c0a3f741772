"""Files of tensors, and filter banks among them. They load without running pickled code."""

import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from csc_hdr.core.errors import InputError, check_version
from csc_hdr.io.arrays import read_array
from csc_hdr.io.files import PathLike, reading, writing
from csc_hdr.layers.filter_bank import FilterBank, filters_first


class TensorFormat(NamedTuple):
    name: str
    version: int

    def save(self, path: PathLike, **content: Any) -> None:
        """Write a file of this format atomically."""
        with writing(path) as temporary, temporary.open("wb") as file:
            torch.save({"format": self.name, "version": self.version, **content}, file)

    def unwrap(self, content: Any) -> dict[str, Any]:
        if not isinstance(content, dict) or content.get("format") != self.name:
            raise InputError(f"not a {self.name}")
        check_version(content.get("version"), self.version, f"a {self.name}")
        return content


_BANK = TensorFormat("csc-hdr filter bank", 2)
_SCHEDULE = TensorFormat("csc-hdr schedule", 1)
BANK_PRESETS = {"paper": "filters.pt", "hdr": "filters_hdr.pt"}
GENERAL_SCHEDULE = "schedule.pt"


def shipped(name: str) -> Path:
    """Locate a file of `checkpoints/`, inside the package in a wheel, or else beside it."""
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


def save_filters(path: PathLike, bank: FilterBank) -> None:
    """Write a bank of filters atomically, for `load_filters`.

    Args:
        path: a `.pt` file.
        bank: the filters, with their schedule if they have one.

    Raises:
        InputError: if the file cannot be written.

    Examples:
        >>> from csc_hdr import FilterBank
        >>> from csc_hdr.io import save_filters
        >>> save_filters("bank.pt", FilterBank.random(4, 5))
    """
    _BANK.save(path, filters=bank.weight.detach().cpu().clone(), schedule=bank.schedule)


def save_schedule(path: PathLike, schedule: torch.Tensor) -> None:
    _SCHEDULE.save(path, schedule=schedule.detach().cpu().clone())


def general_schedule() -> torch.Tensor:
    """Load the shipped schedule of `log-admm`, for a bank that has none of its own."""
    return _SCHEDULE.unwrap(load_tensors(shipped(GENERAL_SCHEDULE)))["schedule"]


def load_filters(path: PathLike | None = None, *, preset: str | None = None) -> FilterBank:
    """Read a bank of filters.

    Args:
        path: a `.pt` file from `save_filters` or `train/learn_filters.py`, or a `.npy` or `.mat`
            array of (K, h, w) or (h, w, K) values.
        preset: in place of a file, a shipped bank. `hdr`, the default, is 16 filters of 5×5 that
            were learned through the `log-admm` solver. `paper` is 100 filters of 11×11 that were
            learned as the paper does, for `admm`, `paper` and compression.

    Returns:
        A `FilterBank`, with the schedule that was learned with it if there is one.

    Raises:
        InputError: if both a file and a preset are given, or the file holds no bank.

    Examples:
        >>> from csc_hdr.io import load_filters
        >>> load_filters().weight.shape
        torch.Size([16, 5, 5])
    """
    if preset is not None and (path or preset not in BANK_PRESETS):
        raise InputError(f"give either a file or a preset, which is {' or '.join(BANK_PRESETS)}")
    path = path or shipped(BANK_PRESETS[preset or "hdr"])
    suffix = Path(path).suffix.lower()
    with reading(path, "a filter bank"):
        if suffix in (".npy", ".mat"):
            array = read_array(path, ("d", "filters", "kernels"))
            filters = torch.from_numpy(np.ascontiguousarray(array, np.float32))
            filters = filters.squeeze() if filters.ndim > 3 else filters
            filters = filters[None] if filters.ndim == 2 else filters
            return FilterBank(filters_first(filters, last_by_default=suffix == ".mat")[:, None])
        content = load_tensors(path)
        content = (
            {"filters": filters_first(content)}
            if torch.is_tensor(content)
            else _BANK.unwrap(content)
        )
        schedule = content.get("schedule")
        if schedule is not None and not schedule.isfinite().all():
            raise InputError("its schedule holds NaN or infinite values")
        return FilterBank(content["filters"][:, None], schedule)
