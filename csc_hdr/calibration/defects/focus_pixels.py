"""A lattice of single pixels that misread, as sensors with phase detection have.

Their error depends on the lens, the focus and the place, and may be of either sign. So the lattice
is found by where outliers recur.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.measurements import measure

_WINDOW = (1280, 576)  # the rows and columns that are searched; a lattice may be a narrow band
_LONGEST_PERIOD, _LEAST_REPEATS, _MOST_LATTICES = 64, 12, 2  # a crop mode may show two
_LEAST_ERROR, _DEVIATIONS = 0.04, 2.5  # of an outlier: relative, and of the noise
_MOST_NOISE, _MOST_STEP = 0.3, 0.3  # relative; in darker or rougher parts no error would show
_CLEAR, _LEAST_RATE, _LEAST_SHARE, _MOST_SHARE = 7.0, 0.2, 0.002, 0.1
_STRIP_ROWS = 256


class _Tally(NamedTuple):
    """In how many frames each sample stands out, and in how many it could have."""

    outliers: Tensor
    chances: Tensor
    in_lines: Tensor  # outliers that go on above or below; they count for neither

    @classmethod
    def of(cls, frames: Sequence[Capture], strips: Sequence[slice], columns: slice) -> "_Tally":
        """Count in strips of rows. Each frame is taken once, since that reads it from its file."""
        counts = sum(
            torch.cat([_outliers(frame.crop(rows, columns)) for rows in strips], 1)
            for frame in frames
        )
        return cls(*torch.as_tensor(counts))

    def folded(self, period: Sequence[int]) -> "_Tally":
        """Reshape to (repeats down, repeats across, period down, period across)."""
        height, width = self.chances.shape
        padded = F.pad(torch.stack(self), (0, -width % period[1], 0, -height % period[0]))
        cells = padded.unflatten(2, (-1, period[1])).unflatten(1, (-1, period[0]))
        return _Tally(*cells.transpose(2, 3))

    def summed(self, *axes: int) -> "_Tally":
        return _Tally(*(counts.sum(axes) for counts in self))

    def beyond_the_row_s(self) -> Tensor:
        """Return the outliers that the rate of their row does not explain."""
        total = self.summed(1)
        return self.outliers - self.chances * (total.outliers / total.chances.clamp_min(1))[:, None]


def find_focus_pixels(frames: Sequence[Capture]) -> Tensor | None:
    """Return the (N, 3) channels, rows and columns of the focus pixels in frames of one camera."""
    first = frames[0]
    if first.cfa is None or min(first.shape[2:]) < 48:
        return None
    height, width = first.shape[2:]
    top, left = (
        max(0, side - most) // 2 for side, most in zip((height, width), _WINDOW, strict=True)
    )
    rows, columns = slice(top, top + _WINDOW[0]), slice(left, left + _WINDOW[1])
    tally, found = _Tally.of(frames, [rows], columns), torch.zeros(height, width, dtype=torch.bool)
    whole = None
    for _ in range(_MOST_LATTICES):
        sites = _lattice(tally, _period(tally, 2 * colour_period(first.cfa) + 1))
        if sites is None:
            break
        if whole is None:
            strips = [slice(at, at + _STRIP_ROWS) for at in range(0, height, _STRIP_ROWS)]
            whole = _Tally.of(frames, strips, slice(0, width))
        found |= _extent(whole, sites.roll((top, left), (0, 1)))
        whole = _Tally(*(counts * ~found for counts in whole))
        tally = _Tally(*(counts[rows, columns] for counts in whole))
    return F.pad(found.nonzero(), (1, 0)) if found.any() else None


def _outliers(capture: Capture) -> Tensor:
    """Flag the samples that lie well outside their row's two neighbours, and those that could."""
    samples, reach = measure(capture.detach().cpu()), colour_period(capture.cfa)
    planes = torch.cat([samples.value[0], samples.deviation[0] ** 2, samples.unclipped[0]])
    wide = F.pad(planes, (reach, reach))
    before, after = wide[..., : -2 * reach], wide[..., 2 * reach :]
    ground, variance, measured = (before + after) / 2
    noise = (planes[1] + variance / 2).sqrt()
    step = (before[0] - after[0]).abs()
    has_a_chance = (measured == 1) & samples.present[0, 0] & (noise < _MOST_NOISE * ground)
    has_a_chance &= step < _MOST_STEP * ground + noise
    stands_out = (planes[0] - ground).abs() > _LEAST_ERROR * ground + _DEVIATIONS * noise + step
    # A clipped sample may be a bound that the truth lies beyond.
    stands_out &= ~samples.saturated[0, 0] | (planes[0] > ground)
    has_a_chance &= samples.unclipped[0, 0] | stands_out
    tall = F.pad(stands_out, (0, 0, 2, 2))
    goes_on = tall[:-4] | tall[1:-3] | tall[3:-1] | tall[4:]
    stands_out &= has_a_chance
    return torch.stack(
        [stands_out & ~goes_on, has_a_chance & ~goes_on, stands_out & goes_on]
    ).float()


