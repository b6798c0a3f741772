"""Self-calibration as far as it has got. Each step takes one of these, and gives a new one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.correction import Correction
from csc_hdr.calibration.diagnostics import Diagnostic
from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.exposure.exposures import ExposureFit, blocks_under
from csc_hdr.calibration.exposure.mask_model import MaskCorrection, knots_of
from csc_hdr.calibration.exposure.parameters import Exposures
from csc_hdr.calibration.exposure.placement import Design
from csc_hdr.calibration.scope import Scope


@dataclass(frozen=True)
class Estimate:
    stated: Blocks
    mask: Tensor  # the stated one of a whole frame
    scope: Scope
    ceiling: float  # a code under which nothing clips, until the white level is known
    found: Correction = field(default_factory=Correction)
    exposures: Exposures | None = None
    design: Design | None = None  # of a mask that lies elsewhere than stated
    is_unconfirmed: bool = False  # the regression asked for a change that predicted no better

    def with_(self, **found: Any) -> "Estimate":
        return replace(self, found=replace(self.found, **found))

    def with_exposures(self, exposures: Exposures) -> "Estimate":
        moved = exposures.changed - {"black", "gap"} or exposures.mask.placement.any()
        return replace(self, exposures=exposures).with_(
            mask=exposures.mask if moved else None,
            black_shift=exposures.black if "black" in exposures.changed else None,
            black_gap=exposures.gap,
        )

    def with_exposures_as_stated(self, black: float = 0.0) -> "Estimate":
        return self.with_exposures(Exposures(MaskCorrection(knots_of(self.nominal.mask)), black))

    @property
    def fitted(self) -> Exposures:
        return self.exposures or Exposures(MaskCorrection(knots_of(self.nominal.mask)))

    def noting(self, diagnostic: Diagnostic) -> "Estimate":
        return self.with_(diagnostics=(*self.found.diagnostics, diagnostic))

    def unexplained(self, diagnostic: Diagnostic) -> "Estimate":
        """Discard all that was found, since it rested on a fault, and keep the diagnostic."""
        return replace(self, found=Correction(is_explained=False, diagnostics=(diagnostic,)))

    def looks_at(self, part: str) -> bool:
        return part not in self.scope.known

    @cached_property
    def nominal(self) -> Blocks:
        """The blocks with every correction so far, except those of the exposures."""
        capture = self.stated.capture.with_(cfa=self.found.cfa or self.stated.capture.cfa)
        if self.found.tile is not None:
            mask = self.stated.tiled(self.found.tile) * (capture.mask > 0)
            capture = capture.with_(mask=mask)
        levels = replace(self.found, black_shift=None, black_gap=0.0)
        return self.stated.with_(levels.apply_levels(capture))

    @cached_property
    def corrected(self) -> Blocks:
        """The blocks with every correction so far."""
        if self.exposures is None:
            return self.nominal
        capture = blocks_under(self.nominal, self.exposures, self.design).capture
        mask = capture.mask * (self.stated.capture.mask > 0)
        if self.found.site_gains is not None:
            mask = mask * self.stated.tiled(self.found.site_gains)
        return self.stated.with_(capture.with_(mask=mask))

    @cached_property
    def judged(self) -> Blocks:
        """The corrected blocks for comparison with other candidates, clipped at the ceiling."""
        return self.corrected.up_to(self.highest_reading)

    @property
    def highest_reading(self) -> float:
        return float(self.nominal.capture.response.decode(torch.tensor(self.ceiling)))

    def fit(self, triplets: int, placement: np.ndarray | None = None) -> ExposureFit:
        if placement is None and self.exposures is not None:
            placement = self.exposures.mask.placement
        placed = None if self.design is None or placement is None else (self.design, placement)
        return ExposureFit(
            self.nominal, triplets, self.highest_reading, placed, self.found.site_gains
        )
