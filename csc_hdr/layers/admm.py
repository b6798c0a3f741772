"""Algorithm 1: ADMM for Eq. 11,

    argmin_z  ½‖M̂(y − P(Σ d_k ∗ z_k + o))‖² + β Σ‖z_k‖₁ + λ‖∇o‖²,

split as u = P(Dz + o) with penalty ρ₁ and w = z with penalty ρ₂.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from csc_hdr.camera.measurements import LOG_FLOOR
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import has_values
from csc_hdr.layers.data_step import DataStep
from csc_hdr.layers.problem import Problem
from csc_hdr.layers.shrinkage import Shrinkage
from csc_hdr.layers.spectral import SpectralSolve, power
from csc_hdr.layers.state import ADMMState


class _Weight(nn.Module):
    """A number that is fixed, or the caller's parameter, or learned as its logarithm."""

    def __init__(self, name: str, value: Tensor | float, learn: bool, may_be_zero: bool) -> None:
        super().__init__()
        if isinstance(value, Tensor) and value.numel() != 1:
            raise InputError(f"{name} must be one number, not of shape {tuple(value.shape)}")
        if not isinstance(value, Tensor) or has_values(value):
            number = value.item() if isinstance(value, Tensor) else float(value)
            if not (0 < number < math.inf or (number == 0 and may_be_zero and not learn)):
                least = "not negative" if may_be_zero and not learn else "positive"
                raise InputError(f"{name} must be finite and {least}, not {number}")
        self.log = nn.Parameter(torch.tensor(math.log(number))) if learn else None
        self.value = None if learn else value if isinstance(value, Tensor) else number

    def forward(self) -> Tensor | float:
        if self.value is None:
            assert self.log is not None
            return self.log.exp()
        # An optimiser may step past zero; the magnitude still has a gradient there.
        return self.value.abs().reshape(()) if isinstance(self.value, Tensor) else self.value