def _period(tally: _Tally, shortest: int) -> tuple[int, int]:
    """Find the period across by autocorrelation, and then that down of the folded rows."""

    def peak(plane: Tensor, axis: int, enough: float) -> int:
        side = plane.shape[axis]
        power = torch.fft.rfft(plane, 2 * side, axis).abs().square().sum(1 - axis)
        lags = torch.arange(shortest, max(shortest, min(_LONGEST_PERIOD, side // 3)) + 1)
        correlation = torch.fft.irfft(power)[lags]
        highest = correlation.max()
        return int(lags[correlation >= highest - (1 - enough) * highest.abs()][0])

    across = peak(tally.beyond_the_row_s(), 1, 0.75)
    rows = tally.folded((1, across)).summed(1, 2)
    return peak(rows.beyond_the_row_s(), 0, 0.95), across


def _lattice(tally: _Tally, period: tuple[int, int]) -> Tensor | None:
    """Flag the sites of one period at which outliers recur, if no scene could have put them so."""
    by_band = tally.folded(period).summed(1)
    outliers, chances, in_lines = by_band.summed(0)
    rate = outliers / chances.clamp_min(1)
    usual = float(rate.quantile(0.7)) + 0.003
    evidence = (outliers - usual * chances) / (usual * chances + 1).sqrt()
    recurs = (evidence > _CLEAR) & (chances >= _LEAST_REPEATS) & (rate > 3 * usual)
    sites = recurs & (rate > 0.2 * (rate * recurs).max())
    if not _LEAST_SHARE < sites.float().mean() <= _MOST_SHARE:
        return None
    # A scene's lattice has lines or blobs, and a lens spreads its points.
    beside = sum(sites.int().roll((y, x), (0, 1)) for y in range(-2, 3) for x in range(-2, 3))
    is_crowded = torch.as_tensor(beside)[sites].max() > 2 or (sites & sites.roll(1, 1)).any()
    in_their_columns = sum(in_lines.roll(rows, 0)[sites] for rows in range(-2, 3))
    if is_crowded or (in_their_columns > 0.5 * outliers[sites]).float().mean() > 0.5:
        return None
    # Texture that happens to repeat does so at every strength, and not at a few sites alone.
    stands_apart = rate[sites].mean() > 4 * rate[~sites].quantile(0.9)
    return sites if stands_apart and _rate_in_the_band(by_band, sites) > _LEAST_RATE else None


def _rate_in_the_band(by_band: _Tally, sites: Tensor) -> float:
    """Return how often the sites stand out, in the rows of periods where they mostly do."""
    outliers, chances = (counts[:, sites].sum(1) for counts in by_band[:2])
    return float(
        (outliers**2 / chances.clamp_min(_LEAST_REPEATS)).sum() / outliers.sum().clamp_min(1)
    )


def _extent(whole: _Tally, sites: Tensor) -> Tensor:
    """Flag the lattice's pixels, which often cover only bands of the frame. Doubtful ones count."""
    cells = whole.folded(sites.shape)
    rate = _rate_in_the_band(cells.summed(1), sites)
    outliers, chances = (counts[:, :, sites].sum(2) for counts in cells[:2])
    elsewhere = cells.outliers[:, :, ~sites].sum(2) / cells.chances[:, :, ~sites].sum(2).clamp_min(
        1
    )
    seen = torch.stack([(outliers - elsewhere * chances) / rate, chances])
    # Where a row shows too little, those beside it decide; and where a place does, its row.
    rows = seen.sum(2, keepdim=True)
    around = F.avg_pool2d(rows, (5, 1), 1, (2, 0), divisor_override=1)
    along = (rows[0] + 8 * (around[0] + 2) / (around[1] + 2)) / (rows[1] + 8)
    near = F.avg_pool2d(seen, (3, 15), 1, (1, 7), divisor_override=1)
    is_there = (along > 0.1) & ((near[0] + 200 * along) / (near[1] + 200) > 0.05)
    flags = is_there[:, None, :, None] & sites[None, :, None]
    return flags.flatten(2).flatten(0, 1)[: len(whole.chances), : whole.chances.shape[1]]
