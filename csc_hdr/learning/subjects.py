"""Drawn subjects that photographs hold too few of: text, threads, gratings, shapes and stars."""

import math
import random
import string
from functools import cache

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.learning.random_cameras import log_uniform
from csc_hdr.metrics.pu21 import WHITE

_FINER = 3  # drawn this much finer, so that edges fall between pixels


def add_subject(nits: Tensor, rng: random.Random, generator: torch.Generator) -> Tensor:
    """Draw something on a (3, size, size) crop, often over a strong colour."""
    size = nits.shape[-1]
    draw = rng.choices([_text, _threads, _grating, _shapes, None], [3, 3, 2, 1.5, 1.5])[0]
    if draw is None:
        return _night(nits, rng) + _stars(rng, generator, size)
    # The scene stays as a texture, so that the ground is not always flat.
    texture = (nits.log() - nits.log().mean((1, 2), keepdim=True)).mul_(rng.random() ** 2).exp_()
    level = WHITE * log_uniform(rng, 0.01, 0.7)
    picture = level * _colour(rng, strong=rng.random() < 0.6) * texture
    for _ in range(rng.randint(4, 9) if draw is _shapes else rng.randint(1, 2)):
        pale = rng.random() < 0.65
        contrast = log_uniform(rng, 0.7, 6) if pale else log_uniform(rng, 0.03, 2)
        ink = level * contrast * _colour(rng, strong=not pale and rng.random() < 0.5)
        picture = torch.lerp(picture, ink * texture.mean(0), draw(rng, size))
    return gaussian_blur(picture, rng.uniform(0.3, 0.8)) if rng.random() < 0.6 else picture


def add_bars(nits: Tensor, rng: random.Random) -> Tensor:
    """Cross a (C, size, size) crop with thin, level bars and sills, as a window has.

    The shortest exposure can miss such a line altogether, as if it had moved.
    """
    position = torch.arange(float(size := nits.shape[-1]))
    for _ in range(rng.randint(2, size // 8)):
        tilt = rng.choice([0, 0, rng.gauss(0, 0.03)])
        distance = position[:, None] + tilt * position - rng.uniform(0, size)
        is_sill = rng.random() < 0.2
        width = rng.uniform(4, size) if is_sill else log_uniform(rng, 0.6, 2.5)
        cover = (distance + 1).clamp(0, 1) - (distance + 1 - width).clamp(0, 1)
        if rng.random() < 0.4:
            cover = cover * (position - rng.uniform(0, size)).mul(rng.choice([-1, 1])).clamp(0, 1)
        gain = log_uniform(rng, 0.02, 0.5) if rng.random() < 0.75 else log_uniform(rng, 1.5, 6)
        nits = nits * (1 + (gain - 1) * (cover.T if rng.random() < 0.2 else cover))
    return nits


def _colour(rng: random.Random, strong: bool) -> Tensor:
    faintest = 0.01 if strong else 0.6
    colour = [1, log_uniform(rng, faintest, 1), log_uniform(rng, faintest, 0.2 if strong else 1)]
    return torch.tensor(rng.sample(colour, 3)).view(3, 1, 1)


def _canvas(size: int) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    image = Image.new("L", (size * _FINER,) * 2)
    return image, ImageDraw.Draw(image)


def _coverage(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.asarray(image.reduce(_FINER), np.float32) / 255)


@cache
def _font(height: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(height)


def _text(rng: random.Random, size: int) -> Tensor:
    image, pen = _canvas(size)
    height = round(_FINER * log_uniform(rng, 6, 30))
    letters = string.ascii_lowercase * 2 + string.ascii_uppercase + string.digits + " " * 14
    for top in range(-rng.randrange(height), image.height, round(height * rng.uniform(1.1, 2.5))):
        line = "".join(rng.choices(letters, k=2 * image.width // height + 2))
        pen.text((-rng.randrange(height), top), line, 255, _font(height))
    angle = rng.choice([0, 90]) + rng.choice([rng.gauss(0, 2), rng.uniform(-45, 45)])
    return _coverage(image.rotate(angle, Image.Resampling.BILINEAR))


def _threads(rng: random.Random, size: int) -> Tensor:
    image, pen = _canvas(size)
    heading, spread = rng.uniform(0, math.tau), rng.choice([0.1, 3])
    for _ in range(round(log_uniform(rng, 2, 30) * (size / 64) ** 2)):
        points = [(rng.uniform(0, image.width), rng.uniform(0, image.width))]
        angle, bend = rng.gauss(heading, spread), rng.choice([0, rng.gauss(0, 0.2)])
        for step in range(rng.randint(2, 16)):
            (x, y), turned = points[-1], angle + step * bend
            points.append((x + 4 * _FINER * math.cos(turned), y + 4 * _FINER * math.sin(turned)))
        pen.line(points, rng.randint(128, 255), round(log_uniform(rng, 1.5, 9)))
    return _coverage(image)


def _shapes(rng: random.Random, size: int) -> Tensor:
    image, pen = _canvas(size)
    for _ in range(rng.randint(1, 5)):
        x, y = (rng.uniform(0, image.width) for _ in range(2))
        radius = _FINER * log_uniform(rng, 1.5, 24)
        if rng.random() < 0.4:
            pen.ellipse((x - radius, y - radius, x + radius, y + radius), 255)
        else:
            pen.regular_polygon((x, y, radius), rng.randint(3, 5), rng.uniform(0, 120), 255)
    return _coverage(image)


def _grating(rng: random.Random, size: int) -> Tensor:
    """Draw stripes, from soft to hard, that bend and narrow across a part of the crop."""
    down, across = torch.arange(size)[:, None] / size - 0.5, torch.arange(size) / size - 0.5
    angle = rng.choice([0, math.pi / 2, rng.uniform(0, math.pi)]) + rng.gauss(0, 0.05)
    along = down * math.cos(angle) + across * math.sin(angle)
    warp = rng.gauss(0, 0.15) * along**2 + rng.gauss(0, 0.08) * (down**2 + across**2)
    period = log_uniform(rng, 2.3, 12)
    wave = (math.tau * (size * (along + warp) / period + rng.random())).sin()
    stripes = (wave * rng.uniform(1, 1 + period / 2) + rng.gauss(0, 0.5)).sigmoid()
    stripes = (stripes - stripes.min()) / (stripes.max() - stripes.min() + 1e-6)
    side = down * rng.gauss(0, 1) + across * rng.gauss(0, 1) + rng.uniform(-0.1, 0.6)
    return stripes * (side * size * 2).sigmoid()


def _night(nits: Tensor, rng: random.Random) -> Tensor:
    return (nits / nits.mean()) ** rng.uniform(0, 0.5) * log_uniform(rng, 0.05, 20)


def _stars(rng: random.Random, generator: torch.Generator, size: int) -> Tensor:
    count = round(log_uniform(rng, 4, 80) * (size / 64) ** 2)
    place = torch.rand(2, count, 1, generator=generator) * size
    down, across = (-0.5 * ((torch.arange(size) - place) / rng.uniform(0.35, 1.1)) ** 2).exp()
    faintest = log_uniform(rng, 1, 100)
    light = (faintest / torch.rand(count, generator=generator) ** 1.3).clamp_max(5 * WHITE)
    warmth = torch.randn(count, generator=generator) * rng.uniform(0.1, 0.7)
    colours = light * torch.outer(torch.tensor([0.7, 0, -1.1]), warmth).exp()
    return (colours[:, None] * down.T) @ across
