"""Shot and read noise, from a capture's own fine detail."""

from collections.abc import Sequence

import torch
from torch import Tensor

from csc_hdr.calibration.patch_spectra import PatchSpectra

_CLEAR = 6.0  # standard errors
_TOLERANCE = 1.4  # a deviation that is off by less does no harm, and may be the estimate's fault


def fit_noise(
    spectra: PatchSpectra, terms: Sequence[Tensor], known: Tensor | float = 0.0
) -> list[float]:
    """The weights of `terms`, which like `known` are variances of each patch's readings."""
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


def contradicting_noise(spectra: PatchSpectra) -> tuple[float, float] | None:
    """Shot noise and read noise, if they are clearly not the capture's own."""
    if not spectra.usable:
        return None
    shot, floor = fit_noise(spectra, [spectra.signal, torch.ones_like(spectra.signal)])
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
    return (shot, floor**0.5) if after.evidence_against(before) > _CLEAR else None
