"""`log-admm`'s analysis, soft thresholds and synthesis, on blocks whose maps stay in the cache."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from csc_hdr.kernels.code import Array, Code, Index
from csc_hdr.kernels.lanes import Lanes
from csc_hdr.kernels.planes import (
    Block,
    block_buffer,
    correlated,
    count_blocks,
    empty_planes,
    fetch,
)
from csc_hdr.kernels.running import dense_rows, run

_SHRUNK_ROWS = 4  # at once, so that they share the sums of their windows


class Rule(NamedTuple):
    """The numbers of the threshold's rule that no schedule changes."""

    typical_magnitude: float
    least_magnitude: float
    log2_limits: tuple[float, float]


def synthesised_dual(
    solution: Tensor,
    margin: int,
    level: Tensor,
    filters: tuple[Tensor, Tensor],
    offsets: Tensor,
    slopes: Tensor,
    rule: Rule,
) -> Tensor:
    """Return the image of what the thresholds take from the maps of a solution.

    Args:
        solution: (B, 3, ·, ·), in which the picture starts `margin` pixels in.
        level: (B, 3, H, W), the log threshold before the maps have their say.
        filters: (K, h, w) of the analysis, and of the synthesis.
        offsets: (B, 3, K), each filter's own part of the log threshold.
        slopes: (B, 3, 3), by the map's magnitude, by that in brightness, and by that of all.
    """
    analysis, synthesis = filters[0].contiguous(), filters[1].flip(1, 2).contiguous()
    result = empty_planes(level, *level.shape)
    solution, level = dense_rows(solution), dense_rows(level)
    arrays = (solution, level, analysis, synthesis, offsets / math.log(2), slopes, result)
    tasks = len(level) * count_blocks(*level.shape[2:])
    run(_write, tasks, margin, *arrays, shape=torch.Size(analysis.shape), rule=rule)
    return result


def _write(
    code: Code,
    task: Index,
    margin: Index,
    solution: Array,
    level: Array,
    analysis: Array,
    synthesis: Array,
    offsets: Array,
    slopes: Array,
    result: Array,
    shape: torch.Size,
    rule: Rule,
) -> None:
    count, size, width = shape[0], (shape[1], shape[2]), code.width
    rows, columns = size[0] // 2, size[1] // 2
    block = Block.of_task(task, *level.shape[2:])
    shrunk, analysed = block.grown(rows, columns), block.grown(rows + 1, columns + 1)
    seen = analysed.grown(rows, columns)
    seen = seen._replace(top=seen.top + margin, left=seen.left + margin)
    planes, levels, own, sums, brightness, (colour, pooled, dual) = (
        *(block_buffer(code, n, 2 * rows + 1, 2 * columns + 1) for n in (3, 3, 3, 3, count)),
        (block_buffer(code, 1, 2 * rows + 1, 2 * columns + 1).part(0) for _ in range(3)),
    )

    def every_vector(part: Block) -> Iterator[tuple[Index, Index]]:
        for y in code.loop(part.height):
            for x in code.loop(part.width, width):
                yield y, x

    def log_magnitudes(maps: Array, count: int) -> Iterator[tuple[Index, Index, Lanes]]:
        """Yield the log of the mean magnitude around each value, for a sum of `count` maps."""
        for top in code.loop(shrunk.height, _SHRUNK_ROWS):
            for x in code.loop(shrunk.width, width):
                lines = []
                for row in range(_SHRUNK_ROWS + 2):
                    a, b, c = ((maps[top + row, x] + shift).load(width).abs() for shift in range(3))
                    lines.append(a + b + c)
                for row in range(_SHRUNK_ROWS):
                    window = lines[row] + lines[row + 1] + lines[row + 2]
                    mean = window * (1 / (9 * count * rule.typical_magnitude))
                    yield top + row, x, (mean + rule.least_magnitude).rough_log2()

    for c in code.loop(3):
        fetch(code, planes.part(c), solution.part(block.image).part(c), seen, mirrors=False)
        fetch(code, levels.part(c), level.part(block.image).part(c), shrunk, mirrors=True)
        for y, x in every_vector(block):
            sums[c, y, x].store(code.zeros(width))

    # Every threshold follows all the maps of the brightness, so those come first.
    for y, x in every_vector(analysed):
        pooled[y, x].store(code.zeros(width))
    for k in code.loop(count):
        for y, x, maps in correlated(code, planes.part(0), analysis[k], size, analysed):
            brightness[k, y, x].store(maps)
            pooled[y, x].store(pooled[y, x].load(width) + maps.abs())
    for c in code.loop(3):
        by_all_maps = slopes[block.image, c, 2].broadcast(width)
        for y, x, magnitude in log_magnitudes(pooled, count):
            log2_level = levels[c, y, x].load(width) * (1 / math.log(2))
            levels[c, y, x].store(log2_level + by_all_maps * magnitude)

    for k in code.loop(count):
        for c in code.loop(3):
            with code.when(c >= 1):
                for y, x, maps in correlated(code, planes.part(c), analysis[k], size, analysed):
                    colour[y, x].store(maps)
            source = Array(colour.first.where(c >= 1, brightness[k]), colour.shape, colour.strides)
            offset = offsets[block.image, c, k].broadcast(width)
            by_own, by_brightness = (slopes[block.image, c, n].broadcast(width) for n in (0, 1))
            for y, x, magnitude in log_magnitudes(source, 1):
                own[c.at_most(1), y, x].store(magnitude)
                power = levels[c, y, x].load(width) + offset + by_own * magnitude
                power += by_brightness * own[0, y, x].load(width)
                threshold = power.clamp(*rule.log2_limits).rough_exp2()
                dual[y, x].store(source[y + 1, x + 1].load(width).clamp(-threshold, threshold))
            for y, x, part in correlated(code, dual, synthesis[k], size, block):
                sums[c, y, x].store(sums[c, y, x].load(width) + part)

    for c in code.loop(3):
        for y, x in every_vector(block):
            place = result[block.image, c, block.top + y] + (block.left + x)
            place.store(sums[c, y, x].load(width))
