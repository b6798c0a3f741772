"""The smooth offset o, in log radiance. It is kept as RGB at 1/4 scale."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.kernels.fusion import pooled
from csc_hdr.layers.fill import log_rgb
from csc_hdr.layers.sampling import Sampling
from csc_hdr.layers.unshuffled import colour_means, unshuffle

_NOISE_TOLERANCE = 0.2
_BOUND_WEIGHT, _COARSER_WEIGHT, _COARSER_LEVELS = 0.03, 0.15, 2


class FirstOffset:
    """The offset's first guess: a weighted local mean, or where clipped the tightest bound."""

    def __init__(self, measurements: Measurements, sampling: Sampling) -> None:
        self.sampling, self.light = sampling, measurements.value.clamp_min(0) + LOG_FLOOR
        self.measurements = measurements
        noise = measurements.deviation / _NOISE_TOLERANCE / self.light
        weight = measurements.unclipped / (1 + noise**2)
        self.weight = weight + _BOUND_WEIGHT * measurements.dark * measurements.exposure**2
        self.level, self.saturated = self.light.log(), measurements.saturated.to(self.light.dtype)

    def __call__(self, counts: Tensor | None = None) -> Tensor:
        """Compute the offset. `counts` weighs each sample further, from 0 to 1."""
        light, weight, saturated = self.light, self.weight, self.saturated
        if counts is not None:
            weight, saturated = weight * counts, saturated * counts
        sums = self._sums([weight * self.level, weight])

        bound = (F.max_pool2d((light * saturated).amax(1, keepdim=True), 4) + LOG_FLOOR).log()
        share = pooled(saturated.mean(1, keepdim=True), 4) * _BOUND_WEIGHT
        filters = sums.shape[1] // 2
        sums = sums + torch.cat([share * bound] * filters + [share] * filters, 1)

        total, count = _with_coarser(sums, _COARSER_LEVELS).chunk(2, 1)
        return log_rgb(self.measurements, total / (count + 1e-12))

    def _sums(self, parts: list[Tensor]) -> Tensor:
        """Average each part over cells of 4×4 pixels, for each filter in turn."""
        cfa = self.measurements.cfa
        if cfa and cfa.is_mixed:
            return pooled(torch.cat([part * cfa.sites(part) for part in parts], 1), 4)
        planes = [unshuffle(part) for part in parts]
        return pooled(self.sampling.write(planes, colour_means(self.light, 2)), 2)


def _with_coarser(sums: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return sums
    coarser = _with_coarser(pooled(sums, 2), levels - 1)
    return sums + _COARSER_WEIGHT * F.interpolate(coarser, scale_factor=2.0, mode="bilinear")
