"""What photographs have and clean panoramas lack: other colours, near lamps, glare and grain."""

import math
import random
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.learning.random_cameras import log_uniform
from csc_hdr.metrics.pu21 import WHITE

_WIDE = 96


@dataclass(frozen=True)
class Look:
    """An affine map of log RGB: contrast, saturation, hue, white balance and brightness."""

    mixing: Tensor
    gain: Tensor

    @classmethod
    def of_a_photograph(cls, rng: random.Random) -> "Look":
        """Keep a photograph's colours, and dim it to where PU21 weighs errors as sRGB does."""
        order = rng.sample(range(3), 3) if rng.random() < 0.3 else [0, 1, 2]
        return cls(torch.eye(3)[order], torch.tensor(math.log(WHITE) + rng.uniform(-1.5, 0)))

    @classmethod
    def random(cls, rng: random.Random, *, grey: bool, raw: bool) -> "Look":
        """Draw a look. `raw` gives a sensor's own colours, which are pale and green."""
        saturation = rng.uniform(0.5, 1.0) if raw else rng.uniform(0.6, 1.5)
        mixing = rng.uniform(0.85, 1.35) * (saturation * torch.eye(3) + (1 - saturation) / 3)
        if rng.random() < 0.2:
            mixing = mixing[rng.sample(range(3), 3)]
        brightness = math.log(WHITE) + rng.uniform(-1, 0.5)
        cast = (-0.5, 0.2, -0.25) if raw else (0, 0, 0)
        gain = torch.tensor([brightness + rng.gauss(mean, 0.17) for mean in cast]).view(3, 1, 1)
        return cls(mixing.mean(0, keepdim=True), gain[:1]) if grey else cls(mixing, gain)

    def __call__(self, nits: Tensor) -> Tensor:
        return (torch.einsum("dc,chw->dhw", self.mixing, (nits / WHITE).log()) + self.gain).exp()


def add_lights(nits: Tensor, rng: random.Random, lamp_share: float) -> Tensor:
    """Now and then add a deep shadow, a lamp, and the glare that a lens spreads around them."""
    wide = nits.shape[-1] >= _WIDE  # only such a crop shows the rim of a wide area
    if rng.random() < 0.05 * (1 + wide):
        inside = blob(rng, nits.shape[-1])[0]
        nits = nits * torch.lerp(1 - inside, torch.ones(()), log_uniform(rng, 1e-4, 0.05))
    lamp = rng.random() < lamp_share + 0.1 * wide
    if lamp:
        nits = nits + _lamp(rng, nits.shape[-1])
    if rng.random() < (0.75 if lamp else 0.2):
        nits = nits + log_uniform(rng, 0.002, 0.05) * gaussian_blur(nits, log_uniform(rng, 1, 6))
    return nits


def add_sharp_lamps(nits: Tensor, rng: random.Random) -> Tensor:
    """Dim a crop, and add small lights with no glare, where deblurring rings most."""
    position = torch.arange(float(nits.shape[-1]))
    nits = nits * min(1, log_uniform(rng, 1, 60) / float(nits.mean()))
    for _ in range(rng.randint(1, 3)):
        down, across = (position - rng.randrange(len(position)) for _ in "yx")
        inside = (log_uniform(rng, 0.5, 6) + 0.5 - down[:, None].hypot(across)).clamp(0, 1)
        nits = nits + WHITE * log_uniform(rng, 0.3, 100) * inside**4
    return nits


def blob(
    rng: random.Random, size: int, radii: tuple[float, float] | None = None, softest: float = 0
) -> tuple[Tensor, Tensor]:
    """Draw an oval or a pane, which is 1 inside. Also return the distance from its middle, in
    radii."""
    position = torch.arange(float(size))
    down, across = position[:, None] - rng.uniform(0, size), position - rng.uniform(0, size)
    angle = rng.uniform(0, math.pi)
    radius = log_uniform(rng, *radii or (12 if size >= _WIDE else 2.5, size / 2))
    along = (down * math.cos(angle) + across * math.sin(angle)) / log_uniform(rng, 1, 3.5)
    aside = across * math.cos(angle) - down * math.sin(angle)
    corner = rng.choice([2, 2, 2, 6])
    distance = (along.abs() ** corner + aside.abs() ** corner) ** (1 / corner)
    softness = log_uniform(rng, 0.1, softest or max(0.3, radius / 4))
    return ((radius - distance) / softness).sigmoid(), distance / radius


def _lamp(rng: random.Random, size: int) -> Tensor:
    """Draw a bulb, flame, tube or pane, which is brightest and whitest in its middle."""
    inside, distance = blob(rng, size)
    profile = inside * (-3 * rng.random() ** 2 * distance**2).exp()
    warmth = (
        torch.tensor([0.7, 0, -1.1]).view(3, 1, 1) * rng.uniform(-0.25, 1) * rng.random() ** 0.5
    )
    colour = (warmth * (1 + rng.uniform(0, 0.8) * (1 - profile))).exp()
    return WHITE * log_uniform(rng, 0.4, 10) * profile * colour


def add_flaws(nits: Tensor, rng: random.Random, generator: torch.Generator) -> Tensor:
    """Now and then clip colours to the gamut, and add grain that belongs to the scene."""
    channels, size = len(nits), nits.shape[-1]
    if rng.random() < 0.06:
        nits = nits + rng.uniform(0.1, 0.5) * (nits - nits.mean(0))
    if rng.random() < 0.3:
        cells = size if rng.random() < 0.5 else round(size / rng.uniform(1.2, 2.2))
        grain = torch.randn(1, rng.choice([1, channels]), cells, cells, generator=generator)
        grain = F.interpolate(grain, size, mode="bilinear")[0]
        knee = log_uniform(rng, 0.01, 30)  # below it, shot noise outgrows the grain
        nits = nits + log_uniform(rng, 0.003, 0.03) * (nits * (nits + knee)).abs().sqrt() * grain
    return nits.clamp_min(1e-4)
