"""The range of cameras that the unrolled stages are trained on."""

import math
import random
from dataclasses import replace

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import FOUR_EXPOSURES, Mask
from csc_hdr.camera.mosaic import BAYER_PATTERNS, QUAD_PATTERNS, shift_pattern
from csc_hdr.camera.optics import DEFAULT_PSF_SIGMA, gaussian_psf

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


def random_psfs(rng: random.Random, bayer_share: float) -> tuple[Tensor, Tensor]:
    """A lens and what is stated of it, which is sometimes too wide or too narrow.

    It has no blur, or the default, or an elliptical Gaussian up to σ = 1.6 that varies with colour.
    """
    if rng.random() < 0.12 + 0.16 * bayer_share:
        # In a mosaic, self-calibration cannot always tell that the lens is sharp.
        unstated = rng.random() < 0.15 * bayer_share
        return gaussian_psf(0), gaussian_psf(DEFAULT_PSF_SIGMA * unstated)
    error = rng.uniform(0.8, 1.2) if rng.random() < 0.12 else 1
    if rng.random() < 0.7:
        return gaussian_psf(DEFAULT_PSF_SIGMA * error), gaussian_psf(DEFAULT_PSF_SIGMA)
    sigma = log_uniform(rng, 0.35, 1.6)
    radius = math.ceil(2.5 * sigma)
    sigmas = sigma * torch.tensor([rng.uniform(0.92, 1.08) for _ in range(6)]).view(2, 3, 1)

    def kernel(widths: Tensor) -> Tensor:
        down, across = torch.exp(-0.5 * (torch.arange(-radius, radius + 1) / widths) ** 2)
        return down[:, :, None] * across[:, None, :]

    return kernel(sigmas * error), kernel(sigmas)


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


def _random_layout(rng: random.Random, size: int, bayer: bool) -> tuple[Tensor, str | None, float]:
    """A mask, a mosaic, and how likely such a sensor is to give raw values."""
    top, left = rng.randrange(4), rng.randrange(4)
    quad = bayer and rng.random() < 0.27
    pattern = rng.choice(QUAD_PATTERNS if quad else BAYER_PATTERNS) if bayer else None
    if quad and rng.random() < 0.9:  # the others start anywhere, as after a careless crop
        top, left = top // 2 * 2, left // 2 * 2
    pattern = pattern and shift_pattern(pattern, top, left)
    choice, step = rng.random(), 2 ** -rng.uniform(1, 4)
    if quad and choice < 0.7:  # two or three exposures inside each group
        levels = rng.choice([(1, step, step, step**2), (1, step, step, 1), (1, 1, step, step)])
        turned = rng.choice([levels, levels[::-1], (*levels[1::-1], *levels[:1:-1])])
        mask, raw_share = Mask("fixed", turned), 0.5
    elif bayer and not quad and choice < 0.38:
        ratio = rng.choice([8, 2 ** rng.uniform(1, 5), 2 ** rng.uniform(1, 5)])
        mask, raw_share = Mask("interleaved", (1, 1 / ratio), block=2), 0.65
    elif choice > (0.85 if quad else 0.64 if bayer else 0.42):
        mask, raw_share = Mask(seed=rng.getrandbits(31)), 0.0
    else:
        return random_mask(rng, size), pattern, 0.3
    return mask.render(top + size, left + size)[top:, left:], pattern, raw_share


def random_camera(rng: random.Random, size: int, psf: Tensor, bayer: bool) -> CodedCamera:
    """A camera for size × size crops. Its exposure is left to the caller."""
    mask, pattern, raw_share = _random_layout(rng, size, bayer)
    if rng.random() < raw_share:
        response = "linear"
    elif rng.random() < (0.5 if raw_share else 0.85):
        return CodedCamera(mask, psf=psf, bayer=pattern)
    else:
        response = rng.choice(["gamma:2.2", "srgb", f"gamma:{rng.uniform(1.5, 2.8)}"])
    noisy = rng.random() < (0.8 if response == "linear" else 0.6)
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


def photograph(
    camera: CodedCamera, truth: Tensor, hi: float, rng: random.Random, generator: torch.Generator
) -> Capture:
    """A capture whose calibration is now and then slightly off, as a real camera's always is."""
    exposure, mask = camera.expose(truth)
    if rng.random() < (0.1 if camera.bayer else 0.15):  # each pixel's own gain
        shape = mask.shape if rng.random() < 0.7 else exposure.shape
        exposure = exposure * (
            1 + rng.uniform(0.01, 0.035) * torch.randn(shape, generator=generator)
        )
    if rng.random() < 0.06:  # the ratios between the levels
        exposure = exposure * mask.clamp_min(1e-3) ** rng.gauss(0, 0.004)
    if camera.read_noise and rng.random() < 0.3:  # an offset that each row shares
        rows = torch.randn(exposure.shape[-2], 1, generator=generator)
        exposure = exposure + hi * camera.read_noise * rng.uniform(0.05, 0.4) * rows
    if rng.random() < 0.06:  # stuck pixels, once found
        mask = mask * (torch.rand(mask.shape, generator=generator) > log_uniform(rng, 3e-4, 3e-3))
    sensor_range = torch.tensor([[hi / camera.dynamic_range, hi]])
    capture = camera.digitise(exposure, mask, sensor_range, generator)
    error = rng.uniform(0.8, 1.2) if rng.random() < 0.5 else 1
    return replace(
        capture, shot_noise=capture.shot_noise * error**2, read_noise=capture.read_noise * error
    )
