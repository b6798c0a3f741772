"""Colour primaries, as (x, y) of red, green, blue and white."""

from collections.abc import Sequence

import numpy as np

from csc_hdr.core.errors import InputError

REC709 = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, 0.3127, 0.3290)
XYZ = (1, 0, 0, 1, 0, 0, 1 / 3, 1 / 3)
WIDE_GAMUTS = {
    "rec2020": (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, 0.3127, 0.3290),
    "acescg": (0.713, 0.293, 0.165, 0.830, 0.128, 0.044, 0.32168, 0.33767),
}
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)


def rgb_to_xyz(chromaticities: Sequence[float]) -> np.ndarray:
    x, y = np.array(chromaticities, dtype=float).reshape(4, 2).T
    xyz = np.stack([x, y, 1 - x - y])
    if not np.isfinite(xyz).all() or y[3] <= 0 or abs(np.linalg.det(xyz[:, :3])) < 1e-9:
        raise InputError("its chromaticities do not describe a colour space")
    return xyz[:, :3] * np.linalg.solve(xyz[:, :3], xyz[:, 3] / y[3])


def to_rec709(
    chromaticities: Sequence[float], neutral: Sequence[float] | None = None
) -> np.ndarray | None:
    """Return the matrix under which the `neutral`, by default their white, is grey; or None."""
    neutral = chromaticities[6:] if neutral is None else neutral
    if np.allclose([*chromaticities, *neutral], [*REC709, *REC709[6:]], atol=1e-3):
        return None
    source, target = (
        _BRADFORD @ rgb_to_xyz([*REC709[:6], *white]).sum(1) for white in (neutral, REC709[6:])
    )
    adaptation = np.linalg.solve(_BRADFORD, (target / source)[:, None] * _BRADFORD)
    return np.linalg.solve(rgb_to_xyz(REC709), adaptation @ rgb_to_xyz(chromaticities))


def from_rec709(chromaticities: Sequence[float]) -> np.ndarray:
    back = to_rec709(chromaticities)
    return np.eye(3) if back is None else np.linalg.inv(back)
