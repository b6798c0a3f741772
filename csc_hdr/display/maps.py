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
    """Return log₂ luminance at the 0.1th percentile and at the maximum."""
    stops = _stops(radiance)
    return float(percentile(stops, 0.1)), float(stops.max())


def _coloured(values: Tensor, limits: tuple[float, float], colours: str, label: str) -> Tensor:
    """Colour (1, 1, H, W) values pixel for pixel, and draw a scale underneath."""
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
    """Draw luminance in stops as colours, with a scale underneath.

    Args:
        radiance: (1, C, H, W), in any units.
        limits: the scale's ends, in log₂ of those units; by default the image's own range.

    Returns:
        A (1, 3, h, w) picture in linear RGB from 0 to 1, which `write_image` saves as a PNG.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import false_colour
        >>> false_colour(torch.rand(1, 3, 32, 300)).shape
        torch.Size([1, 3, 96, 300])
    """
    return _coloured(
        _stops(radiance), limits or stop_limits(radiance), "turbo", "log₂ luminance (stops)"
    )


def error_map(estimate: Tensor, reference: Tensor, limit: float = 100.0) -> Tensor:
    """Draw the squared error in PU21 units, in which 1 is about a visible step.

    Args:
        estimate: (1, C, H, W) radiance.
        reference: its truth, in the same shape and units.
        limit: the top of the scale that is drawn underneath.

    Returns:
        A (1, 3, h, w) picture in linear RGB from 0 to 1, which `write_image` saves as a PNG.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import error_map
        >>> error_map(*torch.rand(2, 1, 3, 32, 300)).shape
        torch.Size([1, 3, 96, 300])
    """
    error = torch.sub(*encode_pair(estimate, reference)).square().mean(1, keepdim=True)
    return _coloured(error, (0, limit), "inferno", "squared error (PU21)")


def ssim_map(estimate: Tensor, reference: Tensor, limit: float = 0.25) -> Tensor:
    """Draw 1 − SSIM of the PU21 encodings, which is high where structure is lost.

    Args:
        estimate: (1, C, H, W) radiance.
        reference: its truth, in the same shape and units.
        limit: the top of the scale that is drawn underneath.

    Returns:
        A (1, 3, h, w) picture in linear RGB from 0 to 1, which `write_image` saves as a PNG.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import ssim_map
        >>> ssim_map(*torch.rand(2, 1, 3, 32, 300)).shape
        torch.Size([1, 3, 96, 300])
    """
    return _coloured(
        1 - pu21_ssim_map(estimate, reference).mean(1, keepdim=True),
        (0, limit),
        "inferno",
        "1 − SSIM",
    )


def exposure_slices(radiance: Tensor, stops: Sequence[float] | None = None) -> Tensor:
    """Draw ordinary exposures of an HDR image side by side.

    Args:
        radiance: (1, C, H, W), in any units.
        stops: each exposure, where 0 makes the brightest pixel white; by default four that span it.

    Returns:
        A (1, 3, h, w) picture in linear RGB from 0 to 1, which `write_image` saves as a PNG.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import exposure_slices
        >>> exposure_slices(torch.rand(1, 3, 32, 48), stops=[0, 4]).shape[:2]
        torch.Size([1, 3])
    """
    darkest, brightest = stop_limits(radiance)
    if stops is None:
        stops = [index * max(1, math.ceil((brightest - darkest - 4) / 3)) for index in range(4)]
    slices = {f"{stop:+g} stops": radiance * 2 ** (stop - brightest) for stop in stops}
    return panels(slices, width=min(max(radiance.shape[-1], 160), 640))


def scanline_plot(images: Mapping[str, Tensor], row: int | None = None) -> Tensor:
    """Plot the luminance of some images along one row, in stops.

    Args:
        images: (1, C, H, W) radiance, by the name to show for it.
        row: by default the middle one.

    Returns:
        A (1, 3, h, w) picture in linear RGB from 0 to 1, which `write_image` saves as a PNG.

    Raises:
        InputError: if the row lies outside an image.

    Examples:
        >>> import torch
        >>> from csc_hdr.display import scanline_plot
        >>> scanline_plot({"noise": torch.rand(1, 3, 32, 48)}).shape
        torch.Size([1, 3, 320, 900])
    """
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
    """Draw where any result is a guess, because a colour has no unclipped sample nearby.

    Args:
        capture: the coded images.
        size: the odd side of the window, in pixels, that counts as nearby.

    Returns:
        (B, 3, H, W): red where saturated, blue where too dark or masked out, and otherwise black.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.display import clipping_map
        >>> blown = CodedCamera(sensor_range=(0, 1))(torch.full((1, 3, 8, 8), 99.0))
        >>> clipping_map(blown)[0, :, 4, 4]
        tensor([1., 0., 0.])
    """
    red, blue = unmeasured(capture.cpu(), size)
    return torch.cat([red, torch.zeros_like(red), blue], dim=1).float()
