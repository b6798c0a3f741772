"""The smooth offset o, in log radiance. It is kept as RGB at 1/4 scale."""

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.measurements import LOG_FLOOR, SAMPLE_PLANES, Measurements
from csc_hdr.kernels.fusion import pointwise, pooled
from csc_hdr.layers.fill import log_rgb
from csc_hdr.layers.sampling import Sampling
from csc_hdr.layers.unshuffled import colour_means, unshuffle

_NOISE_TOLERANCE = 0.2
_BOUND_WEIGHT, _COARSER_WEIGHT, _COARSER_LEVELS = 0.03, 0.15, 2


class FirstOffset:
    """The offset's first guess: a weighted local mean, or where clipped the tightest bound."""

    def __init__(self, measurements: Measurements, sampling: Sampling) -> None:
        self.sampling, self.measurements = sampling, measurements
        planes = (getattr(measurements, name) for name in SAMPLE_PLANES)
        self.weight, self.weighted, self.saturated, self.bound = _weighed(*planes)

    def __call__(self, counts: Tensor | None = None) -> Tensor:
        """Compute the offset. `counts` weighs each sample further, from 0 to 1."""
        parts = [self.weighted, self.weight, self.saturated, self.bound]
        weighted, weight, saturated, bound = (p if counts is None else p * counts for p in parts)
        sums = self._sums([weighted, weight])

        bound = (F.max_pool2d(bound.amax(1, keepdim=True), 4) + LOG_FLOOR).log()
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
        return pooled(self.sampling.write(planes, colour_means(self.weight, 2)), 2)


@pointwise
def _weighed(
    value: Tensor,
    deviation: Tensor,
    exposure: Tensor,
    present: Tensor,
    saturated: Tensor,
    dark: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return each sample's weight, its weighted log light, 1 if saturated, and its bound."""
    light = value.clamp_min(0) + LOG_FLOOR
    noise = deviation / _NOISE_TOLERANCE / light
    weight = (present & ~(saturated | dark)) / (1 + noise**2) + _BOUND_WEIGHT * dark * exposure**2
    return weight, weight * light.log(), saturated.to(light.dtype), light * saturated


def _with_coarser(sums: Tensor, levels: int) -> Tensor:
    if levels == 0:
        return sums
    coarser = _with_coarser(pooled(sums, 2), levels - 1)
    return sums + _COARSER_WEIGHT * F.interpolate(coarser, scale_factor=2.0, mode="bilinear")
