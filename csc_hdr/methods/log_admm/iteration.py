"""One iteration of ADMM for

    argmin  f(P·exp(x)) + Σ θ·|z|    where    x = Σ d_k ∗ z_k + o

in opponent colours. f is each sample's misfit, weighed by its noise, and the offset o is smooth.
The splits are u = P·exp(x), with a dual for each sample, and w = z, with a dual for each map.
"""

from typing import NamedTuple

from torch import Tensor, nn
from torch.fft import irfft2, rfft2

from csc_hdr.camera.measurements import LOG_FLOOR
from csc_hdr.camera.optics import blur
from csc_hdr.kernels.fusion import pointwise
from csc_hdr.layers import DataStep, SpectralSolve
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.layers.sample_step import light_of, on_scale
from csc_hdr.methods.log_admm.problem import LogProblem, log_snr, mixed, smoothed
from csc_hdr.methods.log_admm.schedule import Step
from csc_hdr.methods.log_admm.thresholds import TYPICAL_MAGNITUDE, Thresholds

_MOVE_LIMITS = (-4.0, 4.0)  # in log radiance


class Iterate(NamedTuple):
    """ADMM's state. Images are log RGB of the capture's size; `offset` and `maps` are padded."""

    estimate: Tensor  # x = Dw + o
    previous: Tensor
    sample_dual: Tensor
    map_dual: Tensor  # as D makes an image of it
    move: Tensor | None = None
    offset: Tensor | None = None  # o and w, if they are kept
    maps: Tensor | None = None


