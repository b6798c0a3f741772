"""Where another reading lies, how it is exposed, and whether it shows the same scene at all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.core.tensors import greatest_around, halve, has_values
from csc_hdr.methods.readings.flow import dense_flow, doubled, stays_inside, warped
from csc_hdr.methods.readings.reading import Reading

_UNCLIPPED = 0.8  # of the ceiling
_CLEAR = 20.0  # times the floor; brighter light counts no more
_SAME, _OUTLIER = 0.1, 0.4  # in log light
_CHANGED = 0.2  # in log light; at twice this, nothing is trusted
_ALIASING = 0.06  # the share of the contrast by which edges and points of light differ as well
_LEAST_AGREEMENT, _FULL_AGREEMENT = 0.2, 0.35
_LEAST_SHARED = 0.05  # with no light that both measure, as beside a black frame, nothing agrees
_MOST_SAMPLES, _PIXELS_AT_ONCE = 2**14, 2**21
_OTHER_RANGE = 0.7  # the log of the gain from which a reading measures light that another cannot


class Alignment(NamedTuple):
    """Another reading, as the first one sees it. Nothing here has a gradient."""

    flow: Tensor  # (B, 2, H/4, W/4): pixels to the right and down, to the same place in the other
    gain: Tensor  # (B, 1, 1, 1): from the other's units to the first one's
    agreement: Tensor  # (B, 1, 1, 1): the share of what both measure in which they agree
    trust: Tensor  # (B, 1, H/4, W/4): 0 where the light around differs, as under a flash, or else 1

    @property
    def belief(self) -> Tensor:
        """1, or 0 for a reading of something else, as after a cut."""
        share = (self.agreement - _LEAST_AGREEMENT) / (_FULL_AGREEMENT - _LEAST_AGREEMENT)
        return share.clamp(0, 1)


@torch.no_grad()
def align_all(first: Reading, others: Sequence[Reading]) -> list[Alignment]:
    """Align readings. The ends of a bracket share no range, so the nearer exposures link them."""
    if len(others) < 2 or not has_values(first.thumbnail):
        return [align(first, other) for other in others]
    levels = [(_some(one.thumbnail) + one.floor[:, 0, 0]).log().mean() for one in (first, *others)]
    own, *theirs = torch.stack(levels).tolist()
    if all(abs(level - own) <= _OTHER_RANGE for level in theirs):
        count = max(1, _PIXELS_AT_ONCE // first.thumbnail[:, 0].numel())
        groups = (others[start : start + count] for start in range(0, len(others), count))
        return [one for group in groups for one in _aligned(first, group)]
    found = {}
    for index in sorted(range(len(others)), key=lambda index: abs(theirs[index] - own)):
        found[index] = align(first, others[index])
        if abs(theirs[index] - own) > _OTHER_RANGE:
            first = widened(first, others[index], found[index])
    return [found[index] for index in range(len(others))]


def widened(first: Reading, other: Reading, found: Alignment) -> Reading:
    """Extend a reading's thumbnail, its floor and its ceiling by the range of another."""
    flow = doubled(found.flow, *first.thumbnail.shape[2:]) / 2
    there, is_believed = found.gain * warped(other.thumbnail, flow), found.belief > 0
    floor, ceiling = found.gain * other.floor, found.gain * other.ceiling
    is_better = torch.where(
        ceiling > first.ceiling,
        first.thumbnail > _UNCLIPPED * first.ceiling,
        (floor < first.floor) & (there < _UNCLIPPED * ceiling),
    )
    return replace(
        first,
        thumbnail=torch.where(is_better & is_believed & stays_inside(flow), there, first.thumbnail),
        floor=torch.where(is_believed, floor.minimum(first.floor), first.floor),
        ceiling=torch.where(is_believed, ceiling.maximum(first.ceiling), first.ceiling),
    )


@torch.no_grad()
def align(first: Reading, other: Reading) -> Alignment:
    return _aligned(first, [other])[0]


def _aligned(first: Reading, others: Sequence[Reading]) -> list[Alignment]:
    """Find all flows as one batch, since most of their operations are very short."""
    heres, theres = zip(*(_guides(first, other) for other in others), strict=True)
    flows = 2 * dense_flow(torch.cat(heres), torch.cat(theres))
    return [
        Alignment(flow, *compared(first.thumbnail, first, other, flow))
        for other, flow in zip(others, flows.chunk(len(others)), strict=True)
    ]


