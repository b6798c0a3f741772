"""Dense optical flow, by Lucas and Kanade's method from coarse to fine.

No library has one that runs on any device without downloaded weights: OpenCV's runs on the CPU
alone, and kornia registers whole pictures.
"""

from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr import kernels
from csc_hdr.core.tensors import halve
from csc_hdr.kernels.fusion import is_fused, pointwise

_COARSEST_SIDE = 10
_SEARCHED_FROM = 2  # the finest level that tries steps of a pixel
_STEPS = ((1, 0), (-1, 0), (0, 1), (0, -1))
_REACH = 2  # cells, from which a neighbour's flow is tried
_LOYALTY = 0.85  # another flow must leave this share of the error, or less
_STRIDES, _SIDE_WEIGHT = (1, 2, 4), 0.6  # of the wide window's passes
_SAME_FLOW = 0.4  # pixels
_DAMPING = 0.04


def dense_flow(first: Tensor, second: Tensor) -> Tensor:
    """Find where each place of one (B, 1, H, W) picture of log light lies in another.

    The result is (B, 2, ⌈H/2⌉, ⌈W/2⌉): pixels to the right and down, for each cell of 2×2.
    """
    pyramid = [(first, second)]
    while min(pyramid[-1][0].shape[2:]) >= 2 * _COARSEST_SIDE:
        pyramid.append((_reduced(pyramid[-1][0]), _reduced(pyramid[-1][1])))
    flow = torch.zeros_like(halve(pyramid[-1][0])).repeat(1, 2, 1, 1)
    for level, (here, there) in reversed(list(enumerate(pyramid))):
        if level < len(pyramid) - 1:
            flow = 2 * doubled(flow, *(-(-side // 2) for side in here.shape[2:]))
        flow = _at_one_level(here, there, flow, level)
    return flow


def doubled(planes: Tensor, height: int, width: int) -> Tensor:
    return F.interpolate(planes, scale_factor=2.0, mode="bilinear")[..., :height, :width]


def warped(image: Tensor, flow: Tensor, mode: str = "bilinear") -> Tensor:
    """Look an image up along a flow of its own size, in pixels."""
    return looked_up(image, *_places(flow), mode)


def looked_up(image: Tensor, down: Tensor, across: Tensor, mode: str) -> Tensor:
    """Sample an image at (B, h, w) places, in pixels. Its border repeats."""
    if is_fused(image, down, across):
        return kernels.sampling.looked_up(image, down, across, mode)
    height, width = image.shape[2:]
    grid = torch.stack([(across + 0.5) * (2 / width) - 1, (down + 0.5) * (2 / height) - 1], 3)
    return F.grid_sample(image, grid, mode, "border", align_corners=False)


def stays_inside(flow: Tensor) -> Tensor:
    """Flag the (B, 1, H, W) places that a flow, in its own pixels, does not take out of view."""
    height, width = flow.shape[2:]
    down, across = _places(flow)
    return ((down > -0.5) & (down < height - 0.5) & (across > -0.5) & (across < width - 0.5))[
        :, None
    ]


def _places(flow: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (torch.arange(n, device=flow.device, dtype=flow.dtype) for n in flow.shape[2:])
    return flow[:, 1] + rows[:, None], flow[:, 0] + columns


def _smoothed(planes: Tensor) -> Tensor:
    """Filter by (1, 2, 1) / 4 both ways."""
    if is_fused(planes):
        taps = planes.new_tensor([0.25, 0.5, 0.25])
        return kernels.planes.correlate(planes, taps.outer(taps), mirrors=True)
    wide = F.pad(planes, (1, 1, 1, 1), mode="replicate")
    wide = wide[..., 1:, :] + wide[..., :-1, :]
    wide = wide[..., 1:, :] + wide[..., :-1, :]
    wide = wide[..., 1:] + wide[..., :-1]
    return (wide[..., 1:] + wide[..., :-1]).mul_(1 / 16)


def _reduced(image: Tensor) -> Tensor:
    return halve(_smoothed(image))


def _difference(here: Tensor, there: Tensor, flow: Tensor) -> Tensor:
    """Return the misfit along a flow, but for the gain that all of the picture shares."""
    # Bilinear sampling blurs by the place between pixels, which would draw the flow to some.
    difference = warped(there, doubled(flow, *here.shape[2:]), "bicubic") - here
    some = difference[..., :: 1 + here.shape[2] // 64, :: 1 + here.shape[3] // 64]
    return difference - some.flatten(1).median(1).values.view(-1, 1, 1, 1)


def _at_one_level(here: Tensor, there: Tensor, flow: Tensor, level: int) -> Tensor:
    """Find what moves in narrow windows, and then make its flow precise in wide ones."""
    wide = F.pad(here, (1, 1, 1, 1), mode="replicate")
    across = (wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2]) / 2
    down = (wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1]) / 2
    xx, xy, yy = halve(across**2), halve(across * down), halve(down**2)
    contrast = 0.01 * _smoothed(xx + yy) + 1e-5

    def equations(flow: Tensor) -> Tensor:
        """Linearise brightness constancy in each cell. One that misfits counts less."""
        error = _difference(here, there, flow)
        weight = stays_inside(flow / 2) / (_smoothed(halve(error**2)) + contrast)
        u, v = flow.chunk(2, 1)
        x = xx * u + xy * v - halve(across * error)
        y = xy * u + yy * v - halve(down * error)
        return torch.cat([xx, xy, yy, x, y], 1) * weight

    if level > 0:
        flow = _best_nearby(here, there, flow, level >= _SEARCHED_FROM)
        for _ in range(2):
            flow = _solved(_in_narrow_windows(equations(flow)), flow)
    return _solved(_in_wide_windows(equations(flow), flow), flow)


def _best_nearby(here: Tensor, there: Tensor, flow: Tensor, searches: bool) -> Tensor:
    """Let each cell take a neighbour's flow if that fits better, which keeps objects' edges."""
    rivals = [rival for axis in (2, 3) for rival in _both_sides(flow, axis, _REACH)]
    if searches:
        rivals += [torch.stack([flow[:, 0] + x, flow[:, 1] + y], 1) for x, y in _STEPS]

    def error(own: Tensor) -> Tensor:
        return _smoothed(halve(_difference(here, there, own).abs()))

    least = _LOYALTY * error(flow)
    for rival in rivals:
        own = error(rival)
        flow, least = torch.where(own < least, rival, flow), least.minimum(own)
    return flow


def _solved(equations: Tensor, flow: Tensor) -> Tensor:
    a, b, c, x, y = equations.chunk(5, 1)
    u, v = flow.chunk(2, 1)
    a, c, x, y = a + _DAMPING, c + _DAMPING, x + _DAMPING * u, y + _DAMPING * v
    solved = torch.cat([c * x - b * y, a * y - b * x], 1) / (a * c - b**2).clamp_min(1e-8)
    return flow + (solved - flow).clamp(-1.5, 1.5)


def _in_narrow_windows(planes: Tensor) -> Tensor:
    planes = _smoothed(planes)
    return planes.lerp(doubled(_smoothed(halve(planes)), *planes.shape[2:]), 0.5)


def _in_wide_windows(planes: Tensor, flow: Tensor) -> Tensor:
    """Average over the cells that move alike, which decide where there is noise or no texture."""
    for stride, axis in product(_STRIDES, (2, 3)):
        weights = [_likeness(flow, other) for other in _both_sides(flow, axis, stride)]
        planes = _with_sides(planes, *_both_sides(planes, axis, stride), *weights)
    return planes


@pointwise
def _likeness(flow: Tensor, other: Tensor) -> Tensor:
    distance = (other - flow).square().sum(1, keepdim=True) / _SAME_FLOW**2
    return _SIDE_WEIGHT / (1 + distance**2)


@pointwise
def _with_sides(planes: Tensor, before: Tensor, after: Tensor, *weights: Tensor) -> Tensor:
    return planes.addcmul(before, weights[0]).addcmul(after, weights[1]) / (1 + 2 * _SIDE_WEIGHT)


def _both_sides(planes: Tensor, axis: int, distance: int) -> tuple[Tensor, Tensor]:
    """Return what lies so far before each cell, and after it. The edge repeats."""
    margins = (0, 0, distance, distance) if axis == 2 else (distance, distance, 0, 0)
    wide, length = F.pad(planes, margins, mode="replicate"), planes.shape[axis]
    return wide.narrow(axis, 0, length), wide.narrow(axis, 2 * distance, length)
