"""Algorithm 1: ADMM for Eq. 11,

    argmin_z  ½‖M̂(y − P(Σ d_k ∗ z_k + o))‖² + β Σ‖z_k‖₁ + λ‖∇o‖²,

split as u = P(Dz + o) with penalty ρ₁ and w = z with penalty ρ₂.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from csc_hdr.layers.proximal import fit_samples, shrink
from csc_hdr.layers.spectral import solve_system
from csc_hdr.methods.classical.problem import Problem


@dataclass
class State:
    """The iterate. A map w and its dual both follow from their sum, so only that is stored."""

    map_sums: list[Tensor]  # in chunks of filters, each (B, C, k, H, W)
    image_dual: Tensor
    image_target: Tensor  # s = u − dual
    map_target: Tensor  # spectrum of D(w − dual)
    offset: Tensor  # spectrum of o

    @classmethod
    def initial(cls, problem: Problem) -> "State":
        start, offset = problem.start, rfft2(problem.start)
        # The first data step runs on the starting offset, so the first solve has work to do.
        predicted = irfft2(problem.psf * offset, s=problem.size)
        image = fit_samples(predicted, problem.low, problem.high, problem.trust)
        batch, channels, *size = start.shape
        maps = [start.new_zeros(batch, channels, len(chunk), *size) for chunk in problem.filters]
        return cls(maps, predicted - image, 2 * image - predicted, torch.zeros_like(offset), offset)


class ADMMIteration(nn.Module):
    """One pass of Algorithm 1, with one FFT pair per filter.

    Returns the relative primal and dual residuals of the split u = P(Dz + o), as a (2,) tensor.
    Unless a graph is being recorded, the maps are updated in place.
    """

    def forward(self, problem: Problem, state: State) -> Tensor:
        # Line 2: the z-step.
        offset_target = state.offset * problem.offset_retention
        mismatch = rfft2(state.image_target) - problem.psf * (state.map_target + offset_target)
        residual = solve_system(problem.inverse, mismatch)
        correction = problem.psf.conj() * residual / problem.map_penalty
        state.offset = offset_target + correction * problem.offset_retention
        predicted = state.image_target - irfft2(residual, s=problem.size) / problem.image_penalty

        # Lines 3 and 4 for the image: fit the samples, update the dual.
        previous = state.image_target + state.image_dual
        image = fit_samples(predicted + state.image_dual, problem.low, problem.high, problem.trust)
        state.image_dual = state.image_dual + predicted - image
        state.image_target = image - state.image_dual

        # Lines 3 and 4 for the maps, a few filters at a time: shrink, update the dual.
        update = _update_maps if torch.is_grad_enabled() else _update_maps_in_place
        state.map_target = update(problem, state.map_sums, correction)

        with torch.no_grad():
            changes = torch.stack([(predicted - image).norm(), (image - previous).norm()])
            return changes / image.norm().clamp_min(1e-30)


def _update_maps(problem: Problem, map_sums: list[Tensor], correction: Tensor) -> Tensor:
    target = torch.zeros_like(correction)
    for index, spectra in enumerate(problem.filters):
        maps, _ = shrink(map_sums[index], *problem.dead_zone)
        map_sums[index] = maps + irfft2(spectra.conj() * correction[:, :, None], s=problem.size)
        maps, dual = shrink(map_sums[index], *problem.dead_zone)
        target = target + (spectra * rfft2(maps - dual)).sum(2)
    return target


def _update_maps_in_place(problem: Problem, map_sums: list[Tensor], correction: Tensor) -> Tensor:
    """`_update_maps` without temporaries, which cost more than the arithmetic."""
    below, above = problem.dead_zone
    target = torch.zeros_like(correction)
    # conj(d)·c as conj(d·conj(c)), so that no conjugate of the filters is stored.
    conjugate = correction.conj().resolve_conj()[:, :, None]
    scratch = torch.empty_like(map_sums[0])
    products = correction.new_empty(*scratch.shape[:-1], correction.shape[-1])
    for spectra, sums in zip(problem.filters, map_sums, strict=True):
        dual, product = scratch[:, :, : len(spectra)], products[:, :, : len(spectra)]
        torch.mul(spectra, conjugate, out=product).conj_physical_()
        sums.sub_(torch.clamp(sums, below, above, out=dual)).add_(irfft2(product, s=problem.size))
        torch.clamp(sums, below, above, out=dual)
        transformed = rfft2(torch.add(sums, dual, alpha=-2, out=dual))
        if len(spectra) == 1:
            target.addcmul_(transformed[:, :, 0], spectra[0])
        else:
            target += transformed.mul_(spectra).sum(2)
    return target


def run_admm(
    problem: Problem,
    iteration: ADMMIteration,
    iterations: int,
    tolerance: float = 0.0,
    callback: Callable[[int, Tensor], None] | None = None,
) -> tuple[State, Tensor]:
    """Iterate, and return the last state with the (iterations, 2) residuals."""
    state, history = State.initial(problem), []
    for index in range(iterations):
        history.append(iteration(problem, state))
        if callback:
            callback(index + 1, history[-1])
        if tolerance and history[-1].max() < tolerance:
            break
    return state, torch.stack(history)


def sparse_maps(problem: Problem, state: State) -> Tensor:
    """(B, C, K, H, W), with exact zeros."""
    return torch.cat([shrink(sums, *problem.dead_zone)[0] for sums in state.map_sums], dim=2)


def synthesise(problem: Problem, state: State) -> Tensor:
    """Dw + o, from the sparse maps."""
    spectrum = state.offset
    for spectra, sums in zip(problem.filters, state.map_sums, strict=True):
        spectrum = spectrum + (spectra * rfft2(shrink(sums, *problem.dead_zone)[0])).sum(2)
    return irfft2(spectrum, s=problem.size)
