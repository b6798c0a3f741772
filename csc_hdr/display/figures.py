"""Matplotlib figures as tensors, without pyplot's global state."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.response import Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SRGB = Response("srgb")
DPI = 100


def new_figure(width: float, height: float) -> "Figure":
    """Sizes are in pixels."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width / DPI, height / DPI), dpi=DPI, layout="constrained")


def render(figure: "Figure") -> Tensor:
    """(1, 3, H, W) linear RGB."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return SRGB.decode(
        torch.from_numpy(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1)[None] / 255
    )


def panels(pictures: Mapping[str, Tensor], columns: int | None = None, width: int = 400) -> Tensor:
    """Titled (1, C, H, W) pictures in a grid, each about `width` pixels wide."""
    columns = columns or len(pictures)
    rows = math.ceil(len(pictures) / columns)
    aspect = min(3.0, max(picture.shape[-2] / picture.shape[-1] for picture in pictures.values()))
    figure = new_figure(columns * (width + 8), rows * (width * aspect + 32))
    for index, (title, picture) in enumerate(pictures.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        pixels = (
            SRGB.encode(picture[0].detach().cpu().clamp(0, 1)).expand(3, -1, -1).permute(1, 2, 0)
        )
        axes.imshow(
            pixels.clamp(0, 1).numpy(),
            interpolation="nearest" if picture.shape[-1] < width / 1.5 else "antialiased",
        )
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_axis_off()
    return render(figure)
