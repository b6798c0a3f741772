"""Training batches for the step over several readings: clips, bursts and pairs of readouts."""

import random
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.interop import collate
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.moving_clips import moving_clip
from csc_hdr.learning.augmentation import Look, add_lights, blob
from csc_hdr.learning.random_cameras import log_uniform, random_camera, random_optics
from csc_hdr.learning.scenes import Scene
from csc_hdr.learning.sensor_errors import photograph
from csc_hdr.learning.simulated_crops import random_exposure
from csc_hdr.methods.readings.alignment import align
from csc_hdr.methods.readings.reading import Reading
from csc_hdr.methods.readings.terms import Term, common_floor, terms_of
from csc_hdr.reconstructors.base import Reconstructor

_SIDE, _READINGS = 96, 5
_KINDS = {"bayer": 0.74, "mosaic": 0.12, "colour": 0.14}
_USES = {"clip": 0.74, "alternating": 0.08, "bracket": 0.09, "readouts": 0.09}
_ROW_PAIR_SHARE = 0.6  # of clips; the others have any camera
_POOL, _STEPS_A_CLIP = 1500, 7  # solving costs more than learning, so clips are used again
_FIRST_POOL = 40
_OTHER_SOLVER_SHARE = 0.15
_DIM_SHARE = 0.25  # of clips, those that get less light than was drawn; neighbours help most there


class ReadingBatch(NamedTuple):
    terms: list[Term]
    truth: Tensor  # (B, 3, 4, h, w), in cd/m²
    floor: Tensor  # (B, 1, 1, 1), likewise


