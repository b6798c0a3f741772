"""Whether exposures saw different scenes, because they lasted different times.

A still scene knows nothing of the mask. Motion leaves three marks that do: the longest exposure is
smoother than the shortest, the mask shows as a comb beside edges, and neighbours differ more across
exposures than within one. A grating or a chart can feign any of these, but not as motion makes it.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.calibration.evidence.blocks import SIDE, Blocks
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.exposure.mask_model import knots_of

_CELL = 8
_LAGS = ((0, 2), (2, 0), (2, 2), (2, -2), (0, 4), (4, 0), (4, 4), (4, -4))
_DIAGONALS = ((1, 1), (1, -1))
_CALM_SHARE = 0.3
_ROUGHER = 0.15  # the log of a ratio that chance seldom reaches in a block
_LEAST_PAIRS, _TEXTURED = 20, 2.5


def motion_in(blocks: Blocks) -> str | None:
    """`motion`, `flicker` of most of the light, or None. Levels, black and noise must be right."""
    if blocks.shape[2:] != (SIDE, SIDE):
        return None
    exposures = _Exposures(blocks)
    if not exposures.long.any():
        return None
    comb, coherence = _combs(blocks)
    blurred, (across, textured) = exposures.blur(), exposures.disagreement()
    faint = ((comb.abs() > 0.04) & (coherence > 0.3)).any(1)
    places = np.where(exposures.is_straight(), -1, blocks.origins)
    if _outnumber(places, blurred, 4) and _outnumber(places, blurred * faint, 2):
        return "motion"

    plain = (comb.abs() > 0.08) & (coherence > 0.6)
    # Motion and flicker need something to move or to shine. A grating is even but for its comb.
    beside_contrast = plain & (comb.abs() < exposures.contrast()[:, None])
    brighter, darker = (int((beside_contrast & (sign * comb > 0)).sum()) for sign in (1, -1))
    strong, combed = (beside_contrast & (comb.abs() > 0.2)).sum(), plain.any(1)
    in_step = 8 * (across[combed] < -_ROUGHER).sum() <= combed.sum()
    # A lamp's flicker has one sign, as has a grating in step with a mask of two levels.
    enough = min(brighter, darker) >= 4 or (strong >= 6 and len(knots_of(blocks.mask)) > 2)
    if enough and brighter + darker > 0.6 * plain.sum() and in_step:
        return "flicker" if combed.float().mean() > 0.5 else "motion"
    return "motion" if _outnumber(places, across * textured, max(8, len(across) // 60)) else None


def _outnumber(places: np.ndarray, ratios: Tensor, least: int) -> bool:
    """In a still scene, as many blocks lean one way as the other. Those along one line of the
    frame may all show the same straight thing."""
    leaning = places[(ratios > _ROUGHER).numpy()]
    lines = min(len(np.unique(leaning[:, axis])) for axis in (0, 1))
    more, less = min(len(leaning), 2 * lines**2), int((ratios < -_ROUGHER).sum())
    return more >= least and more > 3 * less + 1


def _middle_channel(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values[:, values.shape[1] // 2]))


class _Exposures:
    """Log light, with the long samples as noisy as the short ones, and those as clipped."""

    def __init__(self, blocks: Blocks) -> None:
        capture, plane = blocks.capture, _middle_channel
        mask, light, self.colour = plane(blocks.mask), plane(blocks.light), plane(blocks.colour)[0]
        least = mask.masked_fill(mask <= 0, torch.inf).amin((1, 2), keepdim=True)
        most = mask.amax((1, 2), keepdim=True)
        self.short = (mask > 0) & (mask < 1.4 * least)
        self.long = (mask > most / 1.4) & (most > 2 * least)

        def among(kind: Tensor, values: np.ndarray) -> Tensor:
            return ((plane(values) * kind).sum((1, 2)) / kind.sum((1, 2)).clamp_min(1))[
                :, None, None
            ]

        ceiling = among(self.long, blocks.at_samples(capture.white) - blocks.zero) / most
        shot, read = (
            among(self.short, blocks.at_samples(v))
            for v in (capture.shot_noise, capture.read_noise)
        )
        dark = (among(self.short, blocks.rounding) + read**2) / least**2
        noise = dark + shot * light.clamp_min(0).minimum(ceiling) / least
        draw = torch.randn(light.shape, generator=torch.Generator().manual_seed(0)) * self.long
        light = light + (noise - plane(blocks.light_variance)).clamp_min(0).sqrt() * draw
        self.lit = light > 8 * dark.sqrt()  # where a code's rounding is no large share
        floor = -plane(blocks.zero).clamp_max(0) / least
        light = light.minimum(ceiling).maximum(floor) + 3 * dark.sqrt()
        self.level, self.noise = light.log().nan_to_num(0), (noise.sqrt() / light).nan_to_num(0)

    def _steps(self, lag: tuple[int, int], first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """(blocks, pairs): from samples of one kind to those of another, and which pairs count."""
        down, across = lag
        here = (..., slice(0, SIDE - down), slice(max(0, -across), SIDE - max(0, across)))
        there = (..., slice(down, SIDE), slice(max(0, across), SIDE - max(0, -across)))
        counts = first[here] & second[there] & (self.colour[here] == self.colour[there])
        return (self.level[there] - self.level[here]).flatten(1), counts.flatten(1)

    def blur(self) -> Tensor:
        """For each block, the log of how much rougher the short exposure is than the long one."""
        floor, ratios = 4 * self.noise.square().mean((1, 2)) + 0.03**2, []
        for lag in _LAGS:
            short, long = (
                _mean(step**2, counts) + floor
                for step, counts in (self._steps(lag, k, k) for k in (self.short, self.long))
            )
            ratios.append((short / long).log() / 2)
        return torch.stack(ratios).nanmean(0).nan_to_num(0)

    def is_straight(self) -> np.ndarray:
        """(blocks, 2): whether each is the same all the way down, and all the way across."""
        floor = 2 * self.noise.square().mean((1, 2))
        pairs = (self._steps(lag, self.short, self.short) for lag in ((4, 0), (0, 4)))
        roughness = torch.stack([_mean(step**2, counts) - floor for step, counts in pairs], 1)
        return (roughness < 0.1 * roughness.flip(1)).numpy()

    def disagreement(self) -> tuple[Tensor, Tensor]:
        """Likewise for the steps between exposures, over those within one; and whether the block is
        textured throughout. Only where a third of all diagonal neighbours are of each sort."""
        short, long = self.short & self.lit, self.long & self.lit
        noise = self.noise.mean((1, 2)) + 0.01

        def steps(*kinds: tuple[Tensor, Tensor]) -> Tensor:
            pairs = [self._steps(lag, *kind) for lag in _DIAGONALS for kind in kinds]
            return torch.cat([step.abs().masked_fill(~own, torch.nan) for step, own in pairs], 1)

        across, within = steps((short, long), (long, short)), steps((short, short), (long, long))
        alike = steps((self.lit, self.lit)).isfinite().sum(1).clamp_min(10 * _LEAST_PAIRS)
        enough = 3 * torch.minimum(across.isfinite().sum(1), within.isfinite().sum(1)) > alike
        first, second = (part.sqrt().nanmean(1) ** 2 + noise for part in (across, within))
        ratio = torch.where(enough, (first / second).log(), 0)
        each_way = (self._steps(lag, long, long) for lag in _LAGS[4:])
        usual = [s.abs().masked_fill(~own, torch.nan).nanmedian(1).values for s, own in each_way]
        return ratio, torch.stack(usual).amin(0) > (_TEXTURED * noise).maximum(0.5 * first)

    def contrast(self) -> Tensor:
        """Of each block: the largest step that both exposures see, between its cells."""
        short, long = (
            (F.avg_pool2d(self.level * kind, _CELL) / F.avg_pool2d(kind.float(), _CELL)).flatten(1)
            for kind in (self.short, self.long)
        )
        steps = [(cells[:, :, None] - cells[:, None]).nan_to_num(0) for cells in (short, long)]
        return torch.minimum(*steps).amax((1, 2))


def _mean(values: Tensor, counts: Tensor) -> Tensor:
    total = counts.sum(1)
    return torch.where(total > _LEAST_PAIRS, (values * counts).sum(1) / total, torch.nan)


def _combs(blocks: Blocks) -> tuple[Tensor, Tensor]:
    """(blocks, cells): how far short samples lie beyond both longer neighbours while long ones lie
    the other way, relative to the light; and that as a share of all their differences."""
    area = SIDE**2
    triplets = Triplets.around(blocks, np.arange(area).repeat(4), np.tile(np.arange(4), area))
    index = torch.from_numpy(triplets.index)
    fields = (blocks.light, blocks.light_variance, blocks.clipping, blocks.mask, blocks.rounding)
    planes = torch.stack([_middle_channel(values).flatten(1).float() for values in fields])
    # A few blocks at a time, since their triplets take twelve times their memory.
    depths, shares = zip(*(_combs_of(few, index) for few in planes.split(32, 1)), strict=True)
    return torch.cat(depths), torch.cat(shares)


def _combs_of(planes: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
    light, variance, clipping, mask, rounding = planes[:, :, index].transpose(1, 2)
    above = light[:1] - light[1:]
    may_rise = (clipping[0] >= 0) & (clipping[1:] <= 0).all(0)
    may_fall = (clipping[0] <= 0) & (clipping[1:] >= 0).all(0)
    beyond = above.amin(0).clamp_min(0) * may_rise + above.amax(0).clamp_max(0) * may_fall
    known = ((may_rise & may_fall) | (beyond != 0)) & (mask > 0).all(0)
    level = light.abs().mean(0) + variance.sum(0).sqrt()
    cell = index[0] // SIDE // _CELL * (SIDE // _CELL) + index[0] % SIDE // _CELL

    def sums(values: Tensor) -> Tensor:
        return torch.zeros(len(level), (SIDE // _CELL) ** 2).index_add_(1, cell, values.float())

    kinds = ((mask[1:] > 1.35 * mask[0]).all(0), (1.35 * mask[1:] < mask[0]).all(0))
    depths, shares, counts = [], [], []
    for sign, kind in zip((1, -1), kinds, strict=True):
        weight = (kind & known) / level
        counts.append(sums(kind & known))
        total = sign * sums(beyond * weight)
        depths.append(total / counts[-1].clamp_min(1))
        shares.append(total.abs() / (sums(above.abs().mean(0) * weight) + 1e-9))
    either, count = kinds[0] | kinds[1], counts[0] + counts[1]
    noise = sums((variance[0] + variance[1:].sum(0) / 4) / level**2 * (either & known)).sqrt()
    depth = torch.minimum(*(depth.abs() for depth in depths))
    # Where the light is even, rounding does not average out.
    bias = sums((rounding.sqrt() / mask.clamp_min(1e-9)).amax(0) / level * (either & known))
    clear = (depths[0] * depths[1] > 0) & (depth * count > 4 * noise + 2 * bias)
    clear &= (torch.minimum(*counts) >= 3) & (2 * count > sums(either))
    return depth * depths[0].sign() * clear, torch.minimum(*shares)


def without_motion(blocks: Blocks) -> np.ndarray:
    """Flags for the samples that motion can hardly have changed: those in the most even parts."""
    exposures, side = _Exposures(blocks), _CELL // 2
    spread, seen = torch.zeros(()), []
    for kind in (exposures.short, exposures.long):
        total, count = (
            F.avg_pool2d(v, _CELL, side) for v in (exposures.level * kind, kind.float())
        )
        cells = total / count.clamp_min(1e-9)
        spread = spread.maximum(F.max_pool2d(cells, 3, 1, 1) + F.max_pool2d(-cells, 3, 1, 1))
        seen.append(cells)
    spread = spread + 4 * F.max_pool2d((seen[0] - seen[1]).abs(), 3, 1, 1)
    # Among the dim parts and among the bright, since levels and noise need both.
    rank = cells.flatten().argsort().chunk(6)
    calm = torch.zeros(spread.numel(), dtype=torch.bool)
    for part in rank:
        calm[part] = spread.flatten()[part] <= spread.flatten()[part].quantile(_CALM_SHARE)
    flags = F.interpolate(calm.view_as(spread)[:, None].float(), scale_factor=side)
    return F.pad(flags, (side // 2,) * 4, "replicate").numpy() > 0
