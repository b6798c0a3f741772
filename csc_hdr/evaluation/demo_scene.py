"""A drawn HDR scene of 16 stops: a dim room, a bright window, a tree, a lamp and textures."""

import math
import random

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from torch import Tensor

_OVERSAMPLING = 2
_STOPS = 16


def demo_scene(height: int = 384, width: int = 576, seed: int = 0) -> Tensor:
    """Draw the scene, as (1, 3, height, width) radiance."""
    size = (height * _OVERSAMPLING, width * _OVERSAMPLING)
    y, x = torch.meshgrid(
        torch.linspace(0, 1, size[0]), torch.linspace(0, 1, size[1]), indexing="ij"
    )
    generator = torch.Generator().manual_seed(seed)

    def box(left: float, top: float, right: float, bottom: float) -> Tensor:
        return (x > left) & (x < right) & (y > top) & (y < bottom)

    def grain(rows: int, columns: int, strength: float) -> Tensor:
        noise = torch.randn(1, 1, rows, columns, generator=generator)
        return (strength * F.interpolate(noise, size, mode="bicubic")[0, 0]).exp()

    def colour(*rgb: float) -> Tensor:
        return torch.tensor(rgb, dtype=torch.float32).view(3, 1, 1)

    course = (y * 18).floor()
    mortar = ((y * 18) % 1 < 0.12) | ((x * 12 + course / 2) % 1 < 0.05)
    surface = torch.where(
        mortar, colour(0.55, 0.52, 0.48), colour(0.5, 0.22, 0.14) * grain(18, 24, 0.2)
    )
    surface = torch.where(y > 0.8, colour(0.4, 0.25, 0.12) * grain(90, 8, 0.25), surface)
    rng = random.Random(seed)
    for left in np.arange(0.04, 0.32, 0.035):
        spine = colour(*(rng.uniform(0.05, 0.8) for _ in "rgb")) * (1 - 0.6 * ((y * 40) % 3 < 0.4))
        surface = torch.where(box(left, rng.uniform(0.58, 0.66), left + 0.03, 0.83), spine, surface)

    from_lamp = torch.hypot((x - 0.2) * width / height, y - 0.28)
    light = (colour(1, 0.85, 0.6) * 0.2 / (from_lamp**2 + 0.01) + 0.8) * 2 ** (
        -7 * (y - 0.45).clamp_min(0) - 1.5 * x
    )
    scene = surface * grain(160, 240, 0.08) * light
    scene = torch.where(from_lamp < 0.035, colour(260, 220, 150) * (1 - 400 * from_lamp**2), scene)
    scene = torch.where(box(0.198, 0, 0.202, 0.245), 0.02, scene)

    sky = torch.lerp(colour(7, 13, 28), colour(34, 30, 26), y * 1.3) * grain(10, 8, 0.2)
    sky = sky + colour(1, 0.85, 0.6) * 200 * torch.exp(
        -((torch.hypot((x - 0.84) * width / height, y - 0.24) / 0.035) ** 2)
    )
    outside = torch.where(
        y > 0.6 + 0.03 * torch.sin(14 * x), colour(3, 6, 1.5) * grain(120, 200, 0.35), sky
    )
    outside = torch.where(_tree(size, rng), colour(1.5, 1.1, 0.8), outside)
    scene = torch.where(
        box(0.45, 0.08, 0.95, 0.74), colour(0.3, 0.3, 0.28) * grain(6, 60, 0.1), scene
    )
    panes = box(0.465, 0.1, 0.935, 0.72) & ((x - 0.7).abs() > 0.004) & ((y - 0.4).abs() > 0.005)
    scene = F.avg_pool2d(torch.where(panes, outside, scene)[None], _OVERSAMPLING)
    return scene.clamp_min(scene.max() / 2**_STOPS)


def _tree(size: tuple[int, int], rng: random.Random) -> Tensor:
    canvas = Image.new("1", size[::-1])
    pen = ImageDraw.Draw(canvas)

    def branch(x: float, y: float, angle: float, length: float, depth: int) -> None:
        end = (x + length * math.sin(angle), y - length * math.cos(angle))
        pen.line([(x, y), end], fill=1, width=max(1, round(length / 11)))
        for side in (-1, 1) if depth else ():
            branch(
                *end,
                angle + side * rng.uniform(0.2, 0.6),
                length * rng.uniform(0.65, 0.85),
                depth - 1,
            )

    branch(0.61 * size[1], 0.72 * size[0], 0.05, 0.15 * size[0], 7)
    return torch.from_numpy(np.array(canvas))