class LogIteration(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.data_step, self.solve, self.thresholds = DataStep(), SpectralSolve(), Thresholds()

    def forward(self, problem: LogProblem, last: Iterate, step: Step, keep_maps: bool) -> Iterate:
        # The data step: where the samples would move the estimate.
        ahead, anchor = _ahead(
            last.estimate, last.previous, last.map_dual, step.momentum, step.map_dual_gain
        )
        move, sample_dual = self._move(problem, anchor, last.sample_dual, step)
        target = _target(ahead, move, step.log_length.exp(), *problem.to_opponent)

        # The z-step, exactly at each frequency: z = Dᵀr and o = Sr, with r = (DDᵀ + S)⁻¹ target.
        bank = problem.dictionary
        spectrum = self.solve(rfft2(problem.padded(target)), bank.inverse)
        offset = irfft2(spectrum * bank.offset_gain, problem.size) if keep_maps else None

        # Soft thresholds give w, and what they take away is the maps' dual. Dz + o is the target,
        # so Dw + o is the target less the dual's image.
        level = _log_threshold(problem, move, step)
        dual, maps = self.thresholds(
            problem, irfft2(spectrum, problem.size), level, step, keep_maps
        )
        estimate, map_dual = _less_dual(target, dual, *problem.to_rgb)
        return Iterate(estimate, ahead, sample_dual, map_dual, move, offset, maps)

    def _move(
        self, problem: LogProblem, estimate: Tensor, dual: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """Take the u-step, and carry it back through P·exp(x) to first order. Update its dual."""
        light = light_of(estimate)
        blurred = blur(light, problem.psf)
        predicted = problem.to_filters(blurred)
        samples = (problem.knee_squared, problem.log_error, problem.unclipped)
        level, rho, curvature = _linearised(predicted, *samples, step.log_rho, step.rho_by_snr)
        dual = _new_dual(self.data_step(level, problem, rho), level, dual, step.sample_dual_gain)
        lengths = (problem.log_density, step.length_by_density, step.log_damping.exp())
        if not problem.is_blurred and problem.shares is None:
            return _newton_step(dual, curvature, *lengths), dual
        gradient, curvature = (
            blur(problem.to_primaries(part), problem.psf.flip(2, 3))
            for part in _over(predicted, dual, curvature)
        )
        move = _newton_step_in_log(gradient, curvature, light, *lengths)
        if not problem.is_blurred:
            return move, dual

        # The move goes further where the PSF passes less. That holds only at low contrast: a
        # bright point is all that its samples see, and would overshoot.
        blur_rho = step.log_blur_rho.exp()
        gain = (1 + blur_rho) / (problem.psf_power + blur_rho)
        deblurred = problem.cropped(problem.filtered(problem.padded(move), gain))
        contrast = smoothed(_contrast(blurred, estimate), 5)
        caution = step.log_caution.exp()
        return _cautiously(move, deblurred, contrast, caution, step.length_by_contrast), dual


def _log_threshold(problem: LogProblem, move: Tensor, step: Step) -> Tensor:
    """Return the part of the log threshold that follows noise and misfit, and not the maps."""
    cues = (smoothed(_size(move), 3), problem.mean_log_density, problem.log_noise)
    return _level(*cues, step.log_threshold, step.by_misfit, step.by_density, step.by_noise)


@pointwise
def _ahead(
    estimate: Tensor, previous: Tensor, dual: Tensor, momentum: Tensor, dual_gain: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the estimate with its momentum, and where the data term is taken."""
    ahead = estimate.addcmul(estimate - previous, momentum)
    return ahead, ahead.addcmul(dual, dual_gain, value=-1).clamp(*LOG_LIMITS)


@pointwise
def _linearised(
    predicted: Tensor,
    knee_squared: Tensor,
    log_error: Tensor,
    unclipped: Tensor,
    log_rho: Tensor,
    rho_by_snr: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the prediction on each sample's own scale, the sample's ρ, and its curvature."""
    level, unit = on_scale(predicted - LOG_FLOOR, knee_squared)
    rho = log_rho.addcmul(log_snr(predicted.log(), log_error), rho_by_snr).exp()
    return level, rho, unclipped * predicted / ((unit + LOG_FLOOR) * (1 + rho))


@pointwise
def _new_dual(moved: Tensor, level: Tensor, dual: Tensor, gain: Tensor) -> Tensor:
    return (moved - level).clamp(*_MOVE_LIMITS).addcmul(dual, gain)


@pointwise
def _over(divisor: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
    return tuple(part / divisor for part in parts)


@pointwise
def _newton_step(
    gradient: Tensor, curvature: Tensor, log_density: Tensor, by_density: Tensor, damping: Tensor
) -> Tensor:
    length = (by_density * log_density).exp()
    return (gradient * length / (curvature + damping)).clamp(*_MOVE_LIMITS)


@pointwise
def _newton_step_in_log(
    gradient: Tensor, curvature: Tensor, light: Tensor, *rest: Tensor
) -> Tensor:
    return _newton_step(gradient * light, curvature * light, *rest)


@pointwise
def _contrast(blurred: Tensor, estimate: Tensor) -> Tensor:
    return (blurred.log() - estimate).abs().mean(1, keepdim=True)


@pointwise
def _cautiously(
    move: Tensor, deblurred: Tensor, contrast: Tensor, caution: Tensor, by_contrast: Tensor
) -> Tensor:
    move = move.lerp(deblurred, (-caution * contrast).exp())
    return move * (by_contrast * contrast.clamp_max(2)).exp()


@pointwise
def _target(ahead: Tensor, move: Tensor, length: Tensor, *to_opponent: Tensor) -> Tensor:
    return mixed(ahead, *to_opponent).addcmul(mixed(move, *to_opponent), length)


@pointwise
def _size(move: Tensor) -> Tensor:
    return move.abs().sum(1, keepdim=True)


@pointwise
def _level(
    misfit: Tensor,
    log_density: Tensor,
    log_noise: Tensor,
    level: Tensor,
    by_misfit: Tensor,
    by_density: Tensor,
    by_noise: Tensor,
) -> Tensor:
    level = level.addcmul(by_misfit, (misfit / TYPICAL_MAGNITUDE + 0.05).log())
    return level.addcmul(by_density, log_density).addcmul(by_noise, log_noise)


@pointwise
def _less_dual(target: Tensor, dual: Tensor, *to_rgb: Tensor) -> tuple[Tensor, Tensor]:
    return mixed(target - dual, *to_rgb), mixed(dual, *to_rgb)
