"""Display-adaptive tone mapping (Mantiuk, Daly and Kerofsky 2008).

It finds the piecewise-linear curve under which the contrasts in an image, seen on a given
display, evoke responses closest to those of the original.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import check_image, gaussian_blur, luminance
from csc_hdr.display.vision import contrast_sensitivity, transducer

STRIP = 64  # rows
_STEP = 0.1  # log₁₀ units between the curve's nodes
_MOST_CONTRAST = 7  # in steps
_DECADES = 12
_REFERENCE_LUMINANCE = 1000.0
_LOWEST_FREQUENCY = 3.0  # cycles per degree
_VISIBLE_CONTRAST = 0.0043  # 1%
_MOST_PIXELS = 4_000_000


@dataclass(frozen=True)
class Display:
    """A screen and its room, for which `tone_map` chooses a curve.

    Args:
        peak: the luminance of white, in cd/m².
        black: the luminance of black, in cd/m².
        ambient: the room's light, in lux.
        reflectivity: the share of that light which the screen reflects.
        gamma: the screen's exponent.
        pixels_per_degree: its resolution, as the viewer sees it.

    Raises:
        InputError: unless black is under the peak, and the darkest tone is above zero.

    Examples:
        >>> from csc_hdr.display import Display
        >>> Display(peak=500, black=0.5, ambient=0).darkest
        0.5
    """

    peak: float = 200.0
    black: float = 0.8
    ambient: float = 60.0
    reflectivity: float = 0.01
    gamma: float = 2.2
    pixels_per_degree: float = 30.0

    def __post_init__(self) -> None:
        if not (0 <= self.black < self.peak < math.inf and self.ambient >= 0 and self.darkest > 0):
            raise InputError(
                "a display needs 0 ≤ black < peak, and some black level or ambient light"
            )

    @property
    def darkest(self) -> float:
        return self.black + self.reflectivity * self.ambient / math.pi

    @property
    def brightest(self) -> float:
        return self.darkest + self.peak - self.black


def _log_luminance(radiance: Tensor) -> Tensor:
    level = luminance(radiance.detach().cpu().float())
    lit = level[level > 0]
    floor = max(float(lit.min()), float(lit.max()) / 10**_DECADES) if len(lit) else 1.0
    return level.clamp_min(floor).log10()


def _count_contrasts(log_level: Tensor, first: int, nodes: int, display: Display) -> np.ndarray:
    """Count a Laplacian pyramid's contrasts, as (frequency, lower node, upper node, count)."""
    rows, frequency, sigma = [], display.pixels_per_degree / 2, 1.1
    width = 2 * _MOST_CONTRAST + 1
    while True:
        background = gaussian_blur(log_level, sigma)
        contrast = log_level - background
        steps = (contrast / _STEP).round()
        steps = torch.where(
            (steps == 0) & (contrast.abs() > _VISIBLE_CONTRAST), contrast.sign(), steps
        )
        node = ((background / _STEP).round() - first).clamp(0, nodes - 1)
        cells = (node * width + steps + _MOST_CONTRAST)[
            (steps != 0) & (steps.abs() <= _MOST_CONTRAST)
        ]
        for cell, count in zip(*np.unique(cells.long().numpy(), return_counts=True), strict=True):
            start, offset = divmod(int(cell), width)
            end = min(max(start + offset - _MOST_CONTRAST, 0), nodes - 1)
            if end != start:
                rows.append((frequency, min(start, end), max(start, end), count))
        if frequency <= _LOWEST_FREQUENCY:
            return np.array(rows, float).reshape(-1, 4)
        log_level, frequency, sigma = background, frequency / 2, sigma * 2


