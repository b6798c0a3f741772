"""Dual-ISO DNGs, written with tifffile."""

import numpy as np
import tifffile
import torch

from csc_hdr.camera.colour_array import named
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.raw.dual_iso import DualISO

NEUTRAL = np.array([0.5, 1, 0.7])
CAMERA_FROM_SRGB = NEUTRAL[:, None] * np.array(
    [[0.7, 0.25, 0.05], [0.1, 0.8, 0.1], [0.05, 0.25, 0.7]]
)


def rationals(values):
    return [part for value in np.ravel(values) for part in (round(value * 100000), 100000)]


def write_dual_iso(
    path,
    scene,
    *,
    ratio=7.7,
    phase=1,
    bits=14,
    bayer="RGGB",
    offset=9,
    read_noise=(6, 9),
    black=2048,
    white=(15200, 14600),
    bell=0,
    border=0,
    orientation=1,
    seed=0,
    tags=None,
):
    """Return the true sensor and the scene in the camera's colours. Levels are in 14-bit counts."""
    rng, scale = np.random.default_rng(seed), 2.0 ** (bits - 14)
    black, white = np.round(np.multiply(black, scale)), np.array(white) * scale // 1
    seen = torch.einsum("dc,bchw->bdhw", torch.tensor(CAMERA_FROM_SRGB).float(), scene)
    light = np.pad(named(bayer).sample(seen)[0, 0].numpy(), ((0, 0), (border, 0)))
    electrons = rng.poisson(light * (2**bits - 1 - black.mean()) / (0.4 * scale))
    rows, columns = np.indices(light.shape)
    high = ((rows - phase) % 4 < 2).astype(int)
    counts = electrons * 0.4 * scale * ratio**high + offset * scale * high
    counts += np.broadcast_to(black, (2, 2))[rows % 2, columns % 2]
    counts += rng.normal(size=counts.shape) * np.array(read_noise)[high] * scale
    colour = np.array(named(bayer).cell)[rows % 2, columns % 2]
    ceiling = np.broadcast_to(white.reshape(2, -1), (2, 3))[high, colour]
    counts = counts.clip(0, ceiling + bell * scale * rng.normal(size=counts.shape))
    tags = {
        274: ("H", orientation),
        33421: ("H", (2, 2)),
        33422: ("B", ["RGB".index(site) for site in bayer]),
        50706: ("B", (1, 4, 0, 0)),
        50708: ("s", "simulated"),
        50714: ("H", round(black.mean())),
        50717: ("H", 2**bits - 1),
        50721: ("2i", rationals(CAMERA_FROM_SRGB @ np.linalg.inv(rgb_to_xyz(REC709)))),
        50728: ("2I", rationals(NEUTRAL)),
        50778: ("H", 21),
        50829: ("I", (0, border, *counts.shape)),
    } | (tags or {})
    extras = [
        (code, kind, np.size(value) // len(kind), value) for code, (kind, value) in tags.items()
    ]
    tifffile.imwrite(
        path, counts.round().astype(np.uint16), photometric="cfa", extratags=extras, metadata=None
    )
    noise, shot = tuple(level * scale for level in read_noise), 0.4 * scale
    levels = tuple(black.flat) if black.ndim else float(black)
    return DualISO(
        phase, ratio, offset * scale, tuple(white), (shot, shot * ratio), noise, levels
    ), seen