def _guides(first: Reading, other: Reading) -> list[Tensor]:
    """Return the log light of both. Each is cut to the range that they share, or one's clipped
    edges would pass for things."""
    gain = rough_gain(first, other)
    ceiling = _UNCLIPPED * first.ceiling.minimum(gain * other.ceiling)
    floor = 3 * first.floor.maximum(gain * other.floor)
    return [
        (light.minimum(ceiling).mean(1, keepdim=True) + floor).log_()
        for light in (first.thumbnail, gain * other.thumbnail)
    ]


def rough_gain(first: Reading, other: Reading) -> Tensor:
    """Match the two histograms, where both readings measure the light."""
    here, there = (
        _some(reading.thumbnail).sort(1).values[..., None, None] for reading in (first, other)
    )
    weight = _clarity(here, first).minimum(_clarity(there, other))
    return _median(((here + first.floor) / (there + other.floor)).log(), weight).exp()


def compared(
    thumbnail: Tensor, first: Reading, other: Reading, flow: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a reading's gain, agreement and trust, beside a picture in the first one's view."""
    # Warped before it is reduced, or the interpolation's blur would pass for a change of gain.
    there = halve(warped(other.thumbnail, doubled(flow, *thumbnail.shape[2:]) / 2))
    here = halve(thumbnail)
    weight = _clarity(here, first).minimum(_clarity(there, other)) * stays_inside(flow / 4)
    weight = -torch.max_pool2d(-weight, 2, ceil_mode=True)
    here, there = halve(here) + first.floor / 10, halve(there) + other.floor / 10
    ratio = (here / there).log()
    centre = _median(_some(ratio), _some(weight))
    # Again without outliers, since a flash on a part of the scene draws the median towards it.
    centre = _median(_some(ratio), _some(weight * ((ratio - centre).abs() < _OUTLIER)))
    tolerance = _SAME + 2 * (first.floor / here).maximum(other.floor / there)
    tolerance = tolerance + _ALIASING * _contrast(here).minimum(_contrast(there))
    agrees = ((ratio - centre).abs() < tolerance).all(1, keepdim=True)
    agreeing, shared = ((weight * part).sum((1, 2, 3), keepdim=True) for part in (agrees, 1))
    gain = centre.exp()
    trust = doubled(_trust(here, gain * there, first, other, gain), *flow.shape[2:])
    return gain, agreeing / (shared + _LEAST_SHARED), trust


def _trust(here: Tensor, there: Tensor, first: Reading, other: Reading, gain: Tensor) -> Tensor:
    """Compare the light over 3×3 cells. A change shows there that one pixel's noise would hide."""
    ceiling = _UNCLIPPED * first.ceiling.minimum(gain * other.ceiling)
    floor = 2 * first.floor.maximum(gain * other.floor)
    ratio = (here.minimum(ceiling) + floor) / (there.minimum(ceiling) + floor)
    change = F.avg_pool2d(ratio.log().mean(1, keepdim=True), 3, 1, 1, count_include_pad=False)
    return (2 - change.abs() / _CHANGED).clamp(0, 1)


def _contrast(light: Tensor) -> Tensor:
    """Return the range of log light around each cell."""
    return (greatest_around(light) / -greatest_around(-light)).log()


def _clarity(light: Tensor, reading: Reading) -> Tensor:
    over_noise = (light / reading.floor - 1).clamp(0, _CLEAR) / _CLEAR
    return over_noise**2 * (light < _UNCLIPPED * reading.ceiling)


def _some(planes: Tensor) -> Tensor:
    step = 1 + int((planes.shape[2] * planes.shape[3] / _MOST_SAMPLES) ** 0.5)
    return planes[..., ::step, ::step].flatten(1)


def _median(values: Tensor, weights: Tensor) -> Tensor:
    """Return each image's weighted median as (B, 1, 1, 1), or zero if nothing has weight."""
    values, order = values.flatten(1).sort(1)
    below = weights.flatten(1).gather(1, order).cumsum(1)
    middle = (below < below[:, -1:] / 2).sum(1, keepdim=True)
    return (values.gather(1, middle) * (below[:, -1:] > 0)).view(-1, 1, 1, 1)
