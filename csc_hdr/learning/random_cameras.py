"""The range of cameras that the unrolled stages are trained on."""

import math
import random

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import FOUR_EXPOSURES, Mask
from csc_hdr.camera.mosaic import BAYER_PATTERNS
from csc_hdr.camera.optics import DEFAULT_PSF_SIGMA

_MASK_SHARES = {
    "four-exposure": 5,
    "uniform": 2,
    "gaussian": 2,
    "binary": 2,
    "fixed": 2,
    "interleaved": 2,
}


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_psf(rng: random.Random) -> Tensor | float | None:
    """None, the default, or an elliptical Gaussian up to σ = 1.6 that varies with colour."""
    choice = rng.random()
    if choice < 0.16:
        return None
    if choice < 0.62:
        return DEFAULT_PSF_SIGMA
    sigma = log_uniform(rng, 0.35, 1.6)
    radius = math.ceil(2.5 * sigma)
    sigmas = sigma * torch.tensor([rng.uniform(0.92, 1.08) for _ in range(6)]).view(2, 3, 1)
    down, across = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / sigmas) ** 2)
    return down[:, :, None] * across[:, None, :]


def random_mask(rng: random.Random, size: int) -> Tensor:
    kind = rng.choices(list(_MASK_SHARES), list(_MASK_SHARES.values()))[0]
    levels: list[float] = []
    if kind in ("four-exposure", "fixed"):
        stops = rng.uniform(2, 8)
        levels = [1, 2**-stops, 2 ** -rng.uniform(0, stops), 2 ** -rng.uniform(0, stops)]
        levels = levels if rng.random() < 0.6 else list(FOUR_EXPOSURES)
        rng.shuffle(levels)
    elif kind == "interleaved":
        levels = [1, 2 ** -rng.uniform(1, 6)]
    block = rng.choices([1, 2, 4, 8], [10, 8 if kind == "interleaved" else 2, 0.5, 1.5])[0]
    return _window(Mask(kind, tuple(levels), block, rng.getrandbits(31)), rng, size)


def _window(mask: Mask, rng: random.Random, size: int) -> Tensor:
    top, left = rng.randrange(8), rng.randrange(8)
    return mask.render(top + size, left + size)[top:, left:]


def random_camera(
    rng: random.Random, size: int, psf: Tensor | float | None, bayer: bool
) -> CodedCamera:
    """A camera for size × size crops. Its exposure is left to the caller."""
    pattern = rng.choice(BAYER_PATTERNS) if bayer else None
    choice = rng.random()
    if choice < (0.2 if bayer else 0.45):
        return CodedCamera(
            _window(Mask(seed=rng.getrandbits(31)), rng, size), psf=psf, bayer=pattern
        )
    if bayer and choice < 0.6:
        dual_iso = Mask("interleaved", (1, 2 ** -rng.uniform(1, 5)), block=2)
        mask, response = _window(dual_iso, rng, size), "linear"
    else:
        mask = random_mask(rng, size)
        response = rng.choice(["gamma:2.2", "srgb", "linear", f"gamma:{rng.uniform(1.5, 2.8)}"])
    noisy = rng.random() < (0.7 if response == "linear" else 0.35)
    read_noise = log_uniform(rng, 5e-5, 5e-3) * noisy
    raw = response == "linear" and noisy
    return CodedCamera(
        mask,
        psf=psf,
        response=response,
        bits=rng.choice([8, 10, 12, 14, 14, 16] if response == "linear" else [8, 8, 8, 8, 10, 12]),
        dynamic_range=1e6 if raw else rng.choice([1000, 1000, log_uniform(rng, 250, 16000)]),
        shot_noise=log_uniform(rng, 1e-5, 3e-3) * noisy,
        read_noise=read_noise,
        black_level=0.03 * raw,
        bayer=pattern,
    )
