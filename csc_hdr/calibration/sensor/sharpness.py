"""Whether a capture is sharper than its PSF allows.

A soft scene cannot be told from a wide PSF, and stars or gratings can have any spectrum. But no
straight edge between two even areas is narrower than the PSF. So such edges are measured, and
where they are few, the spectrum must agree with them.
"""

from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.camera.optics import as_psf

_SIDE, _RIM = 6, 2  # of a window; and of the ring in which the even areas must go on
_MOST_WINDOWS, _ANGLES, _SHIFTS = 4000, 24, 11
# Edges are tried at these multiples of the PSF's width: too narrow, at its limit, and soft.
_WIDTHS = ((0.25, 0.5, 0.7), (0.93, 1.2), (1.5, 2.2, 3.5))
_DECISIVE = 1.5  # how much better one width must fit than another
_LEAST_EDGES, _LEAST_REGIONS, _FEW_EDGES = 12, 4, 5
# Edges that are too narrow, over those at the limit.
_DOUBTFUL, _DOUBTFUL_IN_A_MOSAIC, _FAR_OFF = 0.3, 0.5, 0.8
_SHARPEST = 0.35  # a Gaussian narrower than this hardly touches the next pixel
_PATCHES = 500
_SPECTRUM_OBJECTS, _SPECTRUM_AGREES = -4.0, 0.5  # in standard errors


def narrower_psf(blocks: Blocks) -> float | None:
    """Return the σ of a Gaussian that the capture allows, if it clearly rules out its own PSF.

    Too narrow a PSF leaves a picture soft, and too wide a one ruins it, so σ errs on the low side.
    """
    stated = sigma = psf_width(blocks.capture.psf)
    if stated < _SHARPEST or min(blocks.shape[2:]) < _SIDE + 2 * _RIM:
        return None
    if _has_a_hard_rim(blocks.capture.psf):
        return None
    edges, doubtful = _Edges(blocks), _DOUBTFUL_IN_A_MOSAIC if blocks.capture.cfa else _DOUBTFUL
    while sigma >= _SHARPEST and (excess := edges.excess_over(sigma)) > doubtful:
        sigma *= 0.55 if excess > _FAR_OFF else 0.62
    if sigma == stated:
        is_hinted = not blocks.capture.cfa and edges.few_are_narrower(stated)
        return 0.0 if is_hinted and _spectrum_favours(blocks, 0.0) > _SPECTRUM_AGREES else None
    sigma = round(sigma, 2) if sigma >= _SHARPEST else 0.0
    # In a mosaic, colour edges can look narrow.
    if blocks.capture.cfa and _spectrum_favours(blocks, sigma) < _SPECTRUM_OBJECTS:
        return None
    return sigma


def _has_a_hard_rim(psf: Tensor) -> bool:
    """Return whether a PSF is like a box or a disc, which gives points and lines sharp edges."""
    profiles = [F.pad(psf[0].mean(0).sum(axis), (1, 1)) for axis in (0, 1)]
    return any(
        (line >= 0.7 * line.max()).sum() >= 3 and line.diff().abs().max() > 0.5 * line.max()
        for line in profiles
    )


def _spectrum_favours(blocks: Blocks, sigma: float) -> float:
    """Return by how many standard errors this σ fits the spectrum better than the stated PSF."""
    spectra = PatchSpectra(blocks, _PATCHES)
    if not spectra.usable:
        return -np.inf
    known = spectra.of_noise(spectra.rounding + spectra.stated_noise(blocks))
    stated, narrower = (
        spectra.fit(spectra.of_scenes(psf), known, steps=30)
        for psf in (blocks.capture.psf, as_psf(sigma))
    )
    return narrower.evidence_against(stated)


def psf_width(psf: Tensor) -> float:
    """Approximate a PSF's σ, along its narrower axis and for its sharpest colour."""
    moments = []
    for profile in (psf[0].sum(1), psf[0].sum(2)):
        position = torch.arange(profile.shape[1], device=psf.device).to(psf.dtype)
        moments.append(profile @ position**2 - (profile @ position) ** 2)
    return float(torch.cat(moments).min().clamp_min(0)) ** 0.5


