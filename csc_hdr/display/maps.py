"""Views that show what a tone-mapped picture hides."""

import math
from collections.abc import Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.clipping import unmeasured
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import check_image, luminance, percentile
from csc_hdr.display.figures import SRGB, new_figure, panels, render
from csc_hdr.metrics.scores import encode_pair, pu21_ssim_map

_NARROWEST_SCALE = 240


def _stops(radiance: Tensor) -> Tensor:
    check_image(radiance, "radiance")
    level = luminance(radiance.detach().cpu().float())
    return level.clamp_min(max(float(level.max()) * 2**-32, 1e-30)).log2()


def stop_limits(radiance: Tensor) -> tuple[float, float]:
    """log₂ luminance at the 0.1th percentile and at the maximum."""
    stops = _stops(radiance)
    return float(percentile(stops, 0.1)), float(stops.max())


def _coloured(values: Tensor, limits: tuple[float, float], colours: str, label: str) -> Tensor:
    """(1, 1, H, W) values pixel for pixel, with a scale underneath."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    mapping = ScalarMappable(Normalize(limits[0], max(limits[1], limits[0] + 1e-6)), colours)
    rgb = torch.from_numpy(
        mapping.to_rgba(values[0, 0].detach().cpu().numpy(), bytes=True)[..., :3]
    )
    picture = SRGB.decode(rgb.permute(2, 0, 1)[None] / 255)
    figure = new_figure(max(picture.shape[-1], _NARROWEST_SCALE), 64)
    figure.colorbar(mapping, cax=figure.add_subplot(), orientation="horizontal", label=label)
    parts = (picture, render(figure))
    width = max(part.shape[-1] for part in parts)
    return torch.cat([F.pad(part, (0, width - part.shape[-1]), value=1) for part in parts], dim=2)


def false_colour(radiance: Tensor, limits: tuple[float, float] | None = None) -> Tensor:
    """Luminance in stops, with a scale. `limits` are its ends, in log₂ of the scene's units."""
    return _coloured(
        _stops(radiance), limits or stop_limits(radiance), "turbo", "log₂ luminance (stops)"
    )


def error_map(estimate: Tensor, reference: Tensor, limit: float = 100.0) -> Tensor:
    """The squared error in PU21 units, in which 1 is about a visible step."""
    error = torch.sub(*encode_pair(estimate, reference)).square().mean(1, keepdim=True)
    return _coloured(error, (0, limit), "inferno", "squared error (PU21)")


def ssim_map(estimate: Tensor, reference: Tensor, limit: float = 0.25) -> Tensor:
    """1 − SSIM, on the PU21 encoding."""
    return _coloured(
        1 - pu21_ssim_map(estimate, reference).mean(1, keepdim=True),
        (0, limit),
        "inferno",
        "1 − SSIM",
    )


def exposure_slices(radiance: Tensor, stops: Sequence[float] | None = None) -> Tensor:
    """Ordinary exposures side by side. At 0 stops the brightest pixel is white."""
    darkest, brightest = stop_limits(radiance)
    if stops is None:
        stops = [index * max(1, math.ceil((brightest - darkest - 4) / 3)) for index in range(4)]
    slices = {f"{stop:+g} stops": radiance * 2 ** (stop - brightest) for stop in stops}
    return panels(slices, width=min(max(radiance.shape[-1], 160), 640))


def scanline_plot(images: Mapping[str, Tensor], row: int | None = None) -> Tensor:
    """Luminance along one row of each named image; by default the middle row."""
    figure = new_figure(900, 320)
    axes = figure.add_subplot(xlabel="column", ylabel="log₂ luminance (stops)")
    for name, image in images.items():
        row = image.shape[-2] // 2 if row is None else row
        if not 0 <= row < image.shape[-2]:
            raise InputError(f"row {row} is outside the image, which has {image.shape[-2]} rows")
        axes.plot(_stops(image)[0, 0, row], linewidth=1, label=name.replace("$", r"\$"))
    axes.set_title(f"row {row}")
    axes.legend()
    return render(figure)


def clipping_map(capture: Capture, size: int = 5) -> Tensor:
    """Where the result is a guess, since a colour has no unclipped sample in size × size pixels.

    Red is saturated, blue is under-exposed or masked out, and black was measured.
    """
    red, blue = unmeasured(capture.cpu(), size)
    return torch.cat([red, torch.zeros_like(red), blue], dim=1).float()
