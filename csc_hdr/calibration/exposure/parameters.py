"""What `ExposureFit` finds, and the same as a vector of named groups."""

from dataclasses import dataclass

import numpy as np

from csc_hdr.calibration.exposure.mask_model import MaskCorrection
from csc_hdr.calibration.exposure.placement import SIMILARITY


@dataclass(frozen=True)
class Exposures:
    """A fitted mask and black level. `changed` names the groups of parameters that were fitted."""

    mask: MaskCorrection
    black: float = 0.0  # to add to the stated level
    gap: float = 0.0
    changed: frozenset[str] = frozenset()
    level_error: float = np.inf  # the largest standard error of a log level, if they were fitted

    def values(self, groups: list[str]) -> np.ndarray:
        values = {
            "levels": self.mask.log_gains[:-1],
            "black": [self.black],
            "gap": [self.gap],
            "blur": self.mask.blur[:2],
            "skew": self.mask.blur[2:],
        }
        # A shift by whole pixels is as simple an account as none.
        beyond_whole = self.mask.placement - self.mask.placement.round() * [1, 1, 0, 0]
        values |= dict(zip(SIMILARITY, beyond_whole[:, None], strict=True))
        return np.concatenate([values[name] for name in groups])

    def moved(self, groups: list[str], columns: dict[str, slice], step: np.ndarray) -> "Exposures":
        change = {name: step[columns[name]] for name in groups}
        gains, blur = self.mask.log_gains.copy(), self.mask.blur.copy()
        gains[:-1] += change.get("levels", 0)
        blur[:2] += change.get("blur", 0)
        blur[2:] += change.get("skew", 0)
        black, gap = (
            float(change[name][0]) if name in change else 0.0 for name in ("black", "gap")
        )
        moves = [float(change[name][0]) if name in change else 0.0 for name in SIMILARITY]
        placement = (self.mask.placement + moves).round(6)
        mask = MaskCorrection(self.mask.knots, gains, blur, placement)
        return Exposures(mask, self.black + black, self.gap + gap)

    def without(self, groups: list[str]) -> "Exposures":
        sizes = np.cumsum([0, *(len(self.values([name])) for name in groups)])
        columns = {name: slice(sizes[i], sizes[i + 1]) for i, name in enumerate(groups)}
        return self.moved(groups, columns, -self.values(groups))
