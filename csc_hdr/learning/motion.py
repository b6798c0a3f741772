"""What exposures of different lengths see of a crop in which things move or flicker."""

import math
import random
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.timing import ALIGNMENTS, part_within
from csc_hdr.core.tensors import gaussian_blur, percentile
from csc_hdr.learning.augmentation import blob
from csc_hdr.learning.random_cameras import log_uniform

_STILL_SHARE, _ROUGH_SHARE = 0.4, 0.2
_FARTHEST = 80.0  # pixels, during the longest exposure
_PIXELS_A_STEP, _MOST_STEPS = 1.2, 40
_MOST_TIMES = 4


def exposure_times(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Return a few shares of the longest exposure, in rising order, and each pixel's index."""
    stops = (mask / mask.max()).clamp_min(1e-6).log()
    levels = stops[mask > 0].unique()
    if len(levels) > _MOST_TIMES:  # a calibrated mask's pixels all differ a little
        spaced = torch.linspace(float(percentile(levels, 2)), 0, 4 * _MOST_TIMES)
        levels = spaced[(levels[:, None] - spaced).abs().argmin(1).unique()]
    return levels.exp(), (stops[..., None] - levels).abs().argmin(-1)


def level_errors(count: int, rng: random.Random) -> Tensor:
    """Now and then draw a gain for each longer exposure, as if its stated time were a rough one."""
    spread = 0.06 * (rng.random() < _ROUGH_SHARE)
    errors = torch.tensor([0, *(rng.gauss(0, spread) for _ in range(count - 1))])
    return errors.exp().view(-1, 1, 1, 1)


def views(
    crop: Tensor,
    other: Callable[[], Tensor],
    shares: Tensor,
    rng: random.Random,
    apart_share: float,
) -> Tensor:
    """Render what each exposure sees of a (1, C, size, size) crop. `other` gives objects."""
    if rng.random() < _STILL_SHARE:
        return crop.expand(len(shares), -1, -1, -1)
    if apart_share and rng.random() < apart_share:
        return _taken_apart(crop, len(shares), rng)
    size, align = crop.shape[-1], rng.choice(list(ALIGNMENTS))
    flickers = rng.random() < 0.15
    objects = rng.choices([0, 1, 2], [8, 1, 0] if flickers else [5, 4, 1])[0]
    moves = rng.random() < (0.3 if objects or flickers else 1)
    layers = [(crop, _random_path(rng, size) if moves else None)]
    for _ in range(objects):
        cover = _outline(rng, size)
        paint = other().mean(1, keepdim=True) if crop.shape[1] == 1 else other()
        paint = paint.expand_as(crop) * (crop.mean() / paint.mean()) * log_uniform(rng, 0.05, 20)
        path = _random_path(rng, size) if rng.random() < 0.85 else None
        layers.append((torch.cat([paint * cover, cover], 1), path))
    seen = _integrated(layers, shares, align, rng)
    return seen * _flicker(seen[:1], shares, align, rng) if flickers else seen


def _taken_apart(crop: Tensor, count: int, rng: random.Random) -> Tensor:
    """Render exposures with pauses between them: all sharp, so no blur gives the motion away."""
    size = crop.shape[-1]
    path = _gusts(rng, size) if rng.random() < 0.6 else _random_path(rng, size)
    path = path * (log_uniform(rng, 0.7, 8) / path.square().mean().sqrt())
    if rng.random() < 0.7:  # a branch sways, and the rest stands still
        path = path * blob(rng, size, (5, size / 2))[0][..., None]
    moments = torch.linspace(0, 1, count)[:, None, None, None]
    return _moved(crop.clamp_min(1e-12) ** 0.25, moments * path, "bicubic").clamp_min(0) ** 4


def _moved(layer: Tensor, shifts: Tensor, mode: str = "bilinear") -> Tensor:
    """Warp a copy of a layer by each (size, size, 2) field of shifts, in pixels."""
    size = layer.shape[-1]
    centres = (torch.arange(size) + 0.5) * 2 / size - 1
    grid = torch.stack(torch.meshgrid(centres, centres, indexing="xy"), -1)
    copies = layer.expand(len(shifts), -1, -1, -1)
    return F.grid_sample(copies, grid - shifts * (2 / size), mode, "reflection", False)


def _integrated(
    layers: list[tuple[Tensor, Tensor | None]], shares: Tensor, align: str, rng: random.Random
) -> Tensor:
    """Integrate moving layers over each exposure. The shortest sees each in its own place."""
    travel = max((float(path.abs().max()) for _, path in layers if path is not None), default=0)
    steps = min(_MOST_STEPS, math.ceil(travel / _PIXELS_A_STEP) + 1)
    opens = ALIGNMENTS[align] * (1 - shares)
    if rng.random() < 0.12:  # some sensors take the shortest exposure just after the others
        opens = torch.cat([torch.ones(1), 1 - shares[1:]])
    edges = torch.cat([torch.linspace(0, 1, steps + 1), opens, opens + shares]).unique()
    moments = (edges[1:] + edges[:-1]) / 2 - (opens[0] + shares[0] / 2)
    overlap = edges[1:].minimum((opens + shares)[:, None]) - edges[:-1].maximum(opens[:, None])
    frames = None
    for layer, path in layers:
        moved = layer.expand(len(moments), -1, -1, -1)
        if path is not None:
            bend = torch.tensor([rng.gauss(0, 0.25) for _ in range(2)]) * (rng.random() < 0.4)
            when = moments[:, None, None, None]
            moved = _moved(layer, when * path.addcmul(when, bend * path.flip(-1)))
        frames = moved if frames is None else moved[:, :-1].addcmul(frames, 1 - moved[:, -1:])
    assert frames is not None
    return torch.tensordot(overlap.clamp_min(0) / shares[:, None], frames, 1).clamp_min(1e-4)


def _random_path(rng: random.Random, size: int) -> Tensor:
    """Draw a (size, size, 2) flow: how far each point moves in the longest exposure, in pixels."""
    length = log_uniform(rng, 1, _FARTHEST) if rng.random() < 0.5 else rng.uniform(4, 68)
    angle = rng.uniform(0, 2 * math.pi) if rng.random() < 0.75 else rng.randrange(4) * math.pi / 2
    path = (length * torch.tensor([math.cos(angle), math.sin(angle)])).expand(size, size, 2)
    choice = rng.random()
    if choice < 0.2:  # a turn or a zoom, about a point nearby
        across, down = ((torch.arange(size) - rng.uniform(-0.5, 1.5) * size) / size for _ in "xy")
        x, y = torch.meshgrid(across, down, indexing="xy")
        axes = (-y, x) if rng.random() < 0.75 else (x, y)
        return torch.stack(axes, -1) * min(length, 30) * rng.choice([-1, 1])
    return _gusts(rng, size) * log_uniform(rng, 0.5, 8) if choice < 0.35 else path


def _gusts(rng: random.Random, size: int) -> Tensor:
    """Draw a flow of about a pixel, as of leaves, water or cloth."""
    cells = rng.randint(3, 9)
    gusts = torch.tensor([rng.gauss(0, 1) for _ in range(2 * cells**2)]).view(1, 2, cells, -1)
    return F.interpolate(gusts, size, mode="bicubic")[0].permute(1, 2, 0)


def _outline(rng: random.Random, size: int) -> Tensor:
    """Draw the (1, 1, size, size) matte of an object, which may be ragged, as foliage is."""
    inside = blob(rng, size)[0][None, None]
    if rng.random() < 0.7:
        inside = ((inside - 0.5) * 8 + 0.5).clamp(0, 1)
    if rng.random() < 0.25:
        cells = rng.randint(5, size // 3)
        holes = torch.tensor([rng.gauss(0, 1) for _ in range(cells**2)]).view(1, 1, cells, cells)
        inside = inside * (F.interpolate(holes, size, mode="bicubic") * 4).clamp(0, 1)
    return inside


def _flicker(seen: Tensor, shares: Tensor, align: str, rng: random.Random) -> Tensor:
    """Return each exposure's gain, under mains or pulsed light: of lamps, of a patch, or of
    everything."""
    size, edges = seen.shape[-1], torch.linspace(0, 1, 257)
    rolling = torch.arange(size)[:, None] / log_uniform(rng, 40, 2000)  # rows are read in turn
    phase = (edges[1:] * log_uniform(rng, 0.3, 4) + rng.random() + rolling) % 1
    wave = torch.cos(2 * math.pi * phase)
    if rng.random() < 0.4:
        wave = ((wave - rng.uniform(-0.6, 0.6)) * 8).tanh()
    light = 1 + rng.choice([rng.uniform(0.1, 0.6), rng.uniform(0.6, 0.99)]) * wave
    gains = (part_within(shares[:, None], align, edges[:-1], edges[1:]) @ light.T)[:, None, :, None]
    choice, grey = rng.random(), seen.mean(1, keepdim=True)
    if choice < 0.3:
        return gains
    if choice < 0.65:
        return 1 + blob(rng, size)[0] * (gains - 1)
    lamps = (grey / percentile(grey, rng.uniform(70, 99))).log().mul(6).sigmoid()
    return 1 + gaussian_blur(lamps, 0.7) * (gains - 1)
