"""Shot and read noise, from a capture's own fine detail."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.patch_spectra import PatchSpectra
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.thresholds import CLEAR, LEAST_SAMPLES

_TOLERANCE = 1.4  # a deviation that is off by less does no harm, and may be the estimate's fault
_WELL_EXPOSED = 0.02  # of full scale
_LEAST_RATIO = 0.3  # of the darkest to the brightest of three neighbours, as a rule


def fit_noise(
    spectra: PatchSpectra, terms: Sequence[Tensor], known: Tensor | float = 0.0
) -> list[float]:
    """Fit the weights of `terms`, which like `known` are variances of each patch's readings."""
    scenes = spectra.of_scenes(spectra.blocks.capture.psf)
    certain = spectra.of_noise(spectra.rounding + known)
    parts = [spectra.of_noise(term) for term in terms]
    # A scene's own grain, or pixels of uneven gain, would pass for shot noise. But where there is
    # none, a term for it takes a share of the real noise.
    grainy = spectra.fit(scenes, certain, [*parts, spectra.of_grain()])
    plain = spectra.fit(scenes, certain, parts)
    if grainy.evidence_against(plain) > 2:
        return grainy.noise[:-1].tolist()
    return spectra.fit(scenes, certain, parts, start=plain, steps=80).noise.tolist()


def contradicting_noise(spectra: PatchSpectra, has_border: bool) -> tuple[float, float] | None:
    """Estimate shot noise and read noise, and return them if they clearly contradict the stated.

    A read noise that a border gave stays, and is NaN here: texture makes an estimate from the
    picture far worse.
    """
    if not spectra.usable:
        return None
    if has_border:
        floor = spectra.take(spectra.blocks.at_samples(spectra.blocks.capture.read_noise)) ** 2
        (shot,) = fit_noise(spectra, [spectra.signal], floor)
    else:
        shot, floor = fit_noise(spectra, [spectra.signal, torch.ones_like(spectra.signal)])  # type: ignore[assignment]
    stated, found = (
        spectra.rounding + noise
        for noise in (spectra.stated_noise(spectra.blocks), shot * spectra.signal + floor)
    )
    lowest, highest = (
        (found / stated)[spectra.present]
        .sqrt()
        .quantile(torch.tensor([0.25, 0.8], dtype=found.dtype))
    )
    if lowest > _TOLERANCE**-2 and highest < _TOLERANCE:
        return None
    scenes = spectra.of_scenes(spectra.blocks.capture.psf)
    grain = [spectra.of_grain()]
    before, after = (spectra.fit(scenes, spectra.of_noise(v), grain, 20) for v in (stated, found))
    if after.evidence_against(before) < CLEAR:
        return None
    read = float(torch.as_tensor(floor).mean()) ** 0.5
    return (
        (shot, np.nan if has_border else read) if _is_a_floor(spectra.blocks, shot, read) else None
    )


def _is_a_floor(blocks: Blocks, shot: float, read: float) -> bool:
    """Return whether the estimate behaves as noise: no direction is quieter, unlike in wood or
    cloth, and some blocks show nothing else."""
    shot_noise, read_noise = (torch.full((1, 1, 1, 1), level) for level in (shot, read))
    noisy = blocks.with_(blocks.capture.with_(shot_noise=shot_noise, read_noise=read_noise))
    triplets = Triplets.random(noisy, 20000).among(noisy.unclipped)
    deviation, mask = triplets.deviation(noisy.light_variance), triplets.take(noisy.mask)
    size = np.abs(triplets.difference(noisy.light)) / deviation
    # Of Gaussian noise, 38% is within half a deviation. Rounding can hide what is under a code.
    rounding = (triplets.take(noisy.rounding) / mask**2).max(0, initial=0)
    quiet = size + np.sqrt(rounding) / deviation < 0.5
    steps, block = triplets.index[2] - triplets.index[1], triplets.index[0] // noisy.code[0].size
    # For each exposure too, since read noise shows in the dim samples alone.
    kinds = 2 * steps + (mask.max(0, initial=0) < 0.5 * mask.max(initial=0))
    groups = [quiet[kinds == kind] for kind in np.unique(kinds)]
    shares = [group.mean() - 0.5 / len(group) ** 0.5 for group in groups if len(group) > 200]
    within_one = np.bincount(block, size < 1) / (np.bincount(block) + 5)
    return bool(max(shares, default=1) < 0.44 and np.quantile(within_one, 0.9) > 0.4)


def noise_by_gain(spectra: PatchSpectra, has_border: bool) -> np.ndarray | None:
    """Estimate (2, 2) shot and read noise, at a low and a high gain. Shot noise scales with the
    gain, and the high gain has at least the low one's read noise."""
    if not spectra.usable:
        return None
    blocks = spectra.blocks
    gain = blocks.mask / blocks.mask[blocks.mask > 0].min()
    read, is_high = blocks.at_samples(blocks.capture.read_noise), gain > 1.01
    high, stated = spectra.take(is_high), spectra.take(read) ** 2
    terms = [spectra.signal * spectra.take(gain), *([] if has_border else [high * 0 + 1, high])]
    shot, *more = fit_noise(spectra, terms, stated)
    measured = np.array([read[~is_high & (gain > 0)].max(), read[is_high].max(initial=0)]) ** 2
    read = np.full(2, np.nan) if has_border else np.sqrt(measured + np.cumsum(more))
    return np.array([[shot, shot * gain.max()], read])


def _over_noise(blocks: Blocks, variance: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return triplets' differences over their deviation under this variance, and their blocks."""
    triplets = Triplets.random(blocks, count).among(blocks.unclipped)
    size = np.abs(triplets.difference(blocks.light)) / triplets.deviation(variance)
    return size, triplets.index[0] // blocks.code[0].size


def quietest_over_noise(blocks: Blocks) -> float:
    """Return how much neighbours differ in the evenest blocks, over what the noise alone would
    give."""
    size, block = _over_noise(blocks, blocks.light_variance, 20000)
    total, count = np.bincount(block, size), np.bincount(block)
    sizes = (total / count.clip(1))[count > 30] / np.sqrt(2 / np.pi)
    return float(np.quantile(sizes, 0.1)) if len(sizes) else np.inf


def is_grainy(blocks: Blocks) -> bool:
    """Return whether neighbours differ by more than their rounding, as on any real sensor."""
    size, _ = _over_noise(blocks, blocks.rounding / blocks.mask.clip(1e-9) ** 2, 4000)
    return bool(2 * np.sum(size**2 > 2) > len(size))


def scatters_as_under_a_mask(blocks: Blocks) -> bool:
    """Return whether well-exposed neighbours differ by more than any noise or texture explains."""
    triplets = Triplets.random(blocks, 20000).among(blocks.mask > 0)
    readings = triplets.take(blocks.reading - blocks.zero)
    readings = readings[:, readings.max(0, initial=0) > _WELL_EXPOSED]
    if readings.shape[1] < LEAST_SAMPLES:
        return False
    return bool(np.median(readings.min(0) / readings.max(0)) < _LEAST_RATIO)