class ADMMIteration(nn.Module):
    """One pass of Algorithm 1 of Serrano et al. (2016), called as `iteration(problem, state)`.

    Each of the first four arguments may be a number or an `nn.Parameter`.

    Args:
        beta: β, the weight of the sparsity term.
        rho: ρ₂, the penalty that ties the maps to their sparse copy.
        image_rho: ρ₁, the penalty that ties the image to the maps.
        smoothness: λ, the weight of the offset's gradient. With None, the model has no offset.
        learn: which of those four to learn, by name. They stay positive.
        prior: any module that keeps the shape of a (B, ·, H, W) tensor, to replace the soft
            threshold and β. It gets the C·K maps over the local brightness; or, if the problem
            has no bank, the picture, on a logarithmic scale from 0 to about 1.

    Returns:
        When called, the next `ADMMState`. The first call needs no state.

    Raises:
        InputError: if a weight is negative or not finite, or a prior changes the shape.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import ADMMIteration, FilterBank, Problem
        >>> problem = Problem.of(CodedCamera()(torch.rand(1, 3, 16, 16)), FilterBank.random(4, 3))
        >>> ADMMIteration(learn=["beta"])(problem).maps.shape[:3]
        torch.Size([1, 3, 4])
    """

    def __init__(
        self,
        beta: Tensor | float = 0.06,
        rho: Tensor | float = 27.0,
        *,
        image_rho: Tensor | float = 1.0,
        smoothness: Tensor | float | None = 1.0,
        learn: Collection[str] = (),
        prior: nn.Module | None = None,
    ) -> None:
        super().__init__()
        given = {"beta": beta, "rho": rho, "image_rho": image_rho, "smoothness": smoothness}
        learn = [learn] if isinstance(learn, str) else learn
        if unknown := [name for name in learn if given.get(name) is None]:
            raise InputError(f"cannot learn {unknown[0]!r}; choose from {', '.join(given)}")
        self.beta = _Weight("beta", beta, "beta" in learn, True)
        self.rho = _Weight("rho", rho, "rho" in learn, False)
        self.image_rho = _Weight("image_rho", image_rho, "image_rho" in learn, False)
        self.smoothness = (
            None
            if smoothness is None
            else _Weight("smoothness", smoothness, "smoothness" in learn, True)
        )
        self.solve, self.data_step = SpectralSolve(), DataStep()
        self.prior = Shrinkage() if prior is None else prior

    def forward(self, problem: Problem, state: ADMMState | None = None) -> ADMMState:
        state = state or self._start(problem)
        rho, image_rho, retention = self.rho(), self.image_rho(), self._retention(problem)

        # Line 2: the z-step. Each map moves by its filter's correlation with `correction`.
        gram = power(problem.psf) * (problem.filter_power + retention) / rho
        target, kept = state.image - state.image_dual, state.offset * retention
        mismatch = rfft2(target) - problem.psf * (state.coded + kept)
        residual = self.solve(mismatch, self.solve.invert(gram[..., None, None], 1 / image_rho))
        correction = problem.psf.conj() * residual / rho
        offset = kept + correction * retention
        predicted = target - irfft2(residual, s=problem.size) / image_rho

        # Lines 3 and 4 for the image: fit the samples, update the dual.
        image = self.data_step(predicted + state.image_dual, problem, image_rho)
        image_dual = state.image_dual + predicted - image

        # Lines 3 and 4 for the maps: apply the prior, update the dual.
        maps, map_dual, coded = self._update_maps(problem, state, correction)

        changes = torch.stack(
            [(image - other).detach().norm() for other in (predicted, state.image)]
        )
        residuals = changes / image.detach().norm().clamp_min(1e-30)
        return ADMMState(maps, map_dual, image, image_dual, offset, coded, residuals)

    def _start(self, problem: Problem) -> ADMMState:
        start, spectrum = problem.start, rfft2(problem.start)
        # The first data step runs on the first guess, so the first solve has work to do.
        predicted = irfft2(problem.psf * spectrum, s=problem.size)
        image = self.data_step(predicted, problem, self.image_rho())
        nothing, zero = torch.zeros_like(spectrum), start.new_zeros(())
        if problem.has_bank:
            count = sum(len(chunk) for chunk in problem.filters)
            maps = start.new_zeros(*start.shape[:2], count, *problem.size)
            offset, coded = spectrum, nothing
        else:
            maps, offset, coded = start[:, :, None], nothing, spectrum
        return ADMMState(maps, zero, image, predicted - image, offset, coded, zero.expand(2))

    def _retention(self, problem: Problem) -> Tensor:
        """Return how much of the last offset survives the smoothness term, at each frequency."""
        if self.smoothness is None or not problem.has_bank:
            return torch.zeros_like(problem.gradient_energy)
        return 1 / (1 + 2 * self.smoothness() / self.rho() * problem.gradient_energy)

    def _threshold(self, problem: Problem) -> Tensor:
        return problem.level[:, :, None] * (self.beta() / self.rho())

    def _update_maps(
        self, problem: Problem, state: ADMMState, correction: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        sums = state.maps + problem.analyse(correction)  # z + dual
        if isinstance(self.prior, Shrinkage):
            maps = self.prior(sums, self._threshold(problem))
        elif problem.has_bank:
            level = problem.level[:, :, None]
            maps = self._apply_prior(sums / level) * level
        else:
            white = (problem.start.detach().amax((1, 2, 3)) / LOG_FLOOR + 1).asinh()
            white = white.view(-1, 1, 1, 1, 1)
            picture = self._apply_prior((sums / LOG_FLOOR).asinh() / white)
            maps = (picture.clamp(-2, 2) * white).sinh() * LOG_FLOOR
        dual = sums - maps
        return maps, dual, problem.synthesise(maps - dual)

    def _apply_prior(self, values: Tensor) -> Tensor:
        planes = values.flatten(1, 2)
        result = self.prior(planes)
        if result.shape != planes.shape:
            raise InputError(
                f"a prior must keep its input's shape, {tuple(planes.shape)}, "
                f"but gave {tuple(result.shape)}"
            )
        return result.reshape(values.shape)
