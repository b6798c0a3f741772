"""One iteration of ADMM for

    argmin  f(P·exp(x)) + Σ θ·|z|    where    x = Σ d_k ∗ z_k + o

in opponent colours. f is each sample's misfit, weighed by its noise, and the offset o is smooth.
The splits are u = P·exp(x), with a dual for each sample, and w = z, with a dual for each map.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from csc_hdr.camera.optics import blur
from csc_hdr.core.tensors import is_plain_inference
from csc_hdr.layers import DataStep, Shrinkage, SpectralSolve
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.methods.log_admm.dictionary import filter_each
from csc_hdr.methods.log_admm.problem import LogProblem, smoothed
from csc_hdr.methods.log_admm.schedule import Step

_MOVE_LIMITS = (-4.0, 4.0)  # in log radiance
_LOG2_THRESHOLDS = (-24.0, 12.0)  # past these, gradients overflow
_TYPICAL_MAGNITUDE = 0.05  # of a map, and of a move
_STRIP_VALUES = 2**20  # of the maps; a CPU works on so many at once, within its cache


class Iterate(NamedTuple):
    """ADMM's state. Images are log RGB of the capture's size; `offset` and `maps` are padded."""

    estimate: Tensor  # x = Dw + o
    previous: Tensor
    sample_dual: Tensor
    map_dual: Tensor  # as D makes an image of it
    move: Tensor | None = None
    offset: Tensor | None = None
    maps: Tensor | None = None  # w, if it is kept


class LogIteration(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.data_step, self.solve, self.shrinkage = DataStep(), SpectralSolve(), Shrinkage()

    def forward(self, problem: LogProblem, last: Iterate, step: Step, keep_maps: bool) -> Iterate:
        # The data step: where the samples would move the estimate.
        ahead = last.estimate.addcmul(last.estimate - last.previous, step.momentum)
        anchor = ahead.addcmul(last.map_dual, step.map_dual_gain, value=-1)
        move, sample_dual = self._move(problem, anchor, last.sample_dual, step)
        target = problem.to_opponent(ahead).addcmul(
            problem.to_opponent(move), step.log_length.exp()
        )

        # The z-step, exactly at each frequency: z = Dᵀr and o = Sr, with r = (DDᵀ + S)⁻¹ target.
        solution = self.solve(rfft2(problem.padded(target)), problem.dictionary.inverse)
        offset = irfft2(solution * problem.dictionary.offset_gain, problem.size)

        # Soft thresholds give w, and what they take away is the maps' dual.
        log_threshold = self._log_threshold(problem, move, step)
        detail, maps = self._code(
            problem, irfft2(solution, problem.size), log_threshold, step, keep_maps
        )
        estimate = problem.to_rgb(problem.cropped(detail + offset))
        map_dual = problem.to_rgb(target) - estimate
        return Iterate(estimate, ahead, sample_dual, map_dual, move, offset, maps)

    def _move(
        self, problem: LogProblem, estimate: Tensor, dual: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """Take the u-step, and carry it back through P·exp(x) to first order. Update its dual."""
        estimate = estimate.clamp(*LOG_LIMITS)
        light = estimate.exp()
        blurred, mixes = blur(light, problem.psf), problem.is_blurred or problem.shares is not None
        predicted = problem.to_filters(blurred)
        log_predicted = predicted.log() if mixes else estimate
        level, slope = problem.on_scale(predicted)
        rho = step.log_rho.addcmul(problem.log_snr(log_predicted), step.rho_by_snr).exp()
        residual = (self.data_step(level, problem, rho) - level).clamp(*_MOVE_LIMITS)
        dual = residual.addcmul(dual, step.sample_dual_gain)
        gradient, curvature = dual, problem.unclipped * slope / (1 + rho)
        if mixes:
            adjoint = problem.psf.flip(2, 3)
            gradient, curvature = (
                blur(problem.to_primaries(part / predicted), adjoint) * light
                for part in (dual, curvature)
            )
        length = (step.length_by_density * problem.log_density).exp()
        move = (gradient * length / (curvature + step.log_damping.exp())).clamp(*_MOVE_LIMITS)
        if not problem.is_blurred:
            return move, dual

        # The move goes further where the PSF passes less. That holds only at low contrast: a
        # bright point is all that its samples see, and would overshoot.
        gain = (1 + step.log_blur_rho.exp()) / (problem.psf_power + step.log_blur_rho.exp())
        deblurred = problem.cropped(problem.filtered(problem.padded(move), gain))
        log_blurred = log_predicted if problem.shares is None else blurred.log()
        contrast = smoothed((log_blurred - estimate).abs().mean(1, keepdim=True), 5)
        move = move.lerp(deblurred, (-step.log_caution.exp() * contrast).exp())
        return move * (step.length_by_contrast * contrast.clamp_max(2)).exp(), dual

    def _log_threshold(self, problem: LogProblem, move: Tensor, step: Step) -> Tensor:
        """Return the part of the log threshold that follows noise and misfit, and not the maps."""
        misfit = smoothed(move.abs().sum(1, keepdim=True), 3) / _TYPICAL_MAGNITUDE
        level = step.log_threshold.addcmul(step.by_misfit, (misfit + 0.05).log())
        level = level.addcmul(step.by_density, problem.log_density.mean(1, keepdim=True))
        return problem.padded(level.addcmul(step.by_noise, problem.log_noise))

    def _code(
        self, problem: LogProblem, solution: Tensor, level: Tensor, step: Step, keep_maps: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Return Dw, and w if it is wanted. A CPU works in strips, so the maps fit its cache."""
        bank, height = problem.dictionary, solution.shape[2]
        if keep_maps or not (solution.is_cpu and is_plain_inference()):
            maps = self._shrink(bank.analyse(solution), level, step, bank.log_frequency)
            return bank.synthesise(maps), maps if keep_maps else None
        halo, per_row = problem.margin + 1, solution[:, :, 0].numel() * len(bank.log_frequency)
        rows, strips = max(8 * halo, _STRIP_VALUES // per_row), []
        for top in range(0, height, rows):
            strip = (..., slice(max(0, top - halo), top + rows + halo), slice(None))
            maps = self._shrink(
                bank.analyse(solution[strip]), level[strip], step, bank.log_frequency
            )
            strips.append(bank.synthesise(maps)[:, :, min(top, halo) :][:, :, :rows])
        return torch.cat(strips, 2), None

    def _shrink(self, maps: Tensor, level: Tensor, step: Step, log_frequency: Tensor) -> Tensor:
        """Apply the soft threshold of reweighted ℓ1. It is lower where a map, or the same filter's
        in brightness, is large beside the others. Logarithms are to base 2, which is quicker."""
        count = maps.shape[-1]
        window = maps.new_full((count, 3, 3), 1 / 9 / _TYPICAL_MAGNITUDE)
        magnitude = filter_each(maps.abs(), window, maps.new_full((count,), 0.02))
        own, pooled = magnitude.log2(), (magnitude[:, :1] @ maps.new_full((count,), 1 / count))
        level = (level / math.log(2)).addcmul(step.by_all_maps, pooled.log2())[..., None]
        level = level + step.by_frequency[..., None] * (log_frequency / math.log(2))
        # In place, since fresh memory costs a CPU more than this arithmetic.
        level.addcmul_(own, step.by_magnitude[..., None])
        level.addcmul_(own[:, :1], step.by_brightness_map[..., None])
        threshold = level.clamp_(*_LOG2_THRESHOLDS).exp2_()
        return self.shrinkage(maps / threshold, 1.0).mul_(threshold)
