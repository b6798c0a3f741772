"""The black level, the mask's true levels, blur and place, fitted so that the mask leaves no trace.

Minimising the triplets' differences would reward whatever shrinks noise and texture too. So they
are instead made uncorrelated with each parameter's expected effect, which depends on the mask and
the local brightness alone (instrumental variables).
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.regression import Differences, Regression
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.exposure.mask_model import (
    BLUR_SHAPES,
    MaskCorrection,
    knots_of,
    linear_bsplines,
)
from csc_hdr.calibration.exposure.parameters import Exposures
from csc_hdr.calibration.exposure.placement import SIMILARITY, Design, blend
from csc_hdr.calibration.thresholds import CLEAR, LEAST_SAMPLES

_HEADROOM = 0.9
_BEND_KNOTS = np.linspace(0, 1, 7)
# For each group of parameters: how large it may plausibly be, and how well it can ever be known.
_SCALES = {
    "levels": (3.0, 1.2e-3),
    "black": (1.0, 8e-6),
    "gap": (0.005, 8e-6),  # how much higher the black of the most exposed level is
    "blur": (0.1, 1e-4),
    "skew": (0.1, 1e-4),
    "bend": (0.3, 1e-3),
} | dict.fromkeys(SIMILARITY, (10.0, 1e-3))


class ExposureFit:
    """The triplets of some blocks that span more than one level, and fits to them."""

    def __init__(
        self,
        blocks: Blocks,
        count: int,
        ceiling: float = 1.0,
        placed: tuple[Design, np.ndarray] | None = None,
        site_gains: torch.Tensor | None = None,
    ) -> None:
        """Draw the triplets from readings that are unclipped and under `ceiling`.

        With a design and its rough placement, that is fitted too, and the blocks' mask is ignored.
        A tile of `site_gains` is taken out of the readings, where it would bias the levels.
        """
        self.placed = placed
        self.knots = knots_of(placed[0].pattern if placed else blocks.mask)
        self.start = Exposures(MaskCorrection(self.knots))
        if placed:
            self.start = Exposures(MaskCorrection(self.knots, placement=placed[1]))
            blocks = blocks_under(blocks, self.start, placed[0])
        self.blocks = blocks
        triplets = Triplets.random(blocks, min(8 * count, 2**19))
        triplets = triplets.among(blocks.unclipped & (blocks.reading < ceiling))
        mask = triplets.take(blocks.mask)
        triplets = triplets[mask.max(0, initial=0) > 1.02 * mask.min(0, initial=np.inf)]
        self.triplets = triplets = triplets.balanced(self._classes(triplets), count)

        capture = blocks.capture
        self.reading, self.zero = triplets.take(blocks.reading), triplets.take(blocks.zero)
        if site_gains is not None:
            gains = triplets.take(blocks.at_samples(blocks.tiled(site_gains)))
            self.reading = self.zero + (self.reading - self.zero) / gains
        self.white, self.shot, self.read = (
            triplets.take(blocks.at_samples(level))
            for level in (capture.white, capture.shot_noise, capture.read_noise)
        )
        self.white = self.white.clip(None, ceiling)
        self.rounding = triplets.take(blocks.rounding)
        self.nominal = triplets.take(blocks.mask)
        self.linear_bsplines = linear_bsplines(self.nominal, self.knots)
        channel = np.unravel_index(triplets.index, blocks.shape)[1]
        self.places = (channel, *blocks.place_of(triplets.index))
        self.block = triplets.index[0] // np.prod(blocks.shape[1:])
        rows, columns = np.divmod(triplets.index[0], blocks.shape[3])
        self.lines = (rows, self.block * blocks.shape[3] + columns)
        # Every sample of one code has the same rounding error where the scene is flat.
        top = min(2**capture.bits - 1, 1023)
        self.code = (triplets.take(blocks.code) * top).round().astype(int)

    @cached_property
    def spill(self) -> np.ndarray:
        """The (3, n, shapes) light that each shape of blur would add to each sample's mask."""
        offsets = (np.arange(-1, 2)[:, None] * self.blocks.shape[3] + np.arange(-1, 2)).ravel()
        around = self.blocks.mask.reshape(-1)[self.triplets.index[..., None] + offsets]
        return around @ BLUR_SHAPES.reshape(-1, 9).T

    def _classes(self, triplets: Triplets) -> np.ndarray:
        """Classify triplets by their levels and their block's brightness, since most are dark."""
        level = np.searchsorted(self.knots, triplets.take(self.blocks.mask))
        signal = (self.blocks.reading - self.blocks.zero).mean((1, 2, 3)).clip(2**-14, 1)
        stops = (-np.log2(signal) // 2).astype(int)[triplets.index[0] // self.blocks.code[0].size]
        span = level.min(0, initial=99) * (len(self.knots) + 1) + level.max(0, initial=0)
        return span * 8 + stops

    def clear_changes(self, free: Collection[str], always: Collection[str] = ()) -> Exposures:
        """Fit the `free` groups, and keep those that the data clearly ask for."""
        stated = self.start
        groups = [name for name in _SCALES if name in {*free, *always}]
        if len(self.triplets) < LEAST_SAMPLES or not groups:
            return stated
        if "black" in groups and (black := self._far_off_black()):
            stated = replace(stated, black=black)
        hinted = (self._hints(stated, groups, local) for local in (False, True))
        if not (always or self.placed or stated.black or any(hinted)):
            return stated
        # Black alone is a linear problem, and levels cannot be judged while it is far off.
        found = self._fit(stated, ["black"], 2) if "black" in groups else stated
        found = self._fit(found, groups, 18)
        while groups:
            system, values = self.system(found, groups), found.values(groups)
            evidence = {name: system.evidence(values, system.columns[name]) for name in groups}
            doubtful = [n for n in groups if n not in always and evidence[n] < CLEAR]
            if not doubtful:
                break
            # On a periodic mask, blur is the same as other levels, which are the simpler account.
            drop = [name for name in doubtful if name in ("skew", "blur")]
            # On an even scene, so is a black level, which is the likelier if nobody stated one.
            if {"levels", "black"} <= {*doubtful} and self.blocks.lacks_black:
                drop = drop or ["levels"]
            drop = drop or [min(doubtful, key=evidence.__getitem__)]
            groups = [name for name in groups if name not in drop]
            found = self._fit(found.without(drop), groups, 8)
        error = _level_error(system) if "levels" in groups else np.inf
        return replace(found, changed=frozenset(groups), level_error=error)

    def refined(self, found: Exposures) -> Exposures:
        """Refine a fit that was made to fewer triplets."""
        if len(self.triplets) < LEAST_SAMPLES:
            return found
        groups = [name for name in _SCALES if name in found.changed]
        better = self._fit(found, groups, 4, local=True)
        error = _level_error(self.system(better, groups)) if "levels" in groups else np.inf
        return replace(better, changed=found.changed, level_error=error)

    def _far_off_black(self) -> float:
        """Estimate a black level that is most of each reading, which no step would find."""
        effect = (self.triplets.weight / self.nominal).sum(0)
        signal = self.reading - self.zero
        difference = (self.triplets.weight * signal / self.nominal).sum(0)
        black = float(np.median(difference / np.where(effect, effect, np.inf)))
        return black if black > 0.4 * np.median(signal) else 0.0

    def black_error(self, found: Exposures, groups: Collection[str]) -> float:
        """Return the black level's standard error, were it fitted beside some groups."""
        if len(self.triplets) < LEAST_SAMPLES:
            return np.inf
        system = self.system(found, ["black", *groups])
        return float(np.sqrt(system.covariance[0, 0])) if system.count >= LEAST_SAMPLES else np.inf

    def follows_the_mask(self, found: Exposures | None = None) -> bool:
        """Return False if the mask's steps plainly do not appear in the readings.

        With the right mask, the slope of one on the other is about 1; with an unrelated one, 0.
        """
        signal = self.reading - self.zero - (found.black if found else 0)
        lit = (signal > 3 * self.read + 1e-9).all(0)
        seen, expected = (
            (self.triplets.weight * np.log(values.clip(1e-9))).sum(0)[lit]
            for values in (signal, self.nominal)
        )
        return len(seen) < LEAST_SAMPLES or bool(seen @ expected > 0.3 * expected @ expected)

    def first_look(self) -> tuple[float, float]:
        """Take one step, and return the evidence against the stated levels and the misfit."""
        if len(self.triplets) < LEAST_SAMPLES:
            return 0.0, 0.0
        system = self.system(self.start, ["levels", "black", "blur"], local=False)
        step = system.step()
        return system.evidence(step, slice(None)), system.size(system.design @ step)

    def _hints(self, stated: Exposures, groups: list[str], local: bool) -> bool:
        """Return whether one step finds enough to be worth a whole fit."""
        system = self.system(stated, groups, local)
        step = system.step()
        parts = (slice(None), *system.columns.values())
        return any(system.evidence(step, part) > CLEAR / 2 for part in parts)

    def _fit(
        self, found: Exposures, groups: list[str], most_steps: int, local: bool = False
    ) -> Exposures:
        for _ in range(most_steps if groups else 0):
            system = self.system(found, groups, local)
            step = system.step(found.values(groups))
            found = found.moved(groups, system.columns, step.clip(-1, 1))
            moved = system.size(system.design @ step)
            if local and moved < 1e-4:
                break
            local = local or moved < 3e-3
        return found

    def _mask_parts(self, found: Exposures) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each level's (3, n, knots) part of each sample's mask, and the placement's
        Jacobian."""
        gains = np.exp(found.mask.log_gains.astype(np.float32))
        if not self.placed:
            return self.nominal[..., None] * self.linear_bsplines * gains, {}
        design = self.placed[0]
        cells, down, across = design.around(found.mask.placement, *self.places)
        parts = cells[..., None] * linear_bsplines(cells.clip(1e-9), self.knots) * gains
        cells = parts.sum(-1)
        slope = [blend(cells, 1, across) - blend(cells, 0, across)]
        slope.append(blend(cells, down, 1) - blend(cells, down, 0))
        slopes = -(design.movements(*self.places[1:]) * slope).sum(1)
        by_parameter = dict(zip(SIMILARITY, slopes, strict=True))
        return blend(parts, down[..., None], across[..., None]), by_parameter

    def system(self, found: Exposures, groups: list[str], local: bool = True) -> Regression:
        weight, correction = self.triplets.weight, found.mask
        by_level, by_parameter = self._mask_parts(found)
        mask = sharp = by_level.sum(-1).clip(1e-4 * self.knots[-1])
        if correction.blur.any():  # as `MaskCorrection.apply` has it
            mask = np.maximum(sharp + self.spill @ correction.blur.astype(np.float32), 0.05 * sharp)
        top = self.linear_bsplines[..., -1]
        zero = self.zero + found.black + found.gap * top
        light = (self.reading - zero) / mask
        difference = (weight * light).sum(0)

        # Weighted by inverse variance, the local brightness is uncorrelated with the difference.
        rough = np.abs((light * mask).sum(0) / mask.sum(0)) + 1e-9
        noise = (self.rounding + self.read**2 + self.shot * rough * mask) / mask**2
        scatter = (weight**2 * noise).sum(0)
        texture: Any
        if local:  # even blocks say far more; but while the fit is far off, none looks even
            # The quartile of a squared Gaussian is 0.1. What is near the noise may be all noise.
            over_noise = _lower_quartiles(difference**2 / scatter, self.block) / 0.1 - 2
            relative_noise = _lower_quartiles(scatter / rough**2, self.block)
            texture = np.sqrt(over_noise.clip(0) * relative_noise + 0.006**2)
        else:
            clearest = np.argpartition(scatter / rough**2, len(rough) // 3)[: len(rough) // 3 + 1]
            excess = ((difference**2 - 0.45 * scatter) / rough**2)[clearest]
            texture = max(float(np.median(excess)), 0.004**2) ** 0.5
        confidence = 1 / (noise + (texture * rough) ** 2)
        level = ((confidence * light).sum(0) / confidence.sum(0)).clip(1e-9)
        # Judged by what is expected: a limit on the readings would cut one side of their noise.
        expected = level * mask + zero
        margin = np.sqrt(self.rounding + self.read**2 + self.shot * level * mask) * 2.5
        headroom = _HEADROOM * (self.white - zero) / (1 + 2 * np.minimum(texture, 0.3))
        safe = ((expected > margin * 1.5) & (level * mask + margin < headroom)).all(0)
        variance = scatter + (texture * level) ** 2
        outlier = difference**2 / (4 * variance)
        for line in self.lines if local else ():
            # An edge along a row or a column can hide in each sample's noise, but not in their sum.
            total, count = (
                np.bincount(line, v)[line]
                for v in (difference / np.sqrt(variance) / (1 + outlier), None)
            )
            outlier = outlier + (total**2 / count - 1.5).clip(0)

        # A level that is mostly noise would carry that noise into the fit.
        level = level**3 / (level**2 + 4 * np.minimum(scatter, 6 / confidence.sum(0)))

        def effect(per_sample: np.ndarray) -> np.ndarray:
            return np.einsum("sn,snk->nk", weight, per_sample)

        parts = {}
        for name in groups:
            if name == "levels":
                parts[name] = level[:, None] * effect(by_level[..., :-1] / mask[..., None])
            elif name in SIMILARITY:
                parts[name] = level[:, None] * effect((by_parameter[name] / mask)[..., None])
            elif name in ("black", "gap"):
                parts[name] = effect(((top if name == "gap" else 1) / mask)[..., None])
            elif name == "bend":
                parts[name] = level[:, None] * effect(response_bsplines(expected))
            else:
                shapes = self.spill[..., :2] if name == "blur" else self.spill[..., 2:]
                parts[name] = level[:, None] * effect(shapes / mask[..., None])
        rounding = weight / mask * np.sqrt(self.rounding)
        rows = Differences(
            difference, safe / variance, outlier, level, self.block, rounding, self.code
        )
        return Regression(rows, parts, _SCALES)


def blocks_under(blocks: Blocks, found: Exposures, design: Design | None = None) -> Blocks:
    """Apply fitted exposures to blocks that have a nominal mask. A `design` replaces that mask."""
    black = blocks.capture.black + found.black
    if found.gap:
        black = black + found.gap * (blocks.capture.mask >= found.mask.knots[-1])
    mask = found.mask.in_place(blocks.capture.mask)
    if design is not None:
        design = found.mask.true_design(design)
        channel = np.arange(len(design.pattern))[:, None, None]
        mask = torch.from_numpy(design.placed(found.mask.placement, channel, *blocks.places))
    return blocks.with_(blocks.capture.with_(mask=mask, black=black))


def _level_error(system: Regression) -> float:
    if system.count < LEAST_SAMPLES:
        return np.inf
    return float(np.sqrt(np.diag(system.covariance)[system.columns["levels"]].max(initial=0)))


def response_bsplines(reading: np.ndarray) -> np.ndarray:
    return linear_bsplines(np.exp(reading.clip(1e-9, 1) ** 0.4), np.exp(_BEND_KNOTS))


def _lower_quartiles(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the lower quartile of each value's group; for a small group, that of all values."""
    # Floats that are not negative sort as their bits do, and one key is far quicker than two.
    values, counts = values.astype(np.float32), np.bincount(group)
    ranked = np.sort(group.astype(np.int64) << 32 | values.view(np.uint32))
    own = ranked[np.cumsum(counts) - counts + counts // 4].astype(np.uint32).view(np.float32)
    if (small := (counts > 0) & (counts < 16)).any():
        own[small] = np.quantile(values, 0.25)
    return own[group]
