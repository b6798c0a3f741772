"""3×3 convolutions by Winograd's F(4×4, 3×3) (Lavin and Gray 2016), to train on a CPU.

A quarter of the multiplications, and all of them in matrix products. The transforms around those
are quick only once compiled. Errors are relative to a tile's largest value, so this is for maps and
steering, never for linear light.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

TILE = 4
_WIDEST_VECTOR = 16
_Line = Callable[[Sequence[Tensor]], list[Tensor]]


def winograd_conv(planes: Tensor, kernel: Tensor, bias: Tensor | None) -> Tensor:
    """`conv2d` with a padding of 1, for sides that are multiples of `TILE`."""
    result = _convolve(planes.permute(0, 2, 3, 1).contiguous(), kernel)[0].permute(0, 3, 1, 2)
    return result if bias is None else result + bias[:, None, None]


# Operators of their own, or the transforms would be compiled again for every convolution.
@torch.library.custom_op("csc_hdr::winograd", mutates_args=())
def _convolve(pixels: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """(B, H, W, C) to the same; and the transformed tiles, for the kernel's gradient."""
    batch, height, width, channels = pixels.shape
    tiles = _input_tiles(pixels.detach().contiguous()).view(36, -1, channels)
    weights = _KERNEL_TRANSFORM @ kernel.permute(3, 2, 1, 0).reshape(9, -1)
    products = tiles @ weights.view(36, channels, -1)
    result = _untiled(products.view(6, 6, batch, height // TILE, width // TILE, -1))
    return result.view(batch, height, width, -1), tiles


@torch.library.custom_op("csc_hdr::winograd_kernel_slope", mutates_args=())
def _kernel_slope(tiles: Tensor, slope: Tensor) -> Tensor:
    spread = _output_tiles(slope.detach().contiguous()).view(36, -1, slope.shape[3])
    products = tiles.mT @ spread
    return (_KERNEL_TRANSFORM.T @ products.flatten(1)).view(3, 3, *products.shape[1:])


@_convolve.register_fake
def _(pixels: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    count, channels = pixels[..., 0].numel() // TILE**2, pixels.shape[3]
    return pixels.new_empty(*pixels.shape[:3], len(kernel)), pixels.new_empty(36, count, channels)


@_kernel_slope.register_fake
def _(tiles: Tensor, slope: Tensor) -> Tensor:
    return tiles.new_empty(3, 3, tiles.shape[2], slope.shape[3])


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: tuple[Tensor, Tensor]) -> None:
    ctx.mark_non_differentiable(output[1])
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(output[1], inputs[1])


def _backward(ctx: Any, slope: Tensor, _: Tensor | None) -> tuple[Tensor | None, Tensor]:
    (tiles, kernel), slope = ctx.saved_tensors, slope.contiguous()
    adjoint = kernel.transpose(0, 1).flip(2, 3)
    of_pixels = _convolve(slope, adjoint)[0] if ctx.needs_input_grad[0] else None
    return of_pixels, _kernel_slope(tiles, slope).permute(3, 2, 1, 0)


_convolve.register_autograd(_backward, setup_context=_remember)


def _input_tiles(pixels: Tensor) -> Tensor:
    # Compiled padding loads whole vectors, past the end of channels that fill none, and can crash.
    if pixels.shape[3] % _WIDEST_VECTOR:
        return _padded_tiles(F.pad(pixels, (0, 0, 1, 1, 1, 1)), 0)
    return _padded_tiles(pixels, 1)


@torch.compile(dynamic=False)
def _padded_tiles(pixels: Tensor, margin: int) -> Tensor:
    padded = F.pad(pixels, (0, 0, *[margin] * 4)) if margin else pixels
    return _tiles(padded, TILE + 2, _spread_input)


@torch.compile(dynamic=False)
def _output_tiles(pixels: Tensor) -> Tensor:
    return _tiles(pixels, TILE, _spread_output)


@torch.compile(dynamic=False)
def _untiled(products: Tensor) -> Tensor:
    columns = torch.stack(_gather_output(products.unbind()), 4)
    return torch.stack(_gather_output(columns.unbind()), 2)


def _tiles(pixels: Tensor, side: int, line: _Line) -> Tensor:
    """(6, 6, B, H/4, W/4, C), with the column's coefficient before the row's."""
    height, width = (length - side + 1 for length in pixels.shape[1:3])
    rows = torch.stack(line([pixels[:, i : i + height : TILE] for i in range(side)]))
    return torch.stack(line([rows[:, :, :, i : i + width : TILE] for i in range(side)]))


# Polynomials are evaluated at 0, ±1, ±2 and infinity.
def _spread_input(values: Sequence[Tensor]) -> list[Tensor]:
    a, b, c, d, e, f = values
    even, odd, half_even, half_odd = e - 4 * c, d - 4 * b, e - c, 2 * (d - b)
    first, last = 4 * a - 5 * c + e, 4 * b - 5 * d + f
    return [first, even + odd, even - odd, half_even + half_odd, half_even - half_odd, last]


def _gather_output(values: Sequence[Tensor]) -> list[Tensor]:
    a, b, c, d, e, f = values
    return [a + b + c + d + e, b - c + 2 * (d - e), b + c + 4 * (d + e), b - c + 8 * (d - e) + f]


def _spread_output(values: Sequence[Tensor]) -> list[Tensor]:
    a, b, c, d = values
    even, odd, far_even, far_odd = a + c, b + d, a + 4 * c, 2 * b + 8 * d
    return [a, even + odd, even - odd, far_even + far_odd, far_even - far_odd, d]


_LINE = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_KERNEL_TRANSFORM = torch.kron(_LINE, _LINE)
