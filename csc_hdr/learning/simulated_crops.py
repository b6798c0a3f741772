"""Training batches: augmented crops of HDR scenes, photographed on the fly."""

import copy
import math
import random
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.camera.calibration import LEVELS, mean_of
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.masks import Mask, has_a_size
from csc_hdr.camera.measurements import (
    Measurements,
    measure,
    peak_exposure,
    radiance_unit,
)
from csc_hdr.camera.metering import meter
from csc_hdr.camera.optics import as_psf
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import percentile, repeat_to
from csc_hdr.learning.augmentation import Look, add_flaws, add_lights, add_sharp_lamps
from csc_hdr.learning.grainy_photographs import grainy_camera, grainy_photograph
from csc_hdr.learning.motion import exposure_times, level_errors, views
from csc_hdr.learning.plain_areas import Staged, flat_colour, with_plain_area
from csc_hdr.learning.random_cameras import (
    Optics,
    log_uniform,
    ordinary_camera,
    random_camera,
    random_optics,
    wide_optics,
)
from csc_hdr.learning.scenes import Scene
from csc_hdr.learning.sensor_errors import photograph
from csc_hdr.learning.subjects import add_bars, add_subject
from csc_hdr.metrics import pu21

_BLOWN_OUT_SHARE, _BORDER_SHARE = 0.06, 0.06
_DRAWN_SHARE, _TIMED_DRAWN_SHARE = 0.1, 0.22  # thin lines are easily taken for motion
_BARS_SHARE = 0.35  # of the crops in which some rows lack the shortest exposure
_WIDE_EVERY, _TWINS_EVERY = 7, 3
_EDGE, _EDGE_WEIGHT = 2, 0.2  # a crop has far more of its pixels at an edge than a picture has
_NIGHT_SHARE, _NIGHT_WHITE_OVER_NOISE = 0.3, (15, 1500)  # of cameras that give raw values
_GRAINY_SHARE = 0.35  # of the ordinary photographs that `unmasked_share` adds
_ECHO = 126  # batches


class Batch(NamedTuple):
    measurements: Measurements
    truth: Tensor  # in cd/m²
    unit: Tensor  # cd/m² per unit of the measurements
    counted: Tensor  # (B, 1, H, W): how much each error counts
    twinned: Tensor  # whether each second crop is the one before it, turned by 180°


