"""Designing a periodic mask by finite differences.

Autograd cannot do it. A sample that starts to clip loses its information at once, and that jump has
no gradient; so autograd sees only that more light means less noise, and opens the whole mask.
"""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm.auto import trange

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.masks import LARGEST_TILE, Mask
from csc_hdr.core.errors import InputError
from csc_hdr.io.images import read_image
from csc_hdr.learning.data import Images, sources_of
from csc_hdr.learning.images import trim_poles
from csc_hdr.learning.simulated_crops import with_mask
from csc_hdr.metrics import pu21
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

_SIDE, _BRIGHT_CROPS, _OTHER_CROPS, _METERED_SIDE = 48, 3, 5, 96
_SCENES_A_STEP, _DIRECTIONS, _SCENES_TO_JUDGE = 2, 4, 24
_INTERVAL, _RATE, _DEEPEST = 0.5, 0.06, -6.0  # stops


class Crops(NamedTuple):
    """Crops that stand for a scene: its brightest parts, which decide what clips, and others."""

    radiance: Tensor  # (N, 3, side, side)
    shares: Tensor  # of the scene, for which each one stands
    overview: Tensor  # to meter on
    gain: Tensor  # to cd/m²

    @classmethod
    def of(cls, scene: Tensor, rng: random.Random) -> "Crops":
        scene = trim_poles(scene).expand(1, 3, -1, -1)
        side = min(_SIDE, *scene.shape[2:])
        cells = scene[0].unfold(1, side, side).unfold(2, side, side).flatten(1, 2).transpose(0, 1)
        order = cells.amax((1, 2, 3)).argsort(descending=True).tolist()
        bright, rest = order[:_BRIGHT_CROPS], order[_BRIGHT_CROPS:]
        others = rng.sample(rest, min(len(rest), _OTHER_CROPS))
        counts = torch.tensor([1.0] * len(bright) + [len(rest) / len(others) for _ in others])
        overview = F.interpolate(scene, [min(n, _METERED_SIDE) for n in scene.shape[2:]])
        return cls(cells[bright + others], counts / len(cells), overview, pu21.display_gain(scene))


class MaskLoss:
    """Minus the PU21-PSNR that a reconstructor reaches under a tile, in dB."""

    def __init__(self, camera: CodedCamera, reconstructor: nn.Module) -> None:
        self.camera, self.reconstructor = camera, reconstructor

    @torch.no_grad()
    def __call__(self, tiles: Sequence[Tensor], crops: Crops, seed: int = 0) -> Tensor:
        """Score tiles that are given in stops. All get the same noise, and are metered as their
        mean."""
        metered = with_mask(self.camera, 2 ** torch.stack([*tiles]).mean(0))(crops.overview)
        truth, losses = pu21.encode(crops.radiance * crops.gain), []
        for stops in tiles:
            camera = with_mask(self.camera, 2**stops)
            generator = torch.Generator().manual_seed(seed)
            capture = camera.digitise(
                *camera.expose(crops.radiance), metered.sensor_range, generator
            )
            error = pu21.encode(self.reconstructor(capture).cpu() * crops.gain) - truth
            losses.append(error.square().mean((1, 2, 3)) @ crops.shares)
        return 10 * (torch.stack(losses) / pu21.PEAK**2 + 1e-12).log10()

    def gradient(self, stops: Tensor, crops: Crops, generator: torch.Generator) -> Tensor:
        """Estimate the gradient in dB a stop, by central differences along random directions."""
        signs = torch.randint(2, (_DIRECTIONS, *stops.shape), generator=generator) * 2.0 - 1
        tiles = torch.cat([stops + signs * _INTERVAL / 2, stops - signs * _INTERVAL / 2])
        seed = int(torch.randint(2**31, (), generator=generator))
        gradients = torch.sub(*self(tiles.unbind(), crops, seed).chunk(2)) / _INTERVAL
        return (gradients[:, None, None] * signs).mean(0)


def design_mask(
    camera: CodedCamera,
    scenes: Images,
    *,
    period: int = 4,
    steps: int = 300,
    reconstructor: nn.Module | None = None,
    seed: int = 0,
) -> Tensor:
    """Find the tile of exposures under which a camera's captures are reconstructed best.

    It starts from the best of the usual patterns, descends by finite differences, and keeps what it
    reaches only if that scores better.

    Args:
        camera: the sensor, with its noise and its metering. Its own mask is not used.
        scenes: HDR files, folders, or (C, H, W) radiance.
        period: the tile's side in pixels, up to 16.
        steps: of descent.
        reconstructor: any module from a `Capture` to radiance; by default the `fast` preset.
        seed: of the crops, the noise and the directions.

    Returns:
        (period, period) transmissivities from 1/64 to 1, which any camera takes as its mask.

    Raises:
        InputError: if the period is not from 1 to 16, or a scene cannot be read.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.learning import design_mask
        >>> design_mask(CodedCamera(), torch.rand(3, 32, 32), period=2, steps=1).shape
        torch.Size([2, 2])
    """
    if not 1 <= period <= LARGEST_TILE or steps < 0:
        raise InputError(f"the period is from 1 to {LARGEST_TILE}, and the steps are not negative")
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    sources = sources_of(scenes)
    pool = [Crops.of(s if isinstance(s, Tensor) else read_image(s), rng) for s in sources]
    reconstructor = reconstructor or CSCHDRReconstructor.pretrained(preset="fast", check=False)
    loss = MaskLoss(camera, reconstructor)
    judges = rng.sample(pool, min(len(pool), _SCENES_TO_JUDGE))

    def mean_loss(stops: Tensor) -> float:
        return float(torch.cat([loss([stops], crops) for crops in judges]).mean())

    start = min((tile.log2() for tile in _usual_tiles(camera, period)), key=mean_loss)
    stops = start.clone()
    optimiser = torch.optim.Adam([stops], _RATE)
    for step in trange(steps, disable=None, unit="step"):
        chosen = rng.choices(pool, k=_SCENES_A_STEP)
        gradient = torch.stack([loss.gradient(stops, crops, generator) for crops in chosen]).mean(0)
        # Where the camera meters, a mask that is darker all over changes nothing.
        stops.grad = gradient if camera.sensor_range else gradient - gradient.mean()
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        optimiser.step()
        stops.sub_(0 if camera.sensor_range else stops.max()).clamp_(_DEEPEST, 0)
    return 2 ** min(start, stops.detach(), key=mean_loss)


def chequerboard(camera: CodedCamera, level: float = 1 / 16) -> Mask:
    """Make a mask of two levels. A Bayer cell has one, and a Quad Bayer group has both."""
    return Mask("fixed", (1, level, level, 1), 2 if colour_period(camera.cfa) == 2 else 1)


def _usual_tiles(camera: CodedCamera, period: int) -> Iterator[Tensor]:
    block = chequerboard(camera).block
    masks = [chequerboard(camera, 2.0**-stops) for stops in (2, 3, 4, 5)]
    masks += [Mask("interleaved", (1, 1 / 4), block), Mask("fixed", block=block), Mask()]
    for mask in masks:
        tile = mask.render(period, period)
        yield (tile / tile.max()).clamp_min(2**_DEEPEST)