def tone_curve(
    radiance: Tensor, display: Display, enhancement: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of the curve: log₁₀ image luminance, and log₁₀ cd/m² on the display."""
    from scipy.optimize import nnls

    thinning = math.ceil(math.sqrt(radiance[:, 0].numel() / _MOST_PIXELS))
    log_level = _log_luminance(radiance[..., ::thinning, ::thinning])
    first = math.floor(float(log_level.min()) / _STEP)
    nodes = max(2, math.ceil(float(log_level.max()) / _STEP) - first + 1)
    frequency, lower, upper, count = _count_contrasts(log_level, first, nodes, display).T

    segment = np.arange(nodes - 1)
    spans = ((lower[:, None] <= segment) & (segment < upper[:, None])).astype(float)
    original = transducer(
        enhancement * _STEP * (upper - lower), contrast_sensitivity(frequency, _REFERENCE_LUMINANCE)
    )
    bottom, room = math.log10(display.darkest), math.log10(display.brightest / display.darkest)
    rises = np.full(nodes - 1, min(_STEP * enhancement, room / (nodes - 1)))
    weight = np.sqrt(count / max(count.sum(), 1))

    def levels() -> np.ndarray:
        # A scene that needs less than the whole display keeps its brightest parts at the top.
        return bottom + (room - rises.sum()) + np.append(0, rises.cumsum())

    for _ in range(40 if len(count) else 0):
        # With the transducer's slope frozen, this is least squares in rises ≥ 0. A slack variable
        # and one heavy row make them sum to at most the display's range.
        shown = np.maximum(spans @ rises, 1e-4)
        adapted = 10 ** levels()[((lower + upper) / 2).astype(int)]
        slope = transducer(shown, contrast_sensitivity(frequency, adapted)) / shown
        system = np.pad(spans * (weight * slope)[:, None], ((0, 1), (0, 1)))
        system[-1] = 1e4
        solution = nnls(system, np.append(weight * original, 1e4 * room), maxiter=50 * nodes)[0][
            :-1
        ]
        change, rises = np.abs(solution - rises).max(), (rises + solution) / 2
        if change < 1e-3:
            break
    return (first + np.arange(nodes)) * _STEP, levels()


def tone_map(
    radiance: Tensor,
    display: Display | None = None,
    *,
    enhancement: float = 1.0,
    like: Tensor | None = None,
) -> Tensor:
    """Fit radiance to a display, by the operator of Mantiuk, Daly and Kerofsky (2008).

    Args:
        radiance: (1, C, H, W), in any units.
        display: by default, `Display()`.
        enhancement: the factor by which to aim for more contrast than the scene has.
        like: an image whose curve to use, so that the two can be compared.

    Returns:
        (1, 3, H, W) linear RGB in [0, 1], on the CPU.

    Raises:
        InputError: if the radiance has another shape, or is not finite.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import tone_map
        >>> tone_map(torch.logspace(-3, 3, 64).expand(1, 3, 32, 64)).shape
        torch.Size([1, 3, 32, 64])
    """
    check_image(radiance, "radiance")
    image = radiance if like is None else like
    return ToneMapper(image, display, enhancement, like is not None)(radiance)


class ToneMapper:
    """The curve of one image. If it `is_shared`, it goes on under that image's darkest tone."""

    def __init__(
        self,
        image: Tensor,
        display: Display | None = None,
        enhancement: float = 1.0,
        is_shared: bool = False,
    ) -> None:
        self._display = display or Display()
        x, y = tone_curve(image, self._display, enhancement)
        if is_shared:
            x, y = (np.append(nodes[0] - _STEP * np.arange(40, 0, -1), nodes) for nodes in (x, y))
        # Flattened contrast looks oversaturated; this is the correction of Mantiuk et al. 2009.
        slope = np.convolve(np.pad(np.gradient(y, x).clip(0), 2, "edge"), np.ones(5) / 5, "valid")
        saturation = np.maximum(2.48 * slope**0.8 / (1 + 1.48 * slope**0.8), 0.3)
        self._nodes, self._curves = x, (y, saturation)

    def __call__(self, radiance: Tensor) -> Tensor:
        picture = torch.empty_like(radiance, device="cpu", dtype=torch.float32)
        for place, strip in zip(picture.split(STRIP, dim=2), self.strips(radiance), strict=True):
            place.copy_(strip)
        return picture.expand(-1, 3, -1, -1)

    def strips(self, radiance: Tensor) -> Iterator[Tensor]:
        """Map `STRIP` rows at a time, since temporaries of a whole large image would be huge."""
        display = self._display
        for rows in radiance.detach().split(STRIP, dim=2):
            strip = rows.to("cpu", torch.float32).clamp_min(0)
            level = luminance(strip).clamp_min(1e-30)
            shown, power = (
                torch.from_numpy(np.interp(level.log10().numpy(), self._nodes, curve)).float()
                for curve in self._curves
            )
            light = 10**shown * (strip / level) ** power
            drive = (light - display.darkest) / (display.peak - display.black)
            drive = drive.clamp(0, 1) ** (1 / display.gamma)
            yield with_hue_of(strip, Response("srgb").decode(drive))


def with_hue_of(original: Tensor, mapped: Tensor) -> Tensor:
    """Put each pixel's middle colour back in its place between the other two, which is its hue."""
    (least, most), (darkest, brightest) = (
        x.aminmax(dim=1, keepdim=True) for x in (original, mapped)
    )
    return darkest + (brightest - darkest) * (original - least) / (most - least + 1e-30)