class SimulatedReadings(Dataset[ReadingBatch]):
    """A data set whose item i is a whole batch, cut from the clips that were simulated last.

    The first of `solvers` solves most clips, and the others the rest.
    """

    def __init__(
        self,
        scenes: Sequence[Scene],
        solvers: Sequence[Reconstructor],
        batch_size: int,
        size: int,
        seed: int,
    ) -> None:
        self.scenes, self.solvers = scenes, solvers
        self.batch_size, self.cells, self.seed = batch_size, min(size, _SIDE) // 2, seed
        self._clip = lru_cache(_POOL + _FIRST_POOL)(self._simulate)

    def __getitem__(self, index: int) -> ReadingBatch:
        rng, newest = random.Random(f"{self.seed}/batch/{index}"), index // _STEPS_A_CLIP
        pool = range(max(0, newest - _POOL), newest + _FIRST_POOL)
        count = rng.choices([1, 2, 4], [1, 3, 8])[0]
        crops = [
            self._crop(self._clip(rng.choice(pool)), count, rng) for _ in range(self.batch_size)
        ]
        terms = [
            Term(*map(torch.cat, zip(*own, strict=True)))
            for own in zip(*(crop.terms for crop in crops), strict=True)
        ]
        truths, floors = zip(*(crop[1:] for crop in crops), strict=True)
        return ReadingBatch(terms, torch.cat(truths), torch.cat(floors))

    def _crop(self, clip: ReadingBatch, count: int, rng: random.Random) -> ReadingBatch:
        top, left = (rng.randint(0, _SIDE // 2 - self.cells) for _ in "yx")
        flips = [axis for axis in (0, 1) if rng.random() < 0.5]
        colours = [2, 1, 0] if rng.random() < 0.3 else [0, 1, 2]

        def cut(planes: Tensor) -> Tensor:
            planes = planes[..., top : top + self.cells, left : left + self.cells]
            side = round(planes.shape[2] ** 0.5)
            planes = planes.expand(-1, 3, -1, -1, -1)[:, colours].unflatten(2, (side, side))
            return planes.flip([axis + n for axis in flips for n in (2, 4)]).flatten(2, 3)

        terms = [Term(*map(cut, term)) for term in clip.terms[: 1 + count]]
        return ReadingBatch(terms, cut(clip.truth), clip.floor)

    @torch.no_grad()
    def _simulate(self, number: int) -> ReadingBatch:
        rng = random.Random(f"{self.seed}/clip/{number}")
        generator = torch.Generator().manual_seed(rng.getrandbits(62))
        use = rng.choices(list(_USES), list(_USES.values()))[0]
        camera = _camera_for(use, rng)
        look = Look.random(rng, grey=False, raw=camera.response.kind == "linear")
        scene = rng.choice(self.scenes)
        frames = self._frames(scene, look, use, rng)
        hi = random_exposure(camera, look(scene.samples), frames[:1], rng, generator, timed=False)
        if use == "clip" and rng.random() < _DIM_SHARE:
            hi *= 2 ** rng.uniform(1, 4)

        exposures, seed = _exposures(use, rng), rng.getrandbits(62)
        captures: list[Capture] = []
        for frame, exposure in zip(frames.split(1), exposures, strict=True):
            errors = random.Random(seed)  # the sensor's errors are alike in every frame
            light = camera.expose(frame)
            captures.append(photograph(camera, light, hi / exposure, errors, generator, True))
        is_other = len(self.solvers) > 1 and rng.random() < _OTHER_SOLVER_SHARE
        solve = rng.choice(self.solvers[1:]) if is_other else self.solvers[0]
        batch = collate(captures)
        solved = solve(batch)
        readings = [Reading.of(batch[n], solved[n : n + 1]) for n in range(len(batch))]
        count = 2 if use == "readouts" and rng.random() < 0.7 else _READINGS
        readings = readings[:count]
        alignments = [align(readings[0], other) for other in readings[1:]]
        terms = terms_of(readings, alignments, slice(0, _SIDE), slice(0, _SIDE))
        absent = terms[1]._replace(weight=0 * terms[1].weight, support=0 * terms[1].support)
        truth = F.pixel_unshuffle(frames[:1], 2).unflatten(1, (3, 4))
        floor = common_floor(readings, alignments)
        return ReadingBatch(terms + [absent] * (_READINGS - count), truth, floor)

    def _frames(self, scene: Scene, look: Look, use: str, rng: random.Random) -> Tensor:
        """Film a scene, and return the middle frame first, and then the nearest to it."""
        zoom = rng.choice([1, 1, 1, 2])  # much video is soft
        crop = look(add_lights(scene.crop(rng, 2 * _SIDE // zoom), rng, lamp_share=0.08))[None]
        crop = F.interpolate(crop.log(), scale_factor=float(zoom), mode="bicubic").exp()

        def velocity(least: float, most: float) -> tuple[float, float]:
            speed = log_uniform(rng, least, most)
            return rng.gauss(0, speed), rng.gauss(0, speed / 2)

        is_steady = rng.random() < (0.6 if use == "readouts" else 0.18)
        frames = moving_clip(
            crop,
            _READINGS,
            shake=0 if is_steady else log_uniform(rng, 0.3, 3),
            pan=velocity(0.3, 14) if not is_steady and rng.random() < 0.25 else (0, 0),
            crossing=velocity(0.7, 9) if rng.random() < 0.55 else None,
            sway=log_uniform(rng, 0.1, 2) if rng.random() < 0.25 else 0,
            seed=rng.getrandbits(31),
        )[[2, *rng.choice([(1, 3, 0, 4), (3, 1, 4, 0)])]]
        event, changed = rng.random(), rng.choice([[0], [1], [1, 3], [3], [1, 2, 3, 4]])
        if event < 0.05:  # a cut
            frames[changed] = look(rng.choice(self.scenes).crop(rng, _SIDE))
        elif event < 0.15:  # a flash, or a lamp that flickers
            frames[changed] *= 1 + blob(rng, _SIDE)[0] * (log_uniform(rng, 0.5, 6) - 1)
        elif event < 0.32:  # surfaces change a little, as water and faces do
            grain = torch.tensor([rng.gauss(0, 1) for _ in range(_READINGS * 24**2)])
            grain = F.interpolate(grain.view(-1, 1, 24, 24), _SIDE, mode="bicubic")
            frames *= (grain * log_uniform(rng, 0.005, 0.05)).exp()
        return frames.clamp_min(1e-4)


def _camera_for(use: str, rng: random.Random) -> CodedCamera:
    optics = random_optics(rng, rng.choices(list(_KINDS), list(_KINDS.values()))[0])
    if use == "clip" and rng.random() > _ROW_PAIR_SHARE:
        return random_camera(rng, _SIDE, optics)
    levels = (1, 1 / rng.choice([4, 8, 8, 16])) if use == "clip" or rng.random() < 0.15 else (1,)
    mask = Mask("interleaved", levels, 2).render(_SIDE + 4, _SIDE)
    return CodedCamera(
        mask[rng.randrange(4) :][:_SIDE],
        psf=None,
        response="linear",
        bits=rng.choice([8, 10, 12, 14, 14]),
        dynamic_range=1e6,
        shot_noise=log_uniform(rng, 2e-5, 2e-3),
        read_noise=log_uniform(rng, 1e-4, 4e-3),
        black_level=0.06,
        bayer="RGGB" if use == "clip" else optics.bayer,
    )


def _exposures(use: str, rng: random.Random) -> list[float]:
    """Draw each reading's exposure, over that at which the scene was metered."""
    ratio = 2 ** rng.uniform(2, 4.5)
    if use == "clip":
        return [1.0] * _READINGS
    if use == "bracket":
        return rng.sample([ratio ** (step / 3) for step in range(_READINGS)], _READINGS)
    first, second = rng.sample([1.0, ratio], 2)
    return [first, second, second, first, first]
