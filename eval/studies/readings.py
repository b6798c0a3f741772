"""What neighbouring frames, and a second readout, gain over one frame."""

from collections import defaultdict
from collections.abc import Iterator
from statistics import mean

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.calibration import NO_MASK
from csc_hdr.camera.moving_clips import film, moving_clip
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.tensors import best_window, centre_crop
from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.metrics import pu21
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.reconstructors.base import Reconstructor
from studies.clips import LIGHT, RATIO, ROW_PAIRS, hard_clips, stretches_of, top_for
from studies.study import Rows, Study

_SIDE, _PICTURED_SIDE = 384, 64
_PAN = (1, 3)  # whole pixels a frame, down and across, so that scene points can be compared
_SOLVERS = {
    "default": ("unrolled", "default"),
    "fast": ("unrolled", "fast"),
    "log-admm": ("log-admm", None),
}
Trials = Iterator[tuple[str, float, float]]  # a case, and its figure alone and with the others


def _middle(model: Reconstructor, frames: Tensor, light: str) -> tuple[float, float]:
    clip, at = film(frames, top_for(frames, light), ROW_PAIRS), len(frames) // 2
    readings = [model.reading_of(clip[n]) for n in range(len(clip))]
    own = readings.pop(at)
    results = own.radiance(), model.merge(own, readings)[0]
    alone, together = (pu21_psnr(result, frames[at][None]) for result in results)
    return alone, together


def _both_ways(model: Reconstructor, frames: Tensor, top: float) -> tuple[Tensor, Tensor]:
    clip = film(frames, top, ROW_PAIRS)
    each = [clip[n] for n in range(len(clip))]
    return torch.cat([*map(model, each)]), torch.cat([*model.stream(each)])


def _panned(scene: Tensor) -> Tensor:
    (height, width), (down, across) = scene.shape[2:], _PAN
    rows, columns = height - 5 * down, width - 5 * across
    return torch.cat([scene[..., n * down :, n * across :][..., :rows, :columns] for n in range(6)])


def _change(results: Tensor, scene: Tensor) -> float:
    """Return the RMS change of a scene point between the two middle frames, in PU21 units."""
    (down, across), codes = _PAN, pu21.encode(results * pu21.display_gain(scene))
    return float(
        (codes[3, :, :-down, :-across] - codes[2, :, down:, across:]).square().mean() ** 0.5
    )


def _of_a_scene(model: Reconstructor, scene: Tensor, other: Tensor, seed: int) -> Trials:
    shaken = moving_clip(scene, seed=seed)
    for light in LIGHT:
        yield f"shaken scenes, {light} (dB)", *_middle(model, shaken, light)

    still = shaken[2:3]
    frames = _panned(still)
    alone, together = _both_ways(model, frames, top_for(frames, "dim"))
    yield "change of a scene point (PU21)", _change(alone, still), _change(together, still)

    top = top_for(still, "bright")
    long, short = (film(still, top * gain, NO_MASK, gain) for gain in (1, RATIO))
    results = model(film(still, top, ROW_PAIRS)), model(long.with_readings(short))
    rows, readouts = (pu21_psnr(result, still) for result in results)
    yield "row pairs, or two readouts (dB)", rows, readouts

    for name, frames in hard_clips(scene, other):
        results = _both_ways(model, frames, top_for(shaken, "bright"))
        for truth, *own in zip(*(part[2:4].split(1) for part in (frames, *results)), strict=True):
            yield f"worst frame at {name} (dB)", pu21_psnr(own[0], truth), pu21_psnr(own[1], truth)


def _trials(model: Reconstructor, scenes: list[Tensor], study: Study) -> Trials:
    for seed, scene in enumerate(scenes):
        other = scenes[seed - 1] if len(scenes) > 1 else scene.flip(2, 3)
        yield from _of_a_scene(model, scene, other, seed)
    for frames in (frames for video in study.videos for frames in stretches_of(video)):
        for light in LIGHT:
            yield f"videos, {light} (dB)", *_middle(model, frames, light)


def _consecutive_frames(model: Reconstructor, scene: Tensor) -> Tensor:
    """Draw three frames of a dim clip, in the window that has the most fine detail."""
    frames = moving_clip(scene, 7)
    alone, together = _both_ways(model, frames, top_for(frames, "dim"))
    views = {"alone": alone, "with neighbours": together, "truth": frames}
    size, code = (
        (min(_PICTURED_SIDE, frames.shape[2]),) * 2,
        frames[3].mean(0, keepdim=True) ** 0.25,
    )
    window = best_window(F.avg_pool2d(code.diff(append=code[..., -1:]).abs(), size, 8)[0], size, 8)
    pictures = {
        f"{name}, frame {n - 1}": tone_map(clip[n : n + 1], like=frames[3:4])[(..., *window)]
        for name, clip in views.items()
        for n in (2, 3, 4)
    }
    return panels(pictures, columns=3)


def run(study: Study) -> tuple[Rows, Tensor]:
    side = min(min(scene.shape[2:]) for _, scene in study.scenes())
    side = side if study.crop else min(side, _SIDE)
    scenes = [centre_crop(scene, side, side).expand(1, 3, -1, -1) for _, scene in study.scenes()]
    models = {
        name: make_reconstructor(method, preset=preset, check=False)
        for name, (method, preset) in _SOLVERS.items()
    }
    rows = []
    for name, model in models.items():
        figures = defaultdict(list)
        for case, alone, together in _trials(model, scenes, study):
            figures[case].append((alone, together))
        for case, pairs in figures.items():
            if case.startswith("worst"):
                pairs = [min(pairs, key=lambda pair: pair[1] - pair[0])]
            alone, together = map(mean, zip(*pairs, strict=True))
            scores = {"alone": alone, "together": together, "change": together - alone}
            rows.append({"case": case, "solver": name, **scores})
    return rows, _consecutive_frames(models["default"], scenes[-1])
