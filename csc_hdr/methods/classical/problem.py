"""One instance of Eq. 11 on a periodic grid: all that stays fixed while ADMM iterates."""

from typing import Any

import torch
from torch import Tensor

from csc_hdr.layers.spectral import gradient_energy, invert_system, kernel_spectra

# A CPU wants a chunk of maps to stay in its cache; a GPU wants few, large launches.
_CHUNK_ELEMENTS = {"cpu": 2**18}
_ACCELERATOR_CHUNK_ELEMENTS = 2**26


class Problem:
    """Weighted samples of P(Dz + o), the filters' spectra and the inverse of the z-step.

    Args:
        filters: (K, h, w).
        psf: (·, ·, h, w), or None.
        low, high: (B, C, H, W), the interval that each sample allows.
        weight: of each sample's squared distance from its interval; zero for no sample.
        start: the first guess of the offset.
        beta: weight of the sparsity term, one number or one per pixel.
        smoothness: λ, or None for a model with no offset.
        image_penalty, map_penalty: ρ₁ and ρ₂.
    """

    def __init__(
        self,
        filters: Tensor,
        psf: Tensor | None,
        *,
        low: Tensor,
        high: Tensor,
        weight: Tensor,
        start: Tensor,
        beta: Tensor | float,
        smoothness: float | None,
        image_penalty: float,
        map_penalty: float,
    ) -> None:
        self.size = (start.shape[-2], start.shape[-1])
        self.low, self.high, self.start = low, high, start
        self.trust = weight / (weight + image_penalty)
        self.image_penalty, self.map_penalty = image_penalty, map_penalty
        threshold = (beta[:, :, None] if isinstance(beta, Tensor) else beta) / map_penalty
        self.dead_zone: tuple[Any, Any] = (-threshold, threshold)

        budget = _CHUNK_ELEMENTS.get(start.device.type, _ACCELERATOR_CHUNK_ELEMENTS)
        chunks = filters.split(max(1, budget // start.numel()))
        self.filters = [kernel_spectra(chunk, self.size) for chunk in chunks]
        self.psf = kernel_spectra(start.new_ones(1, 1) if psf is None else psf, self.size)

        # ρ₂ / E: how much of the last offset survives the smoothness term.
        energy = gradient_energy(self.size, start)
        self.offset_retention = torch.zeros_like(energy)
        if smoothness is not None:
            self.offset_retention = map_penalty / (map_penalty + 2 * smoothness * energy)
        power = self.offset_retention + sum(_power(chunk).sum(0) for chunk in self.filters)
        gram = _power(self.psf) * power / map_penalty
        self.inverse = invert_system(gram[..., None, None], 1 / image_penalty)


def _power(spectrum: Tensor) -> Tensor:
    return torch.addcmul(spectrum.real**2, spectrum.imag, spectrum.imag)
