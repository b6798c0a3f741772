"""Everyday subjects that are unlike a landscape, drawn from a seed. White is about 1."""

import string
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from torch import Tensor

from csc_hdr.evaluation.demo_scene import demo_scene


class Canvas:
    """Draws the subjects. Each method that `SUBJECTS` names gives (H, W) or (3, H, W) radiance."""

    def __init__(self, height: int, width: int, seed: int) -> None:
        self.size, self.rng = (height, width), np.random.default_rng(seed)
        self.down, self.across = np.indices(self.size)

    def clouds(self, scale: float, stops: float) -> np.ndarray:
        field = ndimage.gaussian_filter(self.rng.normal(size=self.size), scale, mode="wrap")
        return 2 ** (stops * field / field.std())

    def tint(self, spread: float = 0.3) -> np.ndarray:
        return np.exp(self.rng.normal(0, spread, (3, 1, 1)))

    def room(self) -> np.ndarray:
        scene = demo_scene(*self.size)[0].numpy()
        scene = scene[..., :: self.rng.choice([-1, 1])] ** self.rng.uniform(0.6, 1)
        return scene / np.quantile(scene, 0.95) * self.tint(0.15)

    def points(self, share: float, faintest: float, brightest: float) -> np.ndarray:
        there = self.rng.random(self.size) < share
        light = faintest * (brightest / faintest) ** self.rng.random(self.size) ** 2
        warmth = self.rng.normal(0, 0.3, self.size) * np.array([1, 0, -1])[:, None, None]
        return there * light * np.exp(warmth)

    def stripes(self, period: float, degrees: float = 0.0, duty: float = 0.5) -> np.ndarray:
        angle = np.radians(degrees)
        position = self.down * np.cos(angle) + self.across * np.sin(angle)
        return ((position + 1e-6) / period % 1 < duty).astype(float)

    def pane(self, share: float) -> np.ndarray:
        height, width = (round(side * share**0.5) for side in self.size)
        top = self.rng.integers(self.size[0] - height)
        left = self.rng.integers(self.size[1] - width)
        inside = np.zeros(self.size, bool)
        inside[top : top + height, left : left + width] = True
        return inside

    def print(self, points: int) -> np.ndarray:
        page = Image.new("L", self.size[::-1])
        letters = list(string.ascii_lowercase + " " * 6)
        for top in range(4, self.size[0], round(1.4 * points)):
            line = "".join(self.rng.choice(letters, self.size[1] // 3))
            ImageDraw.Draw(page).text((6, top), line, 255, ImageFont.load_default(points))
        return np.asarray(page) / 255

    def patches(self, side: int) -> np.ndarray:
        colours = 2 ** self.rng.uniform(-5, 0, (3, *(length // side + 1 for length in self.size)))
        lines = (self.down % side < 3) | (self.across % side < 3)
        return np.where(lines, 0.02, colours[:, self.down // side, self.across // side])

    def windows(self) -> np.ndarray:
        lit = self.rng.random((self.size[0] // 7 + 1, self.size[1] // 5 + 1)) ** 6
        frames = (self.down % 7 < 3) & (self.across % 5 < 2) & (self.down > 0.3 * self.size[0])
        return lit[self.down // 7, self.across // 5] * frames

    def polar(self) -> np.ndarray:
        return (self.down - self.size[0] / 2) * 1j + self.across - self.size[1] / 2

    def screen(self, share: float, pattern: np.ndarray) -> np.ndarray:
        return np.where(self.pane(share), (0.1 + pattern) * self.clouds(20, 0.4), self.room() / 3)


SUBJECTS: dict[str, Callable[[Canvas], np.ndarray]] = {
    "stars": lambda c: 0.002 * c.clouds(40, 0.3) + c.points(0.004, 0.02, 20),
    "a dense star field": lambda c: 0.004 * c.clouds(20, 0.6) + c.points(0.04, 0.01, 3),
    "city lights": lambda c: 0.005 * c.clouds(12, 0.7) + 3 * c.windows() + c.points(0.002, 1, 30),
    "a printed page": lambda c: (1 - 0.93 * c.print(11)) * c.clouds(60, 0.2) * c.tint(0.1),
    "pale text on a screen": lambda c: 0.01 * c.tint() + c.print(9) * c.tint(),
    "a colour chart": lambda c: c.patches(32) * c.clouds(80, 0.1),
    "a zone plate": lambda c: 0.52 + 0.48 * np.cos(np.pi * abs(c.polar()) ** 2 / c.size[1]),
    "a Siemens star": lambda c: 0.04 + (np.sin(48 * np.angle(c.polar())) > 0),
    "a chequerboard": lambda c: 0.04 + abs(c.stripes(16) - c.stripes(16, 90)),
    "graph paper": lambda c: (
        c.clouds(60, 0.2) * (1 - 0.6 * c.stripes(8, 0, 0.1) - 0.3 * c.stripes(8, 90, 0.1))
    ),
    "blinds": lambda c: c.room() * (0.1 + c.stripes(c.rng.uniform(5, 9), 0.5)),
    "blinds at the mask's period": lambda c: c.screen(0.3, c.stripes(4)),
    "a fence": lambda c: c.room() * (0.15 + c.stripes(3, 90)),
    "a screen's grid": lambda c: c.screen(0.2, c.stripes(2) * c.stripes(2, 90)),
    "a fine grating": lambda c: c.screen(
        0.2, c.stripes(c.rng.uniform(2, 2.3), c.rng.choice([0, 45]))
    ),
    "woven fabric": lambda c: (
        c.tint() * c.clouds(25, 0.7) * (0.2 + c.stripes(3.3, 8) * c.stripes(3.7, 98))
    ),
    "a striped shirt": lambda c: c.tint() * c.clouds(25, 0.7) * (0.3 + c.stripes(4.2, 3)),
    "grain": lambda c: 0.3 * c.clouds(0, 0.25) * c.clouds(50, 0.5) * c.tint(),
    "gravel": lambda c: 0.2 * c.clouds(0.7, 0.8) * c.clouds(3, 0.5) * c.tint(0.1),
    "wood": lambda c: c.tint() * 0.3 * c.clouds(0.6, 0.15)[:, :1] * c.clouds(30, 0.3),
    "a clear sky": lambda c: (
        (0.3 + 0.4 * c.down / c.size[0]) * np.array([0.4, 0.7, 1.3])[:, None, None]
    ),
    "fog": lambda c: 0.7 * c.clouds(50, 0.03) * c.tint(0.05),
    "darkness": lambda c: c.room() / 150,
    "a blown frame": lambda c: c.room() * 300,
}


def draw(name: str, height: int, width: int, seed: int) -> Tensor:
    picture = np.broadcast_to(SUBJECTS[name](Canvas(height, width, seed)), (3, height, width))
    return torch.from_numpy(picture.astype(np.float32))[None]
