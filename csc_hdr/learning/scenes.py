"""Scenes to train on, and random windows of them."""

import math
import random
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.response import Response
from csc_hdr.core.tensors import centre_crop, gaussian_blur
from csc_hdr.io.files import PathLike
from csc_hdr.io.images import read_image, read_raster, stored_bits
from csc_hdr.learning.images import bundled_photographs, trim_poles
from csc_hdr.metrics import pu21

_METERING_SAMPLES = 512
_CELL = 16
_HIGHLIGHT_GAIN = 8.0


def read_scene(path: PathLike) -> "Scene":
    """Read an HDR image without a panorama's poles, or a photograph that is expanded to HDR."""
    bits, image = stored_bits(read_raster(path)), read_image(path)
    radiance = expand_photograph(image, bits) if bits else trim_poles(image)
    return Scene(radiance[0], is_photograph=bool(bits))


def bundled_scenes() -> list["Scene"]:
    """Load the bundled photographs, and the coloured ones again with an HDR scene's contrast."""
    photographs = [read_scene(path) for path in bundled_photographs()]
    coloured = [scene.nits for scene in photographs if (scene.nits != scene.nits[:1]).any()]
    harsher = [nits * nits.mean(0) ** power for nits in coloured for power in (0.25, 0.6)]
    return [*photographs, *map(Scene, harsher)]


def unseen_photographs() -> list[Tensor]:
    """Load the middles of two photographs that are not among the bundled ones, expanded to HDR."""
    from matplotlib.cbook import get_sample_data

    portrait = Path(get_sample_data("grace_hopper.jpg", asfileobj=False))
    paths = portrait, bundled_photographs()[0].with_name("ihc.png")
    return [expand_photograph(centre_crop(read_image(path), 256, 256), 8) for path in paths]


def expand_photograph(image: Tensor, bits: int) -> Tensor:
    """Hide the steps between codes, and give back to highlights some of the range they lost."""
    curve, generator = Response("srgb"), torch.Generator().manual_seed(0)
    dither = (torch.rand(image.shape, generator=generator) - 0.5) / (2**bits - 1)
    linear = curve.decode((curve.encode(image) + dither).clamp(0, 1)) + 1e-3
    brightness = linear.mean(1, keepdim=True).clamp_max(1) ** 8
    glow = (gaussian_blur(brightness, 1.0) + gaussian_blur(brightness, 6.0)) / 2
    return linear * _HIGHLIGHT_GAIN**glow


class Scene:
    """A scene in cd/m², with pixels to meter on and maps of where the hard parts are."""

    def __init__(self, radiance: Tensor, is_photograph: bool = False) -> None:
        radiance, self.is_photograph = radiance.expand(3, -1, -1), is_photograph
        self.nits = (radiance * pu21.display_gain(radiance)).clamp(1e-4, 1e8)
        pixels = self.nits.flatten(1)
        generator = torch.Generator().manual_seed(0)
        picks = torch.randint(pixels.shape[1], (_METERING_SAMPLES,), generator=generator)
        self.samples = pixels[:, picks, None]
        code = pu21.encode(self.nits).mean(0, keepdim=True)
        detail = F.avg_pool2d((code - gaussian_blur(code, 1.5)) ** 2, _CELL, ceil_mode=True)
        glare = F.max_pool2d(self.nits.amax(0, keepdim=True) / pu21.WHITE, _CELL, ceil_mode=True)
        self.columns = detail.shape[-1]
        self.by_contrast = (detail.flatten() + 1e-6).cumsum(0).tolist()
        self.by_brightness = (glare.flatten().clamp(1e-2, 2) ** 2).cumsum(0).tolist()

    def crop(self, rng: random.Random, size: int) -> Tensor:
        """Cut a window at a random zoom. Enlarged ones stand in for softer photographs."""
        cells = rng.choices([None, self.by_contrast, self.by_brightness], [27, 60, 13])[0]
        closest = 3.5 if cells is self.by_brightness else 2.2  # a panorama's lamps are tiny
        zoom = rng.choices([1, rng.uniform(1, closest), rng.uniform(0.6, 1)], [6, 3, 1])[0]
        # Turning blurs, so only windows that are enlarged anyway are turned.
        angle = rng.uniform(0, math.pi / 2) if zoom > 1.2 and rng.random() < 0.4 else 0.0
        slack = math.cos(angle) + math.sin(angle)
        _, height, width = self.nits.shape
        side = min(round(size / zoom * slack), height, width)
        if cells is None:
            top, left = rng.randint(0, height - side), rng.randint(0, width - side)
        else:
            cell = rng.choices(range(len(cells)), cum_weights=cells)[0]
            top, left = (
                _CELL * n + _CELL // 2 - rng.randrange(side) for n in divmod(cell, self.columns)
            )
            top, left = min(max(top, 0), height - side), min(max(left, 0), width - side)
        window = self.nits[None, :, top : top + side, left : left + side]
        if zoom > 1 or side < size:
            cos, sin = math.cos(angle) / slack, math.sin(angle) / slack
            turn = torch.tensor([[[cos, -sin, 0], [sin, cos, 0]]])
            grid = F.affine_grid(turn, [1, 3, size, size], align_corners=False)
            window = F.grid_sample(window.log(), grid, "bicubic", "border", False).exp()
        elif side > size:
            window = F.interpolate(window, size, mode="bilinear", antialias=True)
        window = window.flip([axis for axis in (2, 3) if rng.random() < 0.5])
        return (window.mT if rng.random() < 0.5 else window)[0].contiguous()