class SimulatedCrops(Dataset[Batch]):
    """A data set whose item i is a whole batch of simulated captures, fixed by the seed.

    Each crop gets its own random camera, or a random window of `camera` if one is given. A batch
    shares its mosaic and its PSF, and `shares` says how often it is of each kind of capture.
    Every seventh batch has a quarter as many crops of twice the side, from which the model learns
    to reach across wide clipped areas. Every third shows each crop twice, under other pixels of the
    mask, so that flicker can be seen.
    """

    def __init__(
        self,
        scenes: Iterable[Scene],
        *,
        batch_size: int,
        size: int,
        shares: Mapping[str, float],
        camera: CodedCamera | None = None,
        plain_share: float = 0.0,
        unmasked_share: float = 0.0,
        apart_share: float = 0.0,
        hard_share: float = 0.0,
        echo: bool = False,
        seed: int = 0,
    ) -> None:
        if size < 16 or size % 16:
            raise InputError(f"the crop size must be a multiple of 16, not {size}")
        self.scenes = list(scenes)
        self.photographs = [scene for scene in self.scenes if scene.is_photograph] or self.scenes
        self.panoramas = [scene for scene in self.scenes if not scene.is_photograph] or self.scenes
        self.batch_size, self.size = batch_size, size
        self.shares, self.camera, self.plain_share, self.seed = shares, camera, plain_share, seed
        self.unmasked_share, self.apart_share, self.echo = unmasked_share, apart_share, echo
        self.hard_share = hard_share
        self.recent: dict[int, tuple[int, Batch]] = {}
        has_own_size = camera is not None and has_a_size(camera.mask)
        self.widest = min(camera.mask.shape[-2:]) if has_own_size else math.inf  # type: ignore[union-attr]

    def __getitem__(self, index: int) -> Batch:
        if not self.echo:
            return self._simulate(index)
        rounds, place = divmod(index, _ECHO)
        number = rounds // 2 * _ECHO + place
        if place not in self.recent or self.recent[place][0] != number:
            self.recent[place] = number, self._simulate(number)
        return self.recent[place][1]

    @torch.no_grad()
    def _simulate(self, index: int) -> Batch:
        rng = random.Random(f"{self.seed}/{index}")
        generator = torch.Generator().manual_seed(rng.getrandbits(62))
        optics = random_optics(rng, rng.choices(list(self.shares), list(self.shares.values()))[0])
        if self.hard_share and rng.random() < self.hard_share:
            optics = wide_optics(rng, optics.bayer)
        if self.camera:
            optics = optics._replace(timed=self.camera.coded_by == "time")
        size, count = self.size, self.batch_size
        if index % _WIDE_EVERY == _WIDE_EVERY - 1 and 2 * size <= self.widest:
            size, count = 2 * size, -(-count // 4)
        twinned = index % _TWINS_EVERY == _TWINS_EVERY - 1 and count % 2 == 0
        captures, truths, counted = zip(
            *(
                view
                for _ in range(count // 2 if twinned else count)
                for view in self._photograph(rng, generator, optics, size, twinned)
            ),
            strict=True,
        )
        measured = [measure(capture) for capture in captures]
        measured = [samples if samples.cfa else samples.as_rgb() for samples in measured]
        psf = measured[0].psf if self.camera else as_psf(optics.stated_psf)
        coded_by = "time" if optics.timed else "attenuation"
        return Batch(
            replace(Measurements.joined(measured), psf=psf, coded_by=coded_by),
            torch.cat([truth.expand(-1, 3, -1, -1) for truth in truths]),
            torch.cat([radiance_unit(capture, peak_exposure(capture)) for capture in captures]),
            torch.cat(counted),
            torch.tensor(twinned),
        )

    def _photograph(
        self, rng: random.Random, generator: torch.Generator, optics: Optics, size: int, twice: bool
    ) -> Iterator[tuple[Capture, Tensor, Tensor]]:
        own = self.camera
        camera, staged = self._camera_and_crop(rng, generator, optics, size)
        subject = partial(self._subject, camera, rng, generator, size, optics.timed)
        seen, weight, which = staged.light, torch.ones(1, 1, size, size) * staged.weight, None
        if optics.timed:
            shares, which = exposure_times(camera.mask)  # type: ignore[arg-type]
            seen = views(seen, lambda: subject()[0], shares, rng, self.apart_share)
            seen = seen * level_errors(len(shares), rng) if own is None else seen
        for turn in [(), (2, 3)] if twice else [()]:
            view = seen.flip(turn)
            light, mask = camera.expose(view)
            if which is not None:
                which = which[(None,) * (4 - which.ndim)][:, : light.shape[1]]
                light = light.gather(0, which.expand(1, *light.shape[1:]))
            by_gain = own is None and not optics.timed
            capture = photograph(camera, (light, mask), staged.hi, rng, generator, by_gain)
            capture, counted = _with_borders(capture, rng)
            yield capture, view[:1].clamp(*staged.limits), counted * weight.flip(turn)

    def _camera_and_crop(
        self, rng: random.Random, generator: torch.Generator, optics: Optics, size: int
    ) -> tuple[CodedCamera, Staged]:
        if self.camera is not None:
            camera = _window_of(self.camera, rng, size)
        elif not (self.unmasked_share and rng.random() < self.unmasked_share):
            camera = random_camera(rng, size, optics)
        elif optics.timed or rng.random() >= _GRAINY_SHARE:
            camera = ordinary_camera(torch.ones(size, size), optics)
        else:
            camera = grainy_camera(rng, size, optics)
            crop = rng.choice(self.photographs).crop(rng, size)
            return camera, grainy_photograph(crop, camera, rng)
        truth, scene = self._subject(camera, rng, generator, size, optics.timed)
        hi = random_exposure(camera, scene, truth, rng, generator, optics.timed)
        # Only a wide crop shows the middle of a wide area.
        if self.plain_share and rng.random() < self.plain_share * (size / self.size) ** 2:
            return camera, with_plain_area(truth, hi, camera, rng)
        if camera.cfa and self.plain_share and rng.random() < self.plain_share:
            return camera, flat_colour(size, camera, rng)
        return camera, Staged(truth, hi)

    def _subject(
        self,
        camera: CodedCamera,
        rng: random.Random,
        generator: torch.Generator,
        size: int,
        timed: bool,
    ) -> tuple[Tensor, Tensor]:
        """Draw a crop that suits the camera, and samples of the scene around it to meter on."""
        assert isinstance(camera.mask, Tensor)
        raw = camera.cfa is not None and camera.response.kind == "linear"
        ordinary = not raw and bool(camera.mask.min() == camera.mask.max())
        photographed = rng.random() < (0.85 if ordinary else 0.33)
        scene = rng.choice(self.photographs if photographed else self.panoramas)
        crop = scene.crop(rng, size)
        if rng.random() < (_TIMED_DRAWN_SHARE if timed else _DRAWN_SHARE):
            crop = add_subject(crop, rng, generator)
        shortest = camera.mask.amin(-1)
        if timed and shortest.max() > shortest.min() and rng.random() < _BARS_SHARE:
            crop = add_bars(crop, rng)
        coloured = camera.cfa or (3,) in (camera.psf.shape[-3:-2], camera.mask.shape[-3:-2])
        if ordinary and coloured and rng.random() < 0.8:
            look = Look.of_a_photograph(rng)
            return look(crop)[None], look(scene.samples)
        look = Look.random(rng, grey=not coloured and rng.random() < 0.05, raw=raw)
        # A raw file has many pixels, so its lamps are large and smooth.
        lit = add_lights(crop, rng, lamp_share=0.1 if raw else 0.04)
        lit = look(lit)
        if self.hard_share and rng.random() < self.hard_share:
            lit = add_sharp_lamps(lit, rng)
        return add_flaws(lit, rng, generator)[None], look(scene.samples)


def _with_borders(capture: Capture, rng: random.Random) -> tuple[Capture, Tensor]:
    """Now and then drop the samples along a side, as where the solver pads an image."""
    size = capture.shape[-1]
    top, bottom, left, right = (
        rng.randint(1, min(15, size // 4)) * (rng.random() < _BORDER_SHARE) for _ in range(4)
    )
    counted = torch.zeros(1, 1, size, size)
    inside = counted[..., top : size - bottom, left : size - right].fill_(_EDGE_WEIGHT)
    inside[..., _EDGE:-_EDGE, _EDGE:-_EDGE] = 1
    mask = capture.mask * (counted > 0)
    return capture.with_(mask=mask) if mask.any() else capture, counted


def random_exposure(
    camera: CodedCamera,
    scene: Tensor,
    crop: Tensor,
    rng: random.Random,
    generator: torch.Generator,
    timed: bool,
) -> float:
    """Draw the sensor's `hi`, about where either metering would put it, or far from there."""
    assert isinstance(camera.mask, Tensor)
    picks = torch.randint(camera.mask.numel(), (scene.numel(),), generator=generator)
    mask = camera.mask.flatten()[picks]
    darkest, choice = percentile(mask[mask > 0], 5), rng.random()
    if choice < _BLOWN_OUT_SHARE:
        # Metered scenes clip only at lamps, so the model would take a clipped sky for one.
        return float(percentile(crop, rng.uniform(40, 97)) * darkest)
    raw = camera.response.kind == "linear" and mean_of(camera.read_noise)
    if raw and rng.random() < _NIGHT_SHARE:
        white = mean_of(camera.read_noise) * log_uniform(rng, *_NIGHT_WHITE_OVER_NOISE)
        return float(pu21.WHITE * mask.max()) / min(white, 1)
    if raw and choice > 0.5:  # as a photographer would, or in a dim room
        dim = rng.random() < (0.35 if timed else 0.2)
        stops = rng.uniform(1.5, 6) if dim else rng.uniform(-1.5, 1.5)
        return float(pu21.WHITE * darkest) * 2**stops
    if choice > 0.72:
        return float(pu21.WHITE * darkest) * 2 ** rng.uniform(-0.5, 3.5)
    hi = float(meter((scene.flatten() * mask)[None], min(camera.dynamic_range, 2000))[0, 1])
    return hi * 2 ** (rng.gauss(0, 0.6) if rng.random() < 0.88 else rng.uniform(-3, 3))


def _window_of(camera: CodedCamera, rng: random.Random, size: int) -> CodedCamera:
    """Return the camera as seen by a random crop that starts on a mosaic cell."""
    mask = camera.mask.render(4 * size, 4 * size) if isinstance(camera.mask, Mask) else camera.mask
    mask = mask if has_a_size(mask) else repeat_to(mask, 4 * size, 4 * size)
    height, width = mask.shape[-2:]
    if min(height, width) < size:
        raise InputError(f"the mask is {width}×{height}, smaller than a {size}×{size} crop")
    period = max(2, colour_period(camera.cfa))
    top, left = (rng.randrange(0, side - size + 1, period) for side in (height, width))
    return camera_window(with_mask(camera, mask), slice(top, top + size), slice(left, left + size))


def camera_window(camera: CodedCamera, rows: slice, columns: slice) -> CodedCamera:
    """Crop a camera whose mask has a size, with the levels that vary, as they do in dual ISO."""
    assert isinstance(camera.mask, Tensor)
    window = with_mask(camera, camera.mask[..., rows, columns])
    for name in LEVELS:
        if isinstance(level := getattr(camera, name), Tensor) and level.ndim > 1:
            for axis, part in ((-2, rows), (-1, columns)):
                if level.shape[axis] > 1:
                    places = torch.arange(camera.mask.shape[axis])[part] % level.shape[axis]
                    level = level.index_select(axis, places)
            setattr(window, name, level)
    return window


def with_mask(camera: CodedCamera, mask: Tensor) -> CodedCamera:
    """Copy a camera with another mask, without copying its own, which may be very large."""
    levels = {id(level): level for level in (getattr(camera, name) for name in LEVELS)}
    other = copy.deepcopy(camera, levels | {id(camera.mask): mask})
    other.set_mask(mask)
    return other
