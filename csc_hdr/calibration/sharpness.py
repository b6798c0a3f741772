"""Whether a capture is sharper than its PSF allows.

A soft scene cannot be told from a wide PSF. But a PSF takes most of the finest detail out of any
scene, so detail that is there puts a limit on it.
"""

import math

import numpy as np
import torch
import torch.nn.functional as F
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from csc_hdr.calibration.blocks import Blocks
from csc_hdr.calibration.patch_spectra import PatchSpectra, SpectrumFit
from csc_hdr.camera.optics import as_psf

_SIDE, _THINNING = 6, 12
_CLEAR = 3.5  # standard errors
_CLEAR_PER_WIDTH = 2.5  # a wide PSF that is wrong leaves more evidence than a narrow one
_LEAST_WINDOWS, _MOST_WINDOWS = 60, 6000
_SHARPEST = 0.35  # a Gaussian narrower than this hardly touches the next pixel
_BANDS = (((1, 1),), ((2, 2), (2, 3), (3, 2)), ((5, 5),))  # coarse, middle and fine cosines
# A scene's energy in the fine band over that in the middle one; white noise has 1. Sharp scenes
# stay under the first figure, unless they are that flat all along. Soft ones have the second.
_SHARP_SCENE, _SOFT_SCENE = 0.45, 0.07
_MOST_BLACK_FEET = 0.012
_MOST_GRAIN = 0.06
_MOST_COLOUR = 0.5  # of a mosaic's detail; past that, colour cannot be told from sharpness


