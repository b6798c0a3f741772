"""Colour primaries, as (x, y) of red, green, blue and white."""

from collections.abc import Sequence

import numpy as np

from csc_hdr.errors import InputError

REC709 = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, 0.3127, 0.3290)


def rgb_to_xyz(chromaticities: Sequence[float]) -> np.ndarray:
    x, y = np.array(chromaticities, dtype=float).reshape(4, 2).T
    xyz = np.stack([x, y, 1 - x - y])
    if not np.isfinite(xyz).all() or y[3] <= 0 or abs(np.linalg.det(xyz[:, :3])) < 1e-9:
        raise InputError("its chromaticities do not describe a colour space")
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3] / y[3])


def to_rec709(chromaticities: Sequence[float]) -> np.ndarray | None:
    """The matrix that keeps XYZ, with no adaptation of the white point; None for Rec. 709."""
    if np.allclose(chromaticities, REC709, atol=1e-3):
        return None
    return np.linalg.solve(rgb_to_xyz(REC709), rgb_to_xyz(chromaticities))