class _Edges:
    """The windows of some blocks that may show a straight edge, each with its direction."""

    def __init__(self, blocks: Blocks) -> None:
        starts, contrast, variance, colours = _sloping_windows(blocks)
        inner, distance = _positions()[1], _distances()
        weight = colours / (variance + (0.05 * (contrast + 1)) ** 2 + 0.03**2)[:, None]
        self.weight, values = weight[..., inner], contrast[:, None, inner]
        self.mass = self.weight.sum(2, keepdim=True) + 1e-9
        self.values = values - (self.weight * values).sum(2, keepdim=True) / self.mass
        self.total = (self.weight * self.values**2).sum((1, 2))
        steps = _step(distance[:, 1::2, inner], 0.55)
        best = self._misfit(slice(None), steps.flatten(0, 1)).argmin(1)
        self.angle, self.region = best // steps.shape[1], blocks.region_of(starts)
        across = distance[self.angle, best % steps.shape[1] * 2 + 1]

        def level(low: float, high: float) -> Tensor:
            among = variance.isfinite() & (across > low) & (across < high)
            return (contrast * among).sum(1) / among.sum(1)

        # A line, a bar or a halo falls back, and so would look narrower than it is.
        before, after = level(-2, -0.7), level(0.7, 2)
        kept = torch.stack([level(2.7, 9) - before, after - level(-9, -2.7)]) / (after - before)
        self.persists = kept.amin(0) > 0.7
        self._by_width = cache(self._sorted)

    def excess_over(self, sigma: float) -> float:
        """Count the edges that are too narrow for this σ, as a share of those at its limit."""
        regions, at_the_limit = self._by_width(sigma)
        if len(regions) < _LEAST_EDGES or len(set(regions)) < _LEAST_REGIONS:
            return 0.0
        return (len(regions) - len(regions) ** 0.5) / max(1, at_the_limit)

    def few_are_narrower(self, sigma: float) -> bool:
        """Return whether some edges are too narrow for this σ, and far fewer are at its limit."""
        regions, at_the_limit = self._by_width(sigma)
        return len(regions) >= max(_FEW_EDGES, 2 * at_the_limit)

    def _sorted(self, sigma: float) -> tuple[np.ndarray, int]:
        """Return the region of each edge that is too narrow, and the count at the limit."""
        sigma = min(sigma, 0.35 + sigma / 2)  # a window is too small to measure wide edges well
        cost = torch.full((len(self.total), len(_WIDTHS)), torch.inf)
        for angle in self.angle[self.persists].unique().tolist():
            which, distance = self.persists & (self.angle == angle), _distances()[angle]
            for group, widths in enumerate(_WIDTHS):
                steps = [_step(distance[:, _positions()[1]], sigma * width) for width in widths]
                cost[which, group] = self._misfit(which, torch.cat(steps)).amin(1)
        narrow, limit, soft = cost.T
        fits = cost.amin(1) < (0.15 * self.total).clamp_max(12 * _SIDE**2)
        too_narrow = fits & (limit.minimum(soft) > _DECISIVE * narrow + 1)
        at_the_limit = fits & (narrow.minimum(_DECISIVE * soft) > _DECISIVE * limit + 1)
        return self.region[too_narrow.numpy()], int(at_the_limit.sum())

    def _misfit(self, which: Tensor | slice, steps: Tensor) -> Tensor:
        """Return (windows, steps) squared errors, where each colour has its own level on either
        side."""
        weight, mass = self.weight[which], self.mass[which]
        spread = (weight @ steps.T**2 - (weight @ steps.T) ** 2 / mass).abs() + 1e-3 * mass
        gained = ((weight * self.values[which]) @ steps.T) ** 2 / spread
        return self.total[which, None] - gained.sum(1)


def _step(distance: Tensor, width: float) -> Tensor:
    return torch.special.ndtr(distance / width) - 0.5


@cache
def _positions() -> tuple[Tensor, Tensor]:
    """Return (2, samples) positions from a window's middle, and which lie inside its outer ring."""
    line = torch.arange(_SIDE + 2 * _RIM) - (_SIDE + 2 * _RIM - 1) / 2
    position = torch.stack(torch.meshgrid(line, line, indexing="ij")).flatten(1)
    return position, position.abs().amax(0) < _SIDE / 2


@cache
def _distances() -> Tensor:
    """Return the (angles, shifts, samples) distances from each edge that is tried."""
    angle, (down, across) = torch.arange(_ANGLES)[:, None] * torch.pi / _ANGLES, _positions()[0]
    shifts = torch.linspace(-1.25, 1.25, _SHIFTS)[:, None]
    return (angle.cos() * across + angle.sin() * down)[:, None] - shifts


def _sloping_windows(blocks: Blocks) -> tuple[np.ndarray, Tensor, Tensor, Tensor]:
    """Find windows with a gradient: their first indices, contrast, variance and colours."""
    count, channels, height, width = blocks.shape
    side, (position, inner) = _SIDE + 2 * _RIM, _positions()
    rows, columns = (np.arange(0, length - side + 1, 2) for length in (height, width))
    starts = (np.arange(count * channels)[:, None, None] * height + rows[:, None]) * width + columns
    starts = np.random.default_rng(0).permutation(starts.ravel())[: 10 * _MOST_WINDOWS]
    offsets = (np.arange(side)[:, None] * width + np.arange(side)).ravel()
    noise = np.where(blocks.unclipped, blocks.light_variance, np.inf)
    fields = [torch.from_numpy(plane.ravel()) for plane in (blocks.light, noise)]
    fields.append(torch.from_numpy(blocks.colour.ravel() * bool(blocks.capture.cfa)))
    hues = torch.tensor(blocks.colours if blocks.capture.cfa else [0])[:, None]

    def relative(offsets: np.ndarray, inside: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        light, variance, colour = (f[torch.from_numpy(starts[:, None] + offsets)] for f in fields)
        colours = colour[:, None] == hues
        known = (colours & variance.isfinite()[:, None])[..., inside]
        means = (known * light[:, None, inside]).sum(2) / known.sum(2).clamp_min(1)
        mean = means.gather(1, colour).clamp_min(1e-9)
        return (light / mean - 1).clamp(-3, 30), variance / mean**2, colours

    contrast, variance, _ = relative(offsets[inner.numpy()], slice(None))
    weight = 1 / (variance + 0.1**2)
    energy, slopes = (weight * contrast**2).sum(1), (weight * contrast) @ position[:, inner].T
    sloped = slopes.square().sum(1) > 0.45 * energy * (weight @ position[0, inner] ** 2)
    keep = sloped & (energy > 3 * _SIDE**2) & (variance.isfinite().sum(1) > 0.7 * _SIDE**2)
    starts = starts[keep.numpy()][:_MOST_WINDOWS]
    return starts, *relative(offsets, inner)