def psf_width(psf: Tensor) -> float:
    """About the σ of a Gaussian like it."""
    kernel = psf.mean((0, 1))
    moments = [
        kernel.sum(1 - axis) @ (torch.arange(side) - side // 2) ** 2.0
        for axis, side in enumerate(kernel.shape)
    ]
    return float(sum(moments) / 2) ** 0.5


def narrower_psf(blocks: Blocks, spectra: PatchSpectra | None) -> float | None:
    """The σ of a Gaussian that the capture allows, if it clearly rules out its own PSF.

    Too narrow a PSF leaves a picture soft, and too wide a one ruins it, so the σ errs on the low
    side. A mosaic needs its `spectra`.
    """
    width = psf_width(blocks.capture.psf)
    if width < _SHARPEST / 2 or min(blocks.shape[2:]) < _SIDE + 2:
        return None
    sigmas = [round(width * 0.8**step, 2) for step in range(1, 20) if width * 0.8**step > _SHARPEST]
    if blocks.capture.bayer is None:
        return _by_bands(blocks, sigmas)
    return _by_likelihood(blocks, spectra, sigmas) if spectra and spectra.usable else None


def _by_bands(blocks: Blocks, sigmas: list[float]) -> float | None:
    position = torch.arange(_SIDE)
    waves = F.normalize(torch.cos(torch.pi / _SIDE * position[:, None] * (position + 0.5)))
    bands = [torch.stack([torch.outer(waves[a], waves[b]) for a, b in band]) for band in _BANDS]
    windows = _whole_windows(blocks, (_SIDE, _SIDE), _THINNING, _MOST_WINDOWS)

    def deblurred(energy: Tensor, psf: Tensor) -> Tensor:
        """Each window's energies, over those that white noise would have through a PSF."""
        taps = psf[:1].mean(1, keepdim=True)
        reach = (taps.shape[2] - 1, taps.shape[3] - 1)
        passed = [F.conv2d(band[:, None], taps, padding=reach) for band in bands]
        return (energy / torch.stack([band.square().sum() / len(band) for band in passed])).T

    def exceeds(excess: Tensor) -> bool:
        return len(excess) >= _LEAST_WINDOWS and bool(
            excess.mean() > _CLEAR * excess.std() / math.sqrt(len(excess))
        )

    grain = _grain(*windows, waves)
    coarse, middle, fine = deblurred(_band_energies(*windows, grain, bands), blocks.capture.psf)
    unusual = min(max(_SHARP_SCENE, 1.2 * float(middle.mean() / coarse.mean())), 1.3)
    too_fine = exceeds(fine - unusual * middle) or exceeds(middle - 1.3 * coarse)
    if not (too_fine or _needs_negative_light(_edges(blocks, grain), blocks.capture.psf)):
        return None
    # Behind a sharp lens, what passed for grain may be the scene.
    energy, edges = _band_energies(*windows, 0.0, bands), _edges(blocks, 0.0)
    for sigma in sigmas:
        coarse, middle, fine = deblurred(energy, as_psf(sigma))
        soft = not exceeds(fine - _SOFT_SCENE * middle) and middle.mean() < 0.2 * coarse.mean()
        if soft and not _needs_negative_light(edges, as_psf(1.2 * sigma)):
            return sigma
    return 0.0


def _grain(light: Tensor, variance: Tensor, waves: Tensor) -> float:
    """The relative variance that pixels of uneven gain add, which no lens has blurred.

    It shows as fine detail even in the windows that have the least coarse detail.
    """
    if len(light) < _LEAST_WINDOWS:
        return 0.0
    mean = light.mean(1, keepdim=True).clamp_min(1e-9)
    energy = (waves @ (light / mean - 1).view(-1, _SIDE, _SIDE).to(waves) @ waves.T) ** 2
    quiet = energy[:, :3, :3].sum((1, 2)).argsort()[: len(light) // 3]
    excess = energy[:, -2:, -2:].mean((1, 2)) - (variance / mean**2).mean(1)
    return float(excess[quiet].mean().clamp(0, _MOST_GRAIN**2))


def _edges(blocks: Blocks, grain: float) -> Tensor:
    """(N, 5): runs of light that are even, and then rise steeply from their middle on."""
    windows = (_whole_windows(blocks, shape, 1, 2**16) for shape in ((1, 5), (5, 1)))
    light, variance = (torch.cat(parts) for parts in zip(*windows, strict=True))
    light, variance = (torch.cat([runs, runs.flip(1)]) for runs in (light, variance))
    variance = variance + grain * light**2
    a, b, foot, c, d = light.T
    clear = variance[:, 2] + 0.1 * variance.sum(1) < (0.12 * light[:, :3].amin(1).clamp_min(0)) ** 2
    return light[clear & (a < 1.3 * b) & (b < 1.3 * foot) & (c > 1.8 * foot) & (d > 0.8 * c)]


def _needs_negative_light(edges: Tensor, psf: Tensor) -> bool:
    """Whether the foot of many edges is darker than this PSF could leave it."""
    sharpest = psf[0, psf[0].amax((1, 2)).argmax()]
    profiles = (sharpest.sum(0), sharpest.sum(1))
    # A filter that sharpens so little that, after this PSF, it still has no negative tap.
    near = min(float(p[len(p) // 2 + 1] / p.max()) if len(p) > 2 else 0.0 for p in profiles)
    for strength in torch.linspace(1.1, 0, 12).tolist():
        side = min(strength * near, 0.5)
        taps = torch.tensor([side**2, -side, 1, -side, side**2])
        after = [F.conv1d(p[None, None], taps[None, None], padding=4) for p in profiles]
        if min(float(result.min() / result.max()) for result in after) > -2e-3:
            break
    black = edges @ (taps / taps.sum()) < 0.1 * edges[:, :3].amin(1)
    return bool(black.sum() > _MOST_BLACK_FEET * len(edges) + 8)


def _whole_windows(
    blocks: Blocks, shape: tuple[int, int], thinning: int, most: int
) -> tuple[Tensor, Tensor]:
    """The light and its variance, a row for each window that has no clipped sample."""
    capture = blocks.capture
    shot, read = blocks.at_samples(capture.shot_noise), blocks.at_samples(capture.read_noise)
    signal, mask = blocks.reading - blocks.zero, blocks.mask.clip(1e-9)
    noise = blocks.rounding + shot * signal.clip(0) + read**2

    def windows(values: np.ndarray) -> np.ndarray:
        return sliding_window_view(values[..., 1:-1, 1:-1], shape, (2, 3))

    whole = blocks.unclipped[..., 1:-1, 1:-1]
    for axis, side in enumerate(shape, 2):
        whole = np.logical_and.reduce(np.moveaxis(sliding_window_view(whole, side, axis), -1, 0))
    # At random places, so that neither a regular scene nor their overlap misleads.
    places = np.flatnonzero(whole)
    picks = np.random.default_rng(0).integers(
        max(1, len(places)), size=min(most, len(places) // thinning)
    )
    some = np.unravel_index(places[np.unique(picks)], whole.shape)
    light, variance = (windows(values)[some] for values in (signal / mask, noise / mask**2))
    return torch.from_numpy(light).flatten(1), torch.from_numpy(variance).flatten(1)


def _band_energies(light: Tensor, variance: Tensor, grain: float, bands: list[Tensor]) -> Tensor:
    """(windows, 3), less the noise and relative to each window's own, for those with detail."""
    mean = light.mean(1, keepdim=True).clamp_min(1e-9)
    contrast, variance = light / mean - 1, (variance + grain * light**2) / mean**2
    filters = [band.flatten(1).T for band in bands]
    energy = torch.stack([((contrast @ f) ** 2 - variance @ f**2).mean(1) for f in filters], 1)
    total, floor = contrast.square().mean(1), variance.mean(1)
    # Faint detail may be a photograph's own grain.
    return (energy / (total + 100 * floor)[:, None])[total > 8 * floor + 0.06**2]


def _by_likelihood(blocks: Blocks, spectra: PatchSpectra, sigmas: list[float]) -> float | None:
    """In a mosaic, colour passes for the finest detail, so the whole spectrum is modelled."""
    known = spectra.of_noise(spectra.rounding + spectra.stated_noise(blocks))

    def fit(psf: Tensor, *terms: Tensor) -> SpectrumFit:
        return spectra.fit(spectra.of_scenes(psf), known, terms, steps=30)

    wider, sharp = fit(blocks.capture.psf), fit(as_psf(0.0))
    # Edges make any PSF look a little too wide, so no blur at all must fit better too.
    needed = _CLEAR_PER_WIDTH * psf_width(blocks.capture.psf)
    if sharp.evidence_against(wider) < needed or wider.colour_share > _MOST_COLOUR:
        return None
    # Pixels of uneven gain look sharp too.
    grainy = fit(blocks.capture.psf, spectra.of_grain())
    if grainy.evidence_against(sharp) > _CLEAR:
        return None
    for index, sigma in enumerate([*sigmas, 0.0]):
        narrower = fit(as_psf(sigma)) if sigma else sharp
        evidence = narrower.evidence_against(wider)
        if index == 0 and evidence < _CLEAR:
            return None
        if evidence < -_CLEAR:
            return sigma
        wider = narrower
    return 0.0
