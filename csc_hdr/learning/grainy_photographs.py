"""Scenes of low contrast under a sensor with no mask, whose noise is up to a tenth of its range."""

import random

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.learning.plain_areas import Staged
from csc_hdr.learning.random_cameras import Optics, log_uniform
from csc_hdr.metrics.pu21 import WHITE

_DIM_WHITE = 3.0  # cd/m²; so dim that PU21 weighs errors nearly evenly, as such noise does


def grainy_camera(rng: random.Random, size: int, optics: Optics) -> CodedCamera:
    read_noise = log_uniform(rng, 0.008, 0.1)
    return CodedCamera(
        torch.ones(size, size),
        psf=optics.psf,
        response="linear",
        bits=rng.choice([8, 12, 16]),
        dynamic_range=1e6,
        shot_noise=rng.choice([0, 0, read_noise**2 * rng.uniform(0, 3)]),
        read_noise=read_noise,
        black_level=rng.choice([0, 3 * read_noise]),
        bayer=optics.bayer,
    )


def grainy_photograph(crop: Tensor, camera: CodedCamera, rng: random.Random) -> Staged:
    """Flatten the contrast of a (3, size, size) crop in cd/m², and fill the sensor's range."""
    order = rng.sample(range(3), 3) if rng.random() < 0.3 else [0, 1, 2]
    flat = (crop[order] / WHITE) ** (1 / rng.uniform(1.6, 2.4))
    light = _DIM_WHITE * (flat * rng.uniform(0.9, 1.6)).clamp_max(1)
    headroom = float(camera.black_level)  # as much above white as under black
    return Staged(light[None], _DIM_WHITE / (1 - 2 * headroom))
