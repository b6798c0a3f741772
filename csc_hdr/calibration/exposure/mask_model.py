"""How a real mask differs from its design: its levels, its blur and its place."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.exposure.placement import Design
from csc_hdr.core.tensors import mirror_pad, unexpanded

_MOST_LEVELS, _CURVE_KNOTS = 16, 6


def _shapes() -> np.ndarray:
    """Make 3×3 kernels that sum to zero: two symmetric blurs, and then six asymmetric ones."""
    side = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    corner = np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]])
    down, across = np.mgrid[-1:2, -1:2]
    even = [side, corner, side * (across**2 - down**2), corner * down * across]
    shapes = np.array(even + [ring * axis for ring in (side, corner) for axis in (down, across)])
    shapes[:, 1, 1] = -shapes.sum((1, 2))
    return shapes.astype(np.float32)


BLUR_SHAPES = _shapes()


def knots_of(mask: np.ndarray) -> np.ndarray:
    """Return a mask's levels in rising order; or, of a continuous mask, a few that span it."""
    values = mask.reshape(-1)
    values = values[:: 1 + 2 * (len(values) // 2**17)] if len(values) > 2**17 else values
    values = values[values > 0]
    levels = np.unique(values)
    if len(levels) == 0:
        return np.ones(1, np.float32)
    if len(levels) <= _MOST_LEVELS:
        return levels
    knots = list(np.quantile(values, np.linspace(0.1, 1, _CURVE_KNOTS) ** 2).astype(np.float32))
    return np.array([a for a, b in zip(knots, knots[1:], strict=False) if b > 1.1 * a] + knots[-1:])


def linear_bsplines(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Evaluate linear B-splines on a logarithmic scale, as (…, knots) weights."""
    position = np.interp(np.log(values), np.log(knots), np.arange(len(knots))).astype(np.float32)
    weights = (1 - np.abs(np.subtract.outer(np.arange(len(knots), dtype="f4"), position))).clip(0)
    return np.moveaxis(weights, 0, -1)  # NumPy is slow along a short axis that is the innermost


@dataclass(frozen=True)
class MaskCorrection:
    """How a mask differs from its design: a log gain at each nominal level, of which the highest
    anchors the scale; a blur; and a similarity transform, in pixels."""

    knots: np.ndarray
    log_gains: np.ndarray = field(default_factory=lambda: np.empty(0))
    blur: np.ndarray = field(default_factory=lambda: np.zeros(len(BLUR_SHAPES), np.float32))
    placement: np.ndarray = field(default_factory=lambda: np.zeros(4))

    def __post_init__(self) -> None:
        if len(self.log_gains) == 0:
            object.__setattr__(self, "log_gains", np.zeros(len(self.knots), np.float32))

    @property
    def spill(self) -> float:
        """The share of a pixel's light that its neighbours' part of the mask governs."""
        return float(-(self.blur @ BLUR_SHAPES[:, 1, 1]))

    def flattens(self) -> bool:
        """Return whether the levels come out all but equal, as those of a mask that is not there
        do."""
        nominal = np.log(self.knots)
        return bool(np.ptp(nominal + self.log_gains) < 0.2 * np.ptp(nominal))

    def true_levels(self, nominal: Tensor) -> Tensor:
        if not self.log_gains.any():
            return nominal
        knots, gains = (
            nominal.new_tensor(values) for values in (np.log(self.knots), np.exp(self.log_gains))
        )
        position = nominal.clamp_min(1e-30).log().clamp_(knots[0], knots[-1])
        right = torch.bucketize(position, knots).clamp_(1, len(knots) - 1)
        slopes = gains.diff(prepend=gains[:1]) / knots.diff(prepend=knots[:1] - 1)
        return nominal * (gains.take(right) + slopes.take(right) * (position - knots.take(right)))

    def apply(self, nominal: Tensor) -> Tensor:
        """Return the true (B, C, H, W) mask. A pixel that says nothing stays so."""
        if not self.placement.any():
            return self.in_place(nominal)
        return self.true_design(Design.of(nominal)).render(self.placement).to(nominal)

    def true_design(self, design: Design) -> Design:
        """Correct a design's levels and blur. The blur wraps round, as the design does."""
        wrapped = np.pad(design.pattern, ((0, 0), (1, 1), (1, 1)), "wrap")
        pattern = self.in_place(torch.from_numpy(wrapped)[None])[0, :, 1:-1, 1:-1]
        return Design(pattern.numpy(), design.frame)

    def in_place(self, nominal: Tensor) -> Tensor:
        """Correct a mask's levels and blur, and leave its position alone."""
        if not self.blur.any():
            return self.true_levels(unexpanded(nominal)).expand(nominal.shape)
        kernel = np.tensordot(self.blur, BLUR_SHAPES, 1)
        height, width = nominal.shape[2:]
        padded = mirror_pad(nominal, 1, 1, 1, 1)
        result = nominal.new_empty(nominal.shape)
        for top in range(0, height, 256):  # in strips, since a mask can be very large
            rows = slice(top, min(top + 256, height))
            true = sharp = self.true_levels(nominal[..., rows, :])
            for (down, across), weight in np.ndenumerate(kernel):
                shifted = padded[..., top + down : rows.stop + down, across : across + width]
                true = true.add(shifted, alpha=float(weight))
            result[..., rows, :] = true.maximum(0.05 * sharp) * (sharp > 0)
        return result
