"""Training batches: augmented crops of HDR scenes, photographed on the fly."""

import copy
import math
import random
from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.camera.metering import meter
from csc_hdr.errors import InputError
from csc_hdr.learning.random_cameras import log_uniform, random_camera, random_psf
from csc_hdr.metrics import pu21
from csc_hdr.tensors import gaussian_blur, percentile

_METERING_SAMPLES = 512
_CELL = 16
_BLOWN_OUT_SHARE = 0.12


class Batch(NamedTuple):
    measurements: Measurements
    truth: Tensor  # in cd/m²
    unit: Tensor  # cd/m² per unit of the measurements


class _Scene:
    """A scene in cd/m², with pixels to meter on and a map of where the hard parts are."""

    def __init__(self, radiance: Tensor) -> None:
        radiance = radiance.expand(3, -1, -1)
        self.nits = (radiance * pu21.display_gain(radiance)).clamp(1e-4, 1e8)
        pixels = self.nits.flatten(1)
        picks = torch.randperm(pixels.shape[1], generator=torch.Generator().manual_seed(0))
        self.samples = pixels[:, picks[:_METERING_SAMPLES], None]
        code = pu21.encode(self.nits).mean(0, keepdim=True)
        cells = F.avg_pool2d((code - gaussian_blur(code, 1.5)) ** 2, _CELL, ceil_mode=True)
        self.columns = cells.shape[-1]
        self.contrast = (cells.flatten() + 1e-6).cumsum(0).tolist()

    def crop(self, rng: random.Random, size: int) -> Tensor:
        """A window at a random zoom: enlarged ones stand in for softer photographs."""
        zoom = rng.choices([1, rng.uniform(1, 2.2), rng.uniform(0.6, 1)], [5, 4, 1])[0]
        _, height, width = self.nits.shape
        side = min(round(size / zoom), height, width)
        if rng.random() < 0.5:
            top, left = rng.randint(0, height - side), rng.randint(0, width - side)
        else:
            cell = rng.choices(range(len(self.contrast)), cum_weights=self.contrast)[0]
            top, left = (
                _CELL * n + _CELL // 2 - rng.randrange(side) for n in divmod(cell, self.columns)
            )
            top, left = min(max(top, 0), height - side), min(max(left, 0), width - side)
        window = self.nits[None, :, top : top + side, left : left + side]
        if side < size:
            window = F.interpolate(window.log(), size, mode="bicubic").exp()
        elif side > size:
            window = F.interpolate(window, size, mode="area")
        window = window.flip([axis for axis in (2, 3) if rng.random() < 0.5])
        return (window.mT if rng.random() < 0.5 else window)[0]


class SimulatedCrops(Dataset[Batch]):
    """Item i is a whole batch, the same on every run with the same seed.

    Each crop gets its own random camera, or a random window of `camera` if one is given. A batch
    shares one PSF, so that it is blurred in one convolution.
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
        self.scenes = [_Scene(scene) for scene in scenes]
        self.batch_size, self.size = batch_size, size
        self.bayer_share, self.camera, self.seed = bayer_share, camera, seed

    def __getitem__(self, index: int) -> Batch:
        rng = random.Random(f"{self.seed}/{index}")
        generator = torch.Generator().manual_seed(rng.getrandbits(62))
        psf = random_psf(rng)
        pairs = [self._photograph(rng, generator, psf) for _ in range(self.batch_size)]
        measured = [measure(capture).as_rgb() for capture, _ in pairs]
        planes = {
            name: torch.cat([getattr(m, name) for m in measured])
            for name in vars(measured[0])
            if name != "psf"
        }
        return Batch(
            Measurements(psf=measured[0].psf, **planes),
            torch.cat([truth.expand(-1, 3, -1, -1) for _, truth in pairs]),
            torch.cat([radiance_unit(capture, peak_exposure(capture)) for capture, _ in pairs]),
        )

    def _photograph(
        self, rng: random.Random, generator: torch.Generator, psf: Tensor | float | None
    ) -> tuple[Capture, Tensor]:
        if self.camera is None:
            camera = random_camera(rng, self.size, psf, rng.random() < self.bayer_share)
        else:
            camera = _window_of(self.camera, rng, self.size)
        assert isinstance(camera.mask, Tensor)
        scene = rng.choice(self.scenes)
        coloured = camera.bayer or camera.psf.shape[1] == 3 or camera.mask.shape[:-2] == (3,)
        mixing, gain = _random_look(rng, grey=not coloured and rng.random() < 0.06)

        def regrade(nits: Tensor) -> Tensor:
            return (torch.einsum("dc,chw->dhw", mixing, (nits / 1000).log()) + gain).exp()[None]

        truth = regrade(scene.crop(rng, self.size))
        if rng.random() < 0.25:  # real photographs have grain of their own
            shape = (1, rng.choice([1, truth.shape[1]]), self.size, self.size)
            truth = (
                truth
                * (log_uniform(rng, 0.003, 0.03) * torch.randn(shape, generator=generator)).exp()
            )

        samples = regrade(scene.samples).flatten()
        picks = torch.randint(camera.mask.numel(), samples.shape, generator=generator)
        exposure = samples * camera.mask.flatten()[picks]
        hi = float(meter(exposure[None], min(camera.dynamic_range, 2000))[0, 1])
        hi *= 2 ** (rng.gauss(0, 0.6) if rng.random() < 0.85 else rng.uniform(-3, 3))
        if rng.random() < _BLOWN_OUT_SHARE:
            # Metered scenes clip only at lamps, so the model would take a clipped sky for one.
            darkest = percentile(camera.mask[camera.mask > 0], 5)
            hi = float(percentile(truth, rng.uniform(40, 95)) * darkest)
        camera.sensor_range = (hi / camera.dynamic_range, hi)
        return camera(truth, generator=generator), truth


def _random_look(rng: random.Random, grey: bool) -> tuple[Tensor, Tensor]:
    """An affine map of log RGB: contrast, saturation, hue, white balance and brightness."""
    saturation = rng.uniform(0.6, 1.4)
    mixing = rng.uniform(0.85, 1.35) * (saturation * torch.eye(3) + (1 - saturation) / 3)
    if rng.random() < 0.25:
        mixing = mixing[rng.sample(range(3), 3)]
    brightness = math.log(1000) + rng.uniform(-1, 0.5)
    gain = torch.tensor([brightness + rng.gauss(0, 0.2) for _ in range(3)]).view(3, 1, 1)
    return (mixing.mean(0, keepdim=True), gain[:1]) if grey else (mixing, gain)


def _window_of(camera: CodedCamera, rng: random.Random, size: int) -> CodedCamera:
    """The camera as seen by a random crop that starts on a mosaic cell."""
    mask = camera.mask.render(4 * size, 4 * size) if isinstance(camera.mask, Mask) else camera.mask
    height, width = mask.shape[-2:]
    if min(height, width) < size:
        raise InputError(f"the mask is {width}×{height}, smaller than a {size}×{size} crop")
    top, left = rng.randrange(0, height - size + 1, 2), rng.randrange(0, width - size + 1, 2)
    return with_mask(camera, mask[..., top : top + size, left : left + size])


def with_mask(camera: CodedCamera, mask: Tensor) -> CodedCamera:
    """A copy of the camera that leaves its own, perhaps very large, mask behind."""
    other = copy.deepcopy(camera, {id(camera.mask): mask})
    other.mask = mask
    return other
