"""One step of robust regression of triplets' differences, and how far it can be trusted."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csc_hdr.calibration.thresholds import LEAST_SAMPLES


class Differences(NamedTuple):
    """The regression's data for n triplets. The last two fields have a value for each sample."""

    value: np.ndarray
    precision: np.ndarray
    outlier: np.ndarray
    level: np.ndarray
    block: np.ndarray
    rounding: np.ndarray  # what one deviation of the sample's rounding adds to the difference
    code: np.ndarray


class Regression:
    def __init__(
        self,
        rows: Differences,
        parts: dict[str, np.ndarray],
        scales_by_part: Mapping[str, tuple[float, float]],
    ) -> None:
        """Set up the normal equations. A part is (n, parameters), and its scales are its prior's
        deviation and its least error."""
        self.rows, level = rows, rows.level
        ends = np.cumsum([part.shape[1] for part in parts.values()])
        self.columns = {
            name: slice(end - part.shape[1], end)
            for (name, part), end in zip(parts.items(), ends, strict=True)
        }
        self.weight = rows.precision / (1 + rows.outlier)
        # A scene's curvature, such as a glow or its bright specks, shifts all triplets of a block.
        design = np.concatenate(list(parts.values()), 1).astype(np.float64)
        shared = _sums(design * (self.weight * level)[:, None], rows.block)
        shared /= np.bincount(rows.block, self.weight * level**2)[:, None] + 1e-30
        self.design = design - level[:, None] * shared[rows.block]
        self.weighted = self.design * self.weight[:, None]
        scales = [
            scales_by_part[name] for name, part in parts.items() for _ in range(part.shape[1])
        ]
        self.prior, self.limit = np.array(scales).T
        normal = self.weighted.T @ self.design + np.diag(self.prior**-2)
        unit = np.diag(normal) ** -0.5
        self.inverse = np.linalg.pinv(normal * np.outer(unit, unit), 1e-14) * np.outer(unit, unit)
        self.count = int(np.count_nonzero(rows.precision))

    def step(self, present: np.ndarray | float = 0.0) -> np.ndarray:
        gradient = present / self.prior**2
        return self.inverse @ (self.weighted.T @ self.rows.value - gradient)

    def size(self, change: np.ndarray) -> float:
        """Return the RMS of a change in the differences, relative to the light."""
        total = (self.weight * self.rows.level**2).sum()
        return float(np.sqrt((self.weight * change**2).sum() / max(total, 1e-30)))

    @cached_property
    def covariance(self) -> np.ndarray:
        """The estimate's covariance, from the scatter of triplets and blocks, rounding, and the
        limits."""
        rows, influence = self.rows, self.weighted @ self.inverse.T
        gradients = influence * (self.rows.value - self.design @ self.step())[:, None]
        sources = (
            gradients,
            _sums(gradients, rows.block),
            _sums(
                (rows.rounding[..., None] * influence).reshape(-1, gradients.shape[1]),
                rows.code.ravel(),
            ),
        )
        # Reweighted least squares understates how far an estimate follows its data.
        scatter = 2 * sum(source.T @ source for source in sources)
        return scatter + self.inverse + np.diag(self.limit**2)

    def evidence(self, values: np.ndarray, which: slice) -> float:
        """Return how many standard errors some parameters are from zero, beyond chance."""
        values = values[which]
        if self.count < LEAST_SAMPLES or len(values) == 0:
            return 0.0
        covariance = self.covariance[which, which]
        distance = values @ np.linalg.lstsq(covariance, values, 1e-15)[0]
        return float(np.sqrt(max(distance - len(values), 0)))


def _sums(rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(group, column) for column in rows.T], 1)
