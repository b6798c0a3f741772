"""A lattice of single pixels of another sensitivity, as sensors with phase detection have."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import colour_period
from csc_hdr.camera.measurements import measure

_WINDOW, _LONGEST_PERIOD, _LEAST_REPEATS = 384, 64, 12
_LEAST_EXCESS, _MOST_SHARE = 0.06, 0.1
_NARROWEST_BAND = 0.12  # of the width
_STRIP_ROWS, _LEAST_SNR, _MOST_SPREAD = 256, 4, 0.22


def find_focus_pixels(frames: Sequence[Capture]) -> Tensor | None:
    """Return the (N, 3) channels, rows and columns of the focus pixels in frames of one camera."""
    first = frames[0]
    if first.cfa is None or min(first.shape[2:]) < 48:
        return None
    top, left = (max(0, side - _WINDOW) // 2 for side in first.shape[2:])
    window = (slice(top, top + _WINDOW), slice(left, left + _WINDOW))
    excess = torch.stack([_excess(frame.crop(*window)) for frame in frames])
    # Up to twice the reach of its neighbours, any texture echoes in the excess.
    period = _period(excess.nan_to_num(0).mul(4).tanh() ** 3, 2 * colour_period(first.cfa) + 1)
    usual = _lattice(excess, period)
    return None if usual is None else _extent(first, usual.roll((top, left), (0, 1)))


def _excess(capture: Capture) -> Tensor:
    """Return the (H, W) log ratio of each sample to its neighbours' median; NaN where unknown."""
    samples, reach = measure(capture.detach().cpu()), colour_period(capture.cfa)
    light = samples.value[0, 0]
    precision = (samples.unclipped / (samples.deviation**2 + 1e-20))[0, 0]
    height, width = light.shape
    corners = [(y * reach, x * reach) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    bounds = samples.value[0, 0] * samples.saturated[0, 0]
    around, weight, at_least = (
        torch.stack([padded[y : y + height, x : x + width] for y, x in corners], -1)
        for padded in (F.pad(plane, (reach,) * 4) for plane in (light, precision, bounds))
    )
    # Judged by the most precise neighbours: a noisy one would count only when it reads high.
    least = (_LEAST_SNR / ((around * weight).sum(-1) / weight.sum(-1)).clamp_min(1e-9)) ** 2
    around = around.masked_fill(~(weight > least[..., None]), torch.nan)
    ground = (around.nanmedian(-1).values - (-around).nanmedian(-1).values) / 2
    # In texture, the neighbours say too little of what a sample should read.
    spread = (around - ground[..., None]).abs().nan_to_num(0).amax(-1)
    spread = spread.maximum(at_least.amax(-1) - ground)
    is_even = (spread < _MOST_SPREAD * ground) & (around.isfinite().sum(-1) > 1)
    excess = (light / ground).clamp(0.4, 2.5).log()
    return excess.masked_fill(~(is_even & (precision > least)), torch.nan)


def _period(excess: Tensor, shortest: int) -> tuple[int, int]:
    """Find the lattice's period down and across, as the first high peak of the autocorrelation."""
    periods = []
    for axis in (1, 2):
        side = excess.shape[axis]
        power = torch.fft.rfft(excess, 2 * side, axis).abs().square().sum((0, 3 - axis))
        lags = torch.arange(shortest, min(_LONGEST_PERIOD, side // 3) + 1)
        correlation = torch.fft.irfft(power)[lags] / (side - lags)
        periods.append(
            int(lags[(correlation >= correlation.max() - 0.25 * correlation.max().abs())][0])
        )
    return periods[0], periods[1]


def _folded(plane: Tensor, period: Sequence[int]) -> Tensor:
    """Reshape (…, H, W) as (…, repeats down, repeats across, period down, period across)."""
    height, width = plane.shape[-2:]
    padded = F.pad(plane, (0, -width % period[1], 0, -height % period[0]), value=torch.nan)
    return padded.unflatten(-1, (-1, period[1])).unflatten(-3, (-1, period[0])).transpose(-3, -2)


def _lattice(excess: Tensor, period: tuple[int, int]) -> Tensor | None:
    """Return one period, with the usual excess at the lattice's sites and zero elsewhere."""
    repeats = _folded(excess - excess.nanmean(), period).flatten(0, 2)
    mean, count = repeats.nanmean(0).nan_to_num(0), repeats.isfinite().sum(0)
    error = ((repeats - mean).square().nanmean(0) / count).sqrt()
    # It may cover only a part of the window.
    usual = repeats.masked_fill(repeats / mean < 0.5, torch.nan).nanmedian(0).values.nan_to_num(0)
    size = mean.abs() * (count >= _LEAST_REPEATS) * (mean.abs() > 5 * error)
    sites = size > max(_LEAST_EXCESS, 0.45 * float(size.max()))
    sure = sites & (((repeats / usual - 1).abs() < 0.4).sum(0) > 0.3 * count)
    # A scene's lattice has lines or blobs, and a lens spreads its points.
    visible = ((size > _LEAST_EXCESS) & (mean * mean[sites].sum() > 0)).int()  # an echo is opposite
    beside = sum(visible.roll((y, x), (0, 1)) for y in range(-2, 3) for x in range(-2, 3))
    alone = bool((torch.as_tensor(beside)[sites] <= 2).all())
    few = _MOST_SHARE / 50 < sites.float().mean() <= _MOST_SHARE
    if not (few and alone and 2 * sure.sum() > sites.sum()):
        return None
    # Texture that happens to repeat does so at every strength, and not at a few sites alone.
    return usual * sites if size[sites].mean() > 4 * mean[~sites].abs().quantile(0.9) else None


def _extent(capture: Capture, usual: Tensor) -> Tensor:
    """List the lattice's pixels, which often cover only bands of the frame. Doubtful ones count."""
    height, width = capture.shape[2:]
    strips = []
    for top in range(0, height, _STRIP_ROWS):
        first = max(0, top - 4)
        part = capture.crop(slice(first, top + _STRIP_ROWS + 4), slice(0, width))
        strips.append(_excess(part)[top - first :][:_STRIP_ROWS])
    sites = usual.nonzero()
    seen = _folded(torch.cat(strips), usual.shape)[..., sites[:, 0], sites[:, 1]]
    share = (seen / usual[usual != 0]).clamp(-1, 2)
    total, count = (
        F.avg_pool2d(plane.sum(2)[None], 5, 1, 2, divisor_override=1)[0]
        for plane in (share.nan_to_num(0), share.isfinite().float())
    )
    along_the_rows = (total.sum(1, keepdim=True) + 2) / (count.sum(1, keepdim=True) + 2)
    seen_nearby = (total + 6 * along_the_rows) / (count + 6) > 0.3
    there = (seen_nearby & (along_the_rows > _NARROWEST_BAND)).nonzero() * torch.tensor(usual.shape)
    places = (there[:, None] + sites).flatten(0, 1)
    return F.pad(places[(places < torch.tensor([height, width])).all(1)], (1, 0))
