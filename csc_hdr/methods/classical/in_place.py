"""Algorithm 1 in the least memory, for when no graph is recorded."""

from typing import Any

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from csc_hdr.core.tensors import has_values, is_plain_inference
from csc_hdr.layers.admm import ADMMIteration, ADMMState
from csc_hdr.layers.problem import Problem

_CPU_CHUNK_ELEMENTS = 2**18
_ACCELERATOR_CHUNKS = 8
# For each value of a chunk: two scratch buffers, both FFTs' results, and their workspace.
_SCRATCH_BYTES = 24


def filters_at_once(count: int, like: Tensor) -> int:
    """Choose how many filters to apply at once: few for a CPU's cache, and many for a GPU."""
    if not is_plain_inference():
        return count
    if like.device.type == "cpu":
        return max(1, _CPU_CHUNK_ELEMENTS // like.numel())
    return -(-count // _ACCELERATOR_CHUNKS)


def scratch_bytes_per_pixel(count: int, device: torch.device) -> int:
    return 0 if device.type == "cpu" else _SCRATCH_BYTES * -(-count // _ACCELERATOR_CHUNKS)


class InPlaceIteration(ADMMIteration):
    """An iteration that keeps only the sum of a map and its dual, from which both follow.

    So in plain inference `maps` holds only that sum, and is updated in place, a few filters at a
    time: temporaries would cost more than the arithmetic. `finish` gives the maps themselves.
    """

    def _update_maps(
        self, problem: Problem, state: ADMMState, correction: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        if not is_plain_inference():
            return super()._update_maps(problem, state, correction)
        below, above = self._dead_zone(problem)
        coded, chunks = torch.zeros_like(correction), state.maps.split(len(problem.filters[0]), 2)
        # conj(d)·c as conj(d·conj(c)), so that no conjugate of the filters is stored.
        conjugate = correction.conj().resolve_conj()[:, :, None]
        scratch = correction.new_empty(chunks[0].shape, dtype=state.maps.dtype)
        products = correction.new_empty(*scratch.shape[:-1], correction.shape[-1])
        for spectra, sums in zip(problem.filters, chunks, strict=True):
            dual, product = scratch[:, :, : len(spectra)], products[:, :, : len(spectra)]
            torch.mul(spectra, conjugate, out=product).conj_physical_()
            sums.sub_(torch.clamp(sums, below, above, out=dual))
            sums.add_(irfft2(product, s=problem.size))
            torch.clamp(sums, below, above, out=dual)
            transformed = rfft2(torch.add(sums, dual, alpha=-2, out=dual))
            if len(spectra) == 1:
                coded.addcmul_(transformed[:, :, 0], spectra[0])
            else:
                coded += transformed.mul_(spectra).sum(2)
        return state.maps, state.map_dual, coded

    def finish(self, problem: Problem, state: ADMMState) -> ADMMState:
        """Return the last state, with the sparse maps in `maps`."""
        if is_plain_inference():
            below, above = self._dead_zone(problem)
            for sums in state.maps.split(len(problem.filters[0]), 2):
                sums.sub_(torch.clamp(sums, below, above))
        return state

    def _dead_zone(self, problem: Problem) -> tuple[Any, Any]:
        threshold = self._threshold(problem)
        if threshold.numel() == 1 and threshold.device.type == "cpu" and has_values(threshold):
            return -threshold.item(), threshold.item()  # `clamp` is faster between numbers
        return -threshold, threshold
