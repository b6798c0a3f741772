"""Finding training images, and normalising their contrast (§3.3)."""

import random
from collections.abc import Sequence
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import gaussian_blur, luminance, mirror_pad, percentile
from csc_hdr.io.images import DISPLAY_FORMATS, read_image
from csc_hdr.methods.classical.solver import CONTRAST_WINDOW

_PHOTOGRAPHS = (
    "astronaut.png",
    "brick.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "coins.png",
    "grass.png",
    "gravel.png",
    "motorcycle_left.png",
    "rocket.jpg",
)


def bundled_photographs() -> list[Path]:
    """List ten natural photographs that scikit-image installs."""
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise InputError(
            "the default training images come with scikit-image; install it, or give `images`"
        )
    return [Path(package.origin).parent / "data" / name for name in _PHOTOGRAPHS]


def trim_poles(image: Tensor) -> Tensor:
    """Drop the stretched top and bottom of a 2:1 panorama."""
    height, width = image.shape[-2:]
    rows = height * 60 // 512 if width == 2 * height else 0
    return image[..., rows : height - rows, :]


def normalise_contrast(image: Tensor) -> Tensor:
    """Subtract the local mean, and divide by the local deviation where it is above its median."""
    detail = image - gaussian_blur(image, *CONTRAST_WINDOW)
    deviation = gaussian_blur(detail**2, *CONTRAST_WINDOW).sqrt()
    return detail / deviation.clamp_min(percentile(deviation, 50).clamp_min(1e-3))


@lru_cache(maxsize=32)
def _normalised(source: Path | Tensor) -> Tensor:
    grey = luminance(trim_poles(read_image(source)) if isinstance(source, Path) else source)[0]
    if isinstance(source, Path) and source.suffix.lower() in DISPLAY_FORMATS:
        return normalise_contrast(Response("srgb").encode(grey))
    return normalise_contrast(
        (grey.clamp_min(0) + 0.01 * percentile(grey, 50).clamp_min(0) + 1e-20).log()
    )


class NormalisedCrops(Dataset[Tensor]):
    """A data set whose item i is a batch of random (1, size, size) crops, fixed by the seed.

    A source is a file, or (1, C, H, W) linear light; with `normalise=False`, a (1, H, W) tensor to
    take as it is. Files are read when they are needed, and few are kept, so memory does not grow
    with their count.
    """

    def __init__(
        self,
        sources: Sequence[Path | Tensor],
        batch_size: int,
        size: int,
        seed: int = 0,
        *,
        normalise: bool = True,
    ) -> None:
        self.sources, self.batch_size, self.size, self.seed = sources, batch_size, size, seed
        self.normalise = normalise

    def __getitem__(self, index: int) -> Tensor:
        rng = random.Random(f"{self.seed}/{index}")
        return torch.stack([self._crop(rng) for _ in range(self.batch_size)])

    def _crop(self, rng: random.Random) -> Tensor:
        source = rng.choice(self.sources)
        image = source if isinstance(source, Tensor) and not self.normalise else _normalised(source)
        image = mirror_pad(
            image, 0, max(0, self.size - image.shape[1]), 0, max(0, self.size - image.shape[2])
        )
        top, left = (rng.randint(0, side - self.size) for side in image.shape[1:])
        crop = image[:, top : top + self.size, left : left + self.size].rot90(
            rng.randrange(4), (1, 2)
        )
        return crop.mT if rng.random() < 0.5 else crop
