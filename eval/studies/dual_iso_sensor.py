"""A simulated dual-ISO camera of 14 bits, and its files."""

from pathlib import Path

import numpy as np
import tifffile
import torch
from torch import Tensor

from csc_hdr.camera.colour_array import named
from csc_hdr.camera.row_pairs import is_more_exposed
from csc_hdr.core.tensors import percentile
from csc_hdr.io.formats.primaries import REC709, rgb_to_xyz
from csc_hdr.io.tiff_directories import rationals
from csc_hdr.raw.dual_iso import DualISO

BLACK, WHITE = 2048.0, 15000.0
SENSOR = DualISO(1, 7.8, 9.0, (WHITE, WHITE), (0.35, 0.35 * 7.8), (6.0, 9.0), BLACK)
_CAMERA_FROM_SRGB = torch.tensor([[0.35, 0.125, 0.025], [0.1, 0.8, 0.1], [0.035, 0.175, 0.49]])


def as_seen(scene: Tensor) -> Tensor:
    """Convert a scene to the camera's colours, and expose it so that 0.2% clips at the low ISO."""
    seen = torch.einsum("dc,bchw->bdhw", _CAMERA_FROM_SRGB, scene.expand(1, 3, -1, -1))
    return seen / percentile(seen, 99.8)


def shoot(seen: Tensor, seed: int = 0) -> np.ndarray:
    rng, high = np.random.default_rng(seed), is_more_exposed(np.arange(seen.shape[2]), 1)[:, None]
    light = named("RGGB").sample(seen)[0, 0].clamp(0, 10).numpy() * (WHITE - BLACK)
    signal = rng.poisson(light / SENSOR.shot_noise[0]) * np.where(high, *SENSOR.shot_noise[::-1])
    noise = rng.normal(size=signal.shape) * np.where(high, *SENSOR.read_noise[::-1])
    counts = signal + noise + BLACK + high * np.asarray(SENSOR.black_offset)
    return counts.round().clip(0, WHITE).astype(np.uint16)


def write_dng(path: Path, counts: np.ndarray, frame_rate: int | None = None) -> None:
    from_srgb = _CAMERA_FROM_SRGB.double().numpy()
    tags = [
        (33421, "H", 2, (2, 2)),  # the mosaic
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),  # the version and the camera's name
        (50708, "s", 0, "simulated"),
        (50714, "H", 1, round(BLACK)),
        (50717, "H", 1, round(WHITE)),
        (50721, "2i", 9, rationals(from_srgb @ np.linalg.inv(rgb_to_xyz(REC709)))),
        (50728, "2I", 3, rationals(from_srgb.sum(1))),  # what is neutral, under daylight
        (50778, "H", 1, 21),
    ]
    tags += [(51044, "2i", 1, (frame_rate, 1))] if frame_rate else []
    tifffile.imwrite(path, counts, photometric="cfa", extratags=tags, metadata=None)  # type: ignore[arg-type]


def write_clip(folder: Path, scene: Tensor, count: int) -> None:
    """Write numbered DNGs of a pan by 4 pixels a frame, which are that much narrower in all."""
    folder.mkdir()
    wide, width = as_seen(scene), scene.shape[3] - 4 * count
    for frame in range(count):
        counts = shoot(wide[..., 4 * frame :][..., :width], frame)
        write_dng(folder / f"{frame:02}.dng", counts, frame_rate=24)  # without one, they are stills
