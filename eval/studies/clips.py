"""Clips for the study of several readings."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.masks import Mask
from csc_hdr.camera.moving_clips import moving_clip
from csc_hdr.camera.response import Response
from csc_hdr.core.tensors import percentile

RATIO = 8
ROW_PAIRS = Mask("interleaved", (1, 1 / RATIO), 2)
# Where a scene's 99.9th percentile lies, over the level at which the more exposed rows clip.
LIGHT = {"bright": 4.0, "dim": 0.25}
_STRETCH, _STRETCHES, _APART, _WIDEST = 5, 3, 40, 320  # of a video


def top_for(frames: Tensor, light: str) -> float:
    return float(percentile(frames[len(frames) // 2][None], 99.9)) / LIGHT[light]


def stretches_of(video: Path) -> Iterator[Tensor]:
    """Yield some runs of a video's frames in linear light, halved until they are small."""
    import av

    with av.open(str(video)) as container:
        pictures = container.decode(video=0)
        for _ in range(_STRETCHES):
            run = [*islice(pictures, _APART)][-_STRETCH:]
            if len(run) < _STRETCH:
                return
            codes = torch.stack([torch.from_numpy(one.to_ndarray(format="rgb24")) for one in run])
            frames = Response("srgb").decode(codes.permute(0, 3, 1, 2) / 255)
            while frames.shape[3] > _WIDEST:
                frames = F.avg_pool2d(frames, 2)
            yield frames


def hard_clips(scene: Tensor, other: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Yield clips in which neighbours mislead. The change comes with the middle frame."""
    calm = moving_clip(scene, 6)
    level = percentile(scene, 50) / percentile(other, 50)
    yield "a cut", torch.cat([calm[:3], moving_clip(other * level, 3, seed=1)])

    down, across = (torch.linspace(-1, 1, side) for side in calm.shape[2:])
    distance = down[:, None].hypot(across)
    flash = calm.clone()
    flash[3] *= 1 + 5 * (-4 * distance**2).exp()
    yield "a flash", flash
    yield "a fast pan", moving_clip(scene, 6, pan=(calm.shape[3] / 6, 5))

    down, across = (torch.linspace(-1, 1, side) for side in scene.shape[2:])
    lamp = ((down[:, None] - 0.6).hypot(across + 0.6) < 0.05) * 30 * percentile(scene, 99.9)
    yield "a clipped lamp", moving_clip(scene + lamp, 6)
