"""Telling noise from texture, by how the energy of small patches is spread.

Each patch, whatever its mask, colours and clipping, is turned into uncorrelated components, from
those in which scenes have most energy to those in which they have least. A component's variance is

    the patch's contrast × the scene's spectrum through the PSF  +  noise.

Texture is told from noise in three ways at once: it is mostly coarse and grey, it differs from
patch to patch, and it follows the light, where noise follows each pixel's own exposure.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.core.threads import in_pairs
from csc_hdr.layers.spectral import gradient_energy, kernel_spectra, power

_GRID = 24
_SLOPES = (0.0, 1.0, 2.0)  # a scene's power falls as the squared frequency to these powers
_LEAST_COMPONENTS = 400
_GAUSSIAN_GAIN = 1.2  # Student's t takes Gaussian noise for this much weaker than it is
_ASSUMED_SHOT, _ASSUMED_READ = 3e-5, 2e-4  # only to rank the components


@dataclass(frozen=True)
class SpectrumFit:
    noise: Tensor  # the weight of each noise term
    cost: Tensor  # the negative log likelihood of each patch
    shape: Tensor
    contrast: Tensor

    def evidence_against(self, other: "SpectrumFit") -> float:
        """Return by how many standard errors this fit is better than the other."""
        gain = other.cost - self.cost
        return float(gain.sum() / (gain.var() * len(gain) + 1).sqrt())


class PatchSpectra:
    """Components of patches of some blocks. Check `usable` before anything else."""

    def __init__(self, blocks: Blocks, count: int = 1000) -> None:
        self.blocks = blocks
        self.index, self.position, colour = _patches(blocks, count)
        self.usable = self.index.numel() > _LEAST_COMPONENTS
        if not self.usable:
            return
        self.same_colour = same = (colour[:, None] == colour).double()
        reading, zero = self.take(blocks.reading), self.take(blocks.zero)
        mask, present = self.take(blocks.mask).clamp_min(1e-9), self.take(blocks.unclipped)
        signal, rounding = reading - zero, self.take(blocks.rounding)

        self.signal = mask * ((signal * present) @ same) / ((mask * present) @ same + 1e-30)
        present = present * (self.signal > 0) * self._uncensored(self.signal + zero)
        self.signal = self.signal.clamp_min(1e-7)
        self.rounding, self.present = rounding, present > 0
        assumed = rounding + _ASSUMED_SHOT * self.signal + _ASSUMED_READ**2
        # Rows of `basis` act on readings over their expected values, and ignore each colour's mean.
        whiten = present * self.signal / assumed.sqrt()
        means = whiten[:, :, None] * same * whiten[:, None] / (whiten**2 @ same + 1e-30)[:, None]
        inside = torch.diag_embed(present) - means
        typical = self._covariances(blocks.capture.psf[:1] ** 2)
        typical = typical[1] + typical[2] + 0.05 * typical[4] + 0.01 * typical[0]
        whitened = inside * whiten[:, None]
        scale = (whiten**2).amax(1).clamp_min(1e-30)[:, None, None]
        matrices = whitened @ typical @ whitened.mT / scale + inside
        halves = in_pairs(torch.linalg.eigh, matrices.chunk(2))  # it would take them one by one
        values, vectors = (torch.cat(parts) for parts in zip(*halves, strict=True))
        self.counts = (values > 0.5).float()
        self.basis = (vectors.mT @ whitened).float() * self.counts[..., None]
        self.energy = (self.basis @ (signal / self.signal * present).float()[..., None])[
            ..., 0
        ] ** 2
        self.usable = bool(self.counts.sum() > _LEAST_COMPONENTS)

    def take(self, values: np.ndarray) -> Tensor:
        """Gather (patches, samples) from an array with a value for each sample of the blocks."""
        return torch.from_numpy(values.reshape(-1)[self.index.numpy()].astype(np.float64))

    def stated_noise(self, blocks: Blocks) -> Tensor:
        """Return each reading's variance without rounding, as some calibration of the blocks has
        it."""
        levels = (blocks.capture.shot_noise, blocks.capture.read_noise)
        shot, read = (self.take(blocks.at_samples(level)) for level in levels)
        return shot * self.signal + read**2

    def of_noise(self, variance: Tensor) -> Tensor:
        """Return each component's variance, given each reading's."""
        return (self.basis**2 @ (variance / self.signal**2).float()[..., None])[..., 0]

    def of_grain(self) -> Tensor:
        """Return each component's variance under multiplicative noise, such as grain or uneven
        gain."""
        return self.of_noise(self.signal**2)

    def of_scenes(self, psf: Tensor) -> Tensor:
        """Return (6, patches, components) variances, for grey and coloured scenes of each slope."""
        covariances = self._covariances(psf).float()
        return torch.stack([((self.basis @ c) * self.basis).sum(2) for c in covariances]).clamp_min(
            0
        )

    def fit(
        self,
        scenes: Tensor,
        known: Tensor,
        terms: Sequence[Tensor] = (),
        steps: int = 40,
        start: SpectrumFit | None = None,
    ) -> SpectrumFit:
        """Fit the likeliest non-negative weights, by multiplicative updates.

        `known` and each of `terms` are variances of the components; the terms' weights are fitted.
        """
        counts, energy = self.counts.flatten(), self.energy.flatten() * _GAUSSIAN_GAIN
        known, rows = known.flatten() + (1 - counts), len(self.energy)
        sources = torch.cat([scenes, *(term[None] for term in terms)]).flatten(1)
        scenes, others = sources[: len(scenes)], sources[len(scenes) :]
        shape = torch.tensor([0.03, 1, 1, 0.003, 0.05, 0.05])
        # From where each term alone would explain the quietest tenth of the patches.
        totals = others.view(len(others), rows, energy.numel() // rows)
        share = (self.energy[None] / (totals + 1e-30) * self.counts)[
            ..., : totals.shape[2] * 2 // 3
        ]
        noise = torch.tensor([float(s[s > 0].quantile(0.2)) if s.any() else 0.0 for s in share])
        spectrum = (shape @ scenes).view(rows, -1)
        contrast = (
            self.energy.sum(1, keepdim=True) / (spectrum.sum(1, keepdim=True) + 1e-30) + 1e-12
        )

        if start:
            noise, shape, contrast = start.noise, start.shape, start.contrast
            spectrum = (shape @ scenes).view(rows, -1)

        def variance() -> Tensor:
            return (contrast * spectrum).flatten() + noise @ others + known

        def gradients() -> Tensor:
            """Split the gradient by sign. The likelihood is Student's t: texture has outliers."""
            inverse = counts / variance()
            ratio = energy * inverse
            return torch.stack([ratio * 1.1 / (1 + 0.1 * ratio) * inverse, inverse])

        for _ in range(steps):
            up, down = (gradients().view(2, rows, -1) * spectrum).sum(2, keepdim=True)
            contrast = (contrast * (up + 1e-30) / (down + 1e-30)).clamp_min(1e-14)
            # A patch's own contrast would soak up some noise. So it is integrated out, by
            # Laplace's method, which charges for each contrast that the data pin down.
            both = gradients()
            share = (contrast * spectrum) * both[1].view(rows, -1)
            charge = share / (1 + share.square().sum(1, keepdim=True) / 2) * both[1].view(rows, -1)
            of_scenes = both.view(2, rows, -1) + torch.stack([charge * share, charge])
            both[0] += (charge * share).flatten()
            up, down = (of_scenes * contrast).flatten(1) @ scenes.T
            shape = (shape * (up + 1e-30) / (down + 1e-30)).clamp_min(1e-9)
            up, down = both @ others.T
            noise = noise * (up + 1e-30) / (down + 1e-30)
            spectrum = (shape @ scenes).view(rows, -1)
        cost = (variance().log() / 2 + 5.5 * (energy / variance() * 0.1).log1p()) * counts
        return SpectrumFit(noise, cost.view(rows, -1).sum(1), shape, contrast)

    def _uncensored(self, expected: Tensor) -> Tensor:
        """Flag the samples whose noise would seldom have been clipped at either end."""
        code = self.take(self.blocks.code)
        white = self.take(self.blocks.at_samples(self.blocks.capture.white))
        at_zero = expected[(code == 0) & (expected > 0) & (self.take(self.blocks.mask) > 0)]
        floor = 1.5 * float(at_zero.quantile(0.75)) if len(at_zero) > 30 else 0.0
        return (expected > min(floor, 0.02)) & (expected < 0.9 * white)

    def _covariances(self, psf: Tensor) -> Tensor:
        psf = psf[0].mean(0).double()
        frequency = gradient_energy((_GRID, _GRID), psf) + 0.05
        passed = power(kernel_spectra(psf / psf.sum(), (_GRID, _GRID)))
        spectra = torch.stack([passed * frequency**-slope for slope in _SLOPES])
        lags = (self.position[:, :, None] - self.position[:, None]) % _GRID
        grey = torch.fft.irfft2(spectra, s=(_GRID, _GRID))[:, lags[0], lags[1]]
        return torch.cat([grey, grey * self.same_colour])


def _patches(blocks: Blocks, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Choose patches: (patches, samples) indices, and each sample's (2, ·) position and colour."""
    total, channels, height, width = blocks.shape
    period = colour_period(blocks.capture.cfa)
    side = 6 if period > 1 else 3 if channels == 3 else 5
    # Not on the rim of a block, and each on the same phase of the mosaic.
    stride = -(-side // period) * period
    rows, columns = (np.arange(1, length - side, stride) for length in (height, width))
    starts = (np.arange(total)[:, None, None] * channels * height + rows[:, None]) * width + columns
    starts = np.random.default_rng(0).permutation(starts.ravel())[:count]
    channel, row, column = np.mgrid[:channels, :side, :side].reshape(3, -1)
    index = starts[:, None] + (channel * height + row) * width + column
    colour = (
        blocks.colour[0].reshape(-1)[index[0] % (channels * height * width)]
        if len(index)
        else channel
    )
    return (
        torch.from_numpy(index),
        torch.from_numpy(np.stack([row, column])),
        torch.from_numpy(colour),
    )
