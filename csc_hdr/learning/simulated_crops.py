"""Training batches: augmented crops of HDR scenes, photographed on the fly."""

import copy
import math
import random
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.measurements import (
    SAMPLE_PLANES,
    Measurements,
    measure,
    peak_exposure,
    radiance_unit,
)
from csc_hdr.camera.metering import meter
from csc_hdr.camera.mosaic import colour_period
from csc_hdr.camera.optics import as_psf
from csc_hdr.errors import InputError
from csc_hdr.learning.augmentation import Look, add_flaws, add_lights
from csc_hdr.learning.random_cameras import photograph, random_camera, random_psfs
from csc_hdr.learning.scenes import Scene
from csc_hdr.metrics import pu21
from csc_hdr.tensors import percentile

_BLOWN_OUT_SHARE, _FOR_HIGHLIGHTS_SHARE = 0.08, 0.3
_WIDE_EVERY, _TWINS_EVERY = 7, 3


class Batch(NamedTuple):
    measurements: Measurements
    truth: Tensor  # in cd/m²
    unit: Tensor  # cd/m² per unit of the measurements
    twinned: bool = False  # each second crop is the one before it, turned by 180°


class SimulatedCrops(Dataset[Batch]):
    """Item i is a whole batch, the same on every run with the same seed.

    Each crop gets its own random camera, or a random window of `camera` if one is given. A batch
    shares one PSF, so that it is blurred in one convolution. Every seventh batch has a quarter as
    many crops of twice the side, from which the model learns to reach across wide clipped areas.
    Every third shows each crop twice, under other pixels of the mask, so that flicker can be seen.
    """

    def __init__(
        self,
        scenes: Iterable[Tensor],
        *,
        batch_size: int,
        size: int,
        bayer_share: float = 0.0,
        camera: CodedCamera | None = None,
        seed: int = 0,
    ) -> None:
        if size < 16 or size % 16:
            raise InputError(f"the crop size must be a multiple of 16, not {size}")
        self.scenes = [Scene(scene) for scene in scenes]
        self.batch_size, self.size = batch_size, size
        self.bayer_share, self.camera, self.seed = bayer_share, camera, seed
        has_own_size = camera is not None and isinstance(camera.mask, Tensor)
        self.widest = min(camera.mask.shape[-2:]) if has_own_size else math.inf  # type: ignore[union-attr]

    @torch.no_grad()
    def __getitem__(self, index: int) -> Batch:
        rng = random.Random(f"{self.seed}/{index}")
        generator = torch.Generator().manual_seed(rng.getrandbits(62))
        psf, stated_psf = random_psfs(rng, self.bayer_share)
        size, count = self.size, self.batch_size
        if index % _WIDE_EVERY == _WIDE_EVERY - 1 and 2 * size <= self.widest:
            size, count = 2 * size, -(-count // 4)
        twinned = index % _TWINS_EVERY == _TWINS_EVERY - 1 and count % 2 == 0
        pairs = [
            pair
            for _ in range(count // 2 if twinned else count)
            for pair in self._photograph(rng, generator, psf, size, twinned)
        ]
        measured = [measure(capture).as_rgb() for capture, _ in pairs]
        planes: dict[str, Any] = {
            name: torch.cat([getattr(m, name) for m in measured]) for name in SAMPLE_PLANES
        }
        return Batch(
            Measurements(psf=measured[0].psf if self.camera else as_psf(stated_psf), **planes),
            torch.cat([truth.expand(-1, 3, -1, -1) for _, truth in pairs]),
            torch.cat([radiance_unit(capture, peak_exposure(capture)) for capture, _ in pairs]),
            twinned,
        )

    def _photograph(
        self, rng: random.Random, generator: torch.Generator, psf: Tensor, size: int, twice: bool
    ) -> list[tuple[Capture, Tensor]]:
        if self.camera is None:
            camera = random_camera(rng, size, psf, rng.random() < self.bayer_share)
        else:
            camera = _window_of(self.camera, rng, size)
        assert isinstance(camera.mask, Tensor)
        scene = rng.choice(self.scenes)
        coloured = (
            camera.bayer or camera.psf.shape[-3:-2] == (3,) or camera.mask.shape[-3:-2] == (3,)
        )
        raw = camera.bayer is not None and camera.response.kind == "linear"
        look = Look.random(rng, grey=not coloured and rng.random() < 0.06, raw=raw)
        # A raw file has many pixels, so its lamps are large and smooth.
        lit = add_lights(scene.crop(rng, size), rng, lamp_share=0.15 if raw else 0.05)
        truth = add_flaws(look(lit), rng, generator)[None]
        hi = _random_exposure(camera, look(scene.samples), truth, rng, generator)
        views = [truth, truth.flip(2, 3)] if twice else [truth]
        return [(photograph(camera, view, hi, rng, generator), view) for view in views]


def _random_exposure(
    camera: CodedCamera, scene: Tensor, crop: Tensor, rng: random.Random, generator: torch.Generator
) -> float:
    """The sensor's `hi`: about where either metering would put it, or far too low."""
    assert isinstance(camera.mask, Tensor)
    picks = torch.randint(camera.mask.numel(), (scene.numel(),), generator=generator)
    mask = camera.mask.flatten()[picks]
    darkest, choice = percentile(mask[mask > 0], 5), rng.random()
    if choice < _BLOWN_OUT_SHARE:
        # Metered scenes clip only at lamps, so the model would take a clipped sky for one.
        return float(percentile(crop, rng.uniform(40, 97)) * darkest)
    if choice > 1 - _FOR_HIGHLIGHTS_SHARE:
        return float(pu21.WHITE * darkest) * 2 ** rng.uniform(-0.5, 3.5)
    hi = float(meter((scene.flatten() * mask)[None], min(camera.dynamic_range, 2000))[0, 1])
    return hi * 2 ** (rng.gauss(0, 0.6) if rng.random() < 0.88 else rng.uniform(-3, 3))


def _window_of(camera: CodedCamera, rng: random.Random, size: int) -> CodedCamera:
    """The camera as seen by a random crop that starts on a mosaic cell."""
    mask = camera.mask.render(4 * size, 4 * size) if isinstance(camera.mask, Mask) else camera.mask
    height, width = mask.shape[-2:]
    if min(height, width) < size:
        raise InputError(f"the mask is {width}×{height}, smaller than a {size}×{size} crop")
    period = max(2, colour_period(camera.bayer))
    top, left = (rng.randrange(0, side - size + 1, period) for side in (height, width))
    return with_mask(camera, mask[..., top : top + size, left : left + size])


def with_mask(camera: CodedCamera, mask: Tensor) -> CodedCamera:
    """A copy of the camera that leaves its own, perhaps very large, mask behind."""
    other = copy.deepcopy(camera, {id(camera.mask): mask})
    other.set_mask(mask)
    return other
