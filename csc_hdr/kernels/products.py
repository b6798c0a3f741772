"""The small matrix product at the heart of the convolutions."""

import math
from collections.abc import Sequence

from csc_hdr.kernels.code import Code, Pointer, Total

BLOCK = 16  # output channels that are summed at once


def pixels_at_once(code: Code) -> int:
    """Choose as many pixels as keep twelve registers summing."""
    return 12 * code.width // BLOCK


def multiply(
    code: Code, totals: Sequence[Total], pixels: Sequence[Pointer], weights: Pointer, channels: int
) -> None:
    """Add to each total its pixel's channels times (channels, BLOCK) weights."""
    unrolled = math.gcd(channels, 4)
    for first in code.loop(channels, unrolled):
        sums = [total.value for total in totals]
        rows, values = weights + first * BLOCK, [pixel + first for pixel in pixels]
        for channel in range(unrolled):
            row = (rows + channel * BLOCK).load(BLOCK)
            sums = [
                total + row * (value + channel).broadcast(BLOCK)
                for total, value in zip(sums, values, strict=True)
            ]
        for total, value in zip(totals, sums, strict=True):
            total.value = value
