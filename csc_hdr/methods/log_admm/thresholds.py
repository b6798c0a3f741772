"""The soft thresholds of reweighted ℓ1, on the maps of the z-step's solution."""

import math

import torch
from torch import Tensor, nn

from csc_hdr import kernels
from csc_hdr.core.tensors import is_plain_inference
from csc_hdr.kernels.fusion import is_fused
from csc_hdr.layers import Shrinkage
from csc_hdr.methods.log_admm.dictionary import filter_each
from csc_hdr.methods.log_admm.problem import LogProblem
from csc_hdr.methods.log_admm.schedule import Step

TYPICAL_MAGNITUDE = 0.05  # of a map, and of a move
_LEAST_MAGNITUDE = 0.02  # of the typical one
_LOG2_THRESHOLDS = (-24.0, 12.0)  # past these, gradients overflow
_STRIP_VALUES = 2**20  # of the maps; a CPU works on so many at once, within its cache


class Thresholds(nn.Module):
    """From the z-step's solution r to w, and to the image D(z − w) of the dual, where z = Dᵀr."""

    def __init__(self) -> None:
        super().__init__()
        self.shrinkage = Shrinkage()

    def forward(
        self, problem: LogProblem, solution: Tensor, level: Tensor, step: Step, keep_maps: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Return the dual's image in the size of `level`; and the padded w, if it is wanted."""
        if not keep_maps and solution.dtype == torch.float32 and is_fused(solution, level):
            return _fused(problem, solution, level, step), None
        bank, level = problem.dictionary, problem.padded(level)
        if keep_maps or not (solution.is_cpu and is_plain_inference()):
            maps = bank.analyse(solution)
            dual = self._dual(maps, level, step, bank.log_frequency)
            return problem.cropped(bank.synthesise(dual)), maps - dual if keep_maps else None

        # A CPU works in strips, so that the maps fit its cache.
        halo, per_row = problem.margin + 1, solution[:, :, 0].numel() * len(bank.log_frequency)
        rows, strips = max(8 * halo, _STRIP_VALUES // per_row), []
        for top in range(0, solution.shape[2], rows):
            strip = (..., slice(max(0, top - halo), top + rows + halo), slice(None))
            maps = bank.analyse(solution[strip])
            dual = bank.synthesise(self._dual(maps, level[strip], step, bank.log_frequency))
            strips.append(dual[:, :, min(top, halo) :][:, :, :rows])
        return problem.cropped(torch.cat(strips, 2)), None

    def _dual(self, maps: Tensor, level: Tensor, step: Step, log_frequency: Tensor) -> Tensor:
        threshold = _thresholds(maps, level, step, log_frequency)
        return self.shrinkage.dual(maps / threshold, 1.0).mul_(threshold)


def _thresholds(maps: Tensor, level: Tensor, step: Step, log_frequency: Tensor) -> Tensor:
    """Lower the threshold where a map, or the same filter's in brightness, is large beside the
    others. Logarithms are to base 2, which is quicker."""
    count = maps.shape[-1]
    window = maps.new_full((count, 3, 3), 1 / 9 / TYPICAL_MAGNITUDE)
    magnitude = filter_each(maps.abs(), window, maps.new_full((count,), _LEAST_MAGNITUDE))
    own, pooled = magnitude.log2(), (magnitude[:, :1] @ maps.new_full((count,), 1 / count))
    level = (level / math.log(2)).addcmul(step.by_all_maps, pooled.log2())[..., None]
    level = level + step.by_frequency[..., None] * (log_frequency / math.log(2))
    # In place, since fresh memory costs a CPU more than this arithmetic.
    level.addcmul_(own, step.by_magnitude[..., None])
    level.addcmul_(own[:, :1], step.by_brightness_map[..., None])
    return level.clamp_(*_LOG2_THRESHOLDS).exp2_()


def _fused(problem: LogProblem, solution: Tensor, level: Tensor, step: Step) -> Tensor:
    bank = problem.dictionary
    rule = kernels.coding.Rule(TYPICAL_MAGNITUDE, _LEAST_MAGNITUDE, _LOG2_THRESHOLDS)
    offsets = step.by_frequency[..., 0] * bank.log_frequency
    slopes = torch.cat([step.by_magnitude, step.by_brightness_map, step.by_all_maps], 2)[..., 0]
    offsets, slopes = (numbers.expand(len(level), -1, -1) for numbers in (offsets, slopes))
    filters = (bank.analysis, bank.synthesis)
    return kernels.coding.synthesised_dual(
        solution, problem.margin, level, filters, offsets, slopes, rule
    )
