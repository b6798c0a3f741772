"""One numeric array from a MATLAB file."""

from collections.abc import Mapping

import numpy as np

from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.io.formats.npy import check_array_size

_NUMERIC = ("double", "single", "logical", "int", "uint")


def read_variable(path: PathLike, preferred: tuple[str, ...]) -> np.ndarray:
    from scipy.io.matlab import matfile_version

    with open(path, "rb") as file:  # early writers of HDF5 call themselves 7.0 in the text
        is_hdf5 = file.read(10) == b"MATLAB 7.3" or matfile_version(file)[0] == 2
    array = (_read_hdf5 if is_hdf5 else _read_classic)(path, preferred)
    if array.dtype.kind not in "buif":
        raise InputError(f"holds {array.dtype} values, not real numbers")
    return array


def _read_classic(path: PathLike, preferred: tuple[str, ...]) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, kind in whosmat(path) if kind.startswith(_NUMERIC)}
    name = _choose(shapes, preferred)
    return loadmat(path, variable_names=[name])[name]


def _read_hdf5(path: PathLike, preferred: tuple[str, ...]) -> np.ndarray:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "MATLAB 7.3 files need h5py: pip install h5py, or save it with save(..., '-v7')"
        ) from None
    with h5py.File(path, "r") as file:
        shapes = {}
        for name in file:
            # A link, or data that is stored elsewhere, would read some other file.
            if isinstance(file.get(name, getlink=True), h5py.HardLink):
                item = file[name]
                kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
                stored = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
                if stored and kind.startswith(_NUMERIC) and not item.attrs.get("MATLAB_empty"):
                    shapes[name] = item.shape[::-1]
        array = file[_choose(shapes, preferred)][()]
    # MATLAB's arrays run down the columns.
    return np.array(array.T, array.dtype.newbyteorder("="), order="C")


def _choose(shapes: Mapping[str, tuple[int, ...]], preferred: tuple[str, ...]) -> str:
    names = [name for name in shapes if max(shapes[name], default=1) > 1] or list(shapes)
    if len(names) > 1:
        names = [name for name in names if name.lower() in preferred] or names
    if len(names) != 1:
        raise InputError(
            f"must hold one numeric array, or one named {preferred[0]!r}; found {names}"
        )
    check_array_size(shapes[names[0]])
    return names[0]
