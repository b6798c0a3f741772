"""The one tiler: it cuts a capture into overlapping tiles, solves them, and blends the results."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import measure, peak_exposure, radiance_unit
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import has_values, is_plain_inference, is_transformed
from csc_hdr.core.threads import can_pair, in_pairs
from csc_hdr.kernels.fusion import fusing_for
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.solver import Plan

# Tiles start on this grid, so that pyramids and strided filters see what they would see untiled.
ALIGNMENT = 16
_BLEND = 8
_WORTH_PAIRING = 400_000  # pixels
_SMALL_PSF = 9  # pixels a side


@dataclass(frozen=True)
class Span:
    """A tile's extent along one axis, and the seams at which it hands over to its neighbours."""

    start: int
    stop: int
    seam_before: int | None
    seam_after: int | None

    @property
    def slice(self) -> slice:
        return slice(self.start, self.stop)

    def weights(self, like: Tensor) -> Tensor:
        """Return linear ramps across the seams. Those of all tiles sum to one."""
        position = torch.arange(self.start, self.stop, device=like.device, dtype=like.dtype) + 0.5
        weight = torch.ones_like(position)
        for seam, direction in ((self.seam_before, 1), (self.seam_after, -1)):
            if seam is not None:
                weight = weight * (direction * (position - seam) / _BLEND + 0.5).clamp(0, 1)
        return weight


_Placed = tuple[tuple[Span, Span], Tensor]
OnRows = Callable[[Tensor, int], None]  # is given a picture, and how many of its rows are final


def solve_in_tiles(
    capture: Capture, plan: Plan, show_progress: bool, consume: bool, on_rows: OnRows | None = None
) -> Tensor:
    """Return radiance in the scene's units. With `consume`, it may overwrite the capture."""
    batch, _, height, width = capture.scene_shape
    on_a_cpu = capture.device.type == "cpu" and is_plain_inference() and has_values(capture.image)
    paired = plan.pairs_tiles and on_a_cpu and can_pair() and height * width > _WORTH_PAIRING
    halo = plan.halo + max(0, max(capture.psf.shape[-2:]) - _SMALL_PSF)
    tiles = plan_tiles(height, width, plan.tile_pixels, halo, paired)
    has_room = capture.shape == capture.scene_shape and capture.image.is_contiguous()
    overwrites = consume and has_room and plan.finish is None

    peak = peak_exposure(capture)
    parts = [(capture, peak)]  # whole, so that a traced graph takes a batch of any size
    if not is_transformed():
        together, peak = max(1, plan.tile_pixels // (height * width)), peak.expand(batch, 1, 1, 1)
        groups = [slice(first, first + together) for first in range(0, batch, together)]
        parts = [(capture[images], peak[images]) for images in groups]
    progress = Progress(len(parts) * len(tiles), show_progress and not is_transformed())

    def solved(part: Capture, own_peak: Tensor) -> Iterator[Tensor]:
        def solve(spans: tuple[Span, Span]) -> Tensor:
            window = part.crop(spans[0].slice, spans[1].slice)
            with fusing_for(part.image, plan.least_fused):
                return plan.solve(measure(window, own_peak), progress)

        unit = radiance_unit(part, own_peak)
        for tile in (in_pairs if paired else map)(solve, tiles):
            progress.finish_one()
            yield tile * unit

    results = []
    for part, own_peak in parts:
        source = part.image if overwrites else None
        radiance = blend(tiles, solved(part, own_peak), source, None if plan.finish else on_rows)
        results.append(plan.finish(radiance, part) if plan.finish else radiance)
    progress.close()
    return results[0] if len(results) == 1 else torch.cat(results)


def blend(
    tiles: list[tuple[Span, Span]],
    solved: Iterator[Tensor],
    source: Tensor | None = None,
    on_rows: OnRows | None = None,
) -> Tensor:
    """Blend tiles into the image, row by row. The result may overwrite their `source`."""
    if len(tiles) == 1:
        return next(solved).contiguous()
    placed: Iterator[_Placed] = zip(tiles, solved, strict=True)
    result, cleared = source, 0
    for (rows, columns), tile in placed if source is None else _once_read(placed):
        if result is None:
            result = tile.new_empty(*tile.shape[:2], *(span.stop for span in tiles[-1]))
        if on_rows and columns.start == 0:
            on_rows(result, rows.start)
        if cleared < rows.stop:
            result[..., cleared : rows.stop, :], cleared = 0, rows.stop
        weights = torch.outer(rows.weights(tile), columns.weights(tile))
        result[..., rows.slice, columns.slice].addcmul_(tile, weights)
    assert result is not None
    return result


def _once_read(placed: Iterator[_Placed]) -> Iterator[_Placed]:
    """Hold each tile back until no later one reaches into its rows."""
    waiting: deque[_Placed] = deque()
    for spans, tile in placed:
        while waiting and waiting[0][0][0].stop <= spans[0].start:
            yield waiting.popleft()
        waiting.append((spans, tile))
    yield from waiting


def _round_up(length: float) -> int:
    return math.ceil(length / ALIGNMENT) * ALIGNMENT


def split_axis(length: int, longest: int, halo: int) -> list[Span]:
    """Return the fewest equal spans of at most `longest` that reach `halo` past every seam."""
    if length <= longest:
        return [Span(0, length, None, None)]
    overlap = _round_up(2 * halo)
    count = math.ceil((length - overlap) / (longest // ALIGNMENT * ALIGNMENT - overlap))
    stride = _round_up((length - overlap) / count)
    starts = list(range(0, length - overlap, stride))
    seams = [None, *(start + overlap // 2 for start in starts[1:]), None]
    starts[-1] = _round_up(length - stride - overlap)  # as long as the others, to share spectra
    return [
        Span(start, min(start + stride + overlap, length), seams[index], seams[index + 1])
        for index, start in enumerate(starts)
    ]


def plan_tiles(
    height: int, width: int, most_pixels: int, halo: int, paired: bool = False
) -> list[tuple[Span, Span]]:
    """Plan (rows, columns) of tiles with at most `most_pixels` each, or for two if `paired`."""
    if paired:
        with suppress(InputError):
            return _even_count(height, width, most_pixels // 2, halo)
    side = math.isqrt(most_pixels)
    if height * width <= most_pixels:
        side = max(height, width)
    elif side < _round_up(2 * halo) + 2 * ALIGNMENT:
        raise InputError("the memory budget is too small for even one tile; raise `memory_budget`")
    rows = split_axis(height, side, halo)
    columns = split_axis(width, max(side, most_pixels // rows[0].stop), halo)
    return list(product(rows, columns))


def _even_count(height: int, width: int, most_pixels: int, halo: int) -> list[tuple[Span, Span]]:
    tiles = plan_tiles(height, width, most_pixels, halo)
    if len(tiles) % 2 == 0:
        return tiles
    rows, columns = (list(dict.fromkeys(spans)) for spans in zip(*tiles, strict=True))
    overlap = _round_up(2 * halo)

    def one_more(length: int, spans: list[Span]) -> list[Span]:
        stride = _round_up((length - overlap) / (len(spans) + 1))
        return split_axis(length, stride + overlap, halo) if stride > overlap else spans

    if rows[0].stop >= columns[0].stop:
        return list(product(one_more(height, rows), columns))
    return list(product(rows, one_more(width, columns)))
