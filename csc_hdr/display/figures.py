"""Matplotlib figures as tensors, without pyplot's global state."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.response import Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SRGB = Response("srgb")
DPI = 100


def new_figure(width: float, height: float) -> "Figure":
    """Make a figure whose width and height are given in pixels."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width / DPI, height / DPI), dpi=DPI, layout="constrained")


def render(figure: "Figure") -> Tensor:
    """Draw a figure as (1, 3, H, W) linear RGB."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return SRGB.decode(
        torch.from_numpy(np.array(canvas.buffer_rgba())[..., :3]).permute(2, 0, 1)[None] / 255
    )


def panels(pictures: Mapping[str, Tensor], columns: int | None = None, width: int = 400) -> Tensor:
    """Draw titled (1, C, H, W) pictures in a grid, each about `width` pixels wide."""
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
            pixels.float().clamp(0, 1).numpy(),
            interpolation="nearest" if picture.shape[-1] < width / 1.5 else "antialiased",
        )
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_axis_off()
    return render(figure)


def bar_chart(
    rows: Sequence[Mapping[str, Any]], key: str, columns: Sequence[str], unit: str
) -> Tensor:
    """Draw a group of bars for each row, named by its `key`, and a colour for each column."""
    figure = new_figure(800, min(4000, 120 + len(rows) * (14 * len(columns) + 12)))
    axes, thickness = figure.add_subplot(xlabel=unit), 0.8 / len(columns)
    for index, column in enumerate(columns):
        places = [place + (index + 0.5) * thickness - 0.4 for place in range(len(rows))]
        bars = axes.barh(
            places, [row[column] for row in rows], thickness, label=column.replace("_", " ")
        )
        axes.bar_label(bars, fmt="%.4g", padding=2, fontsize=8)
    axes.set_yticks(range(len(rows)), [row[key] for row in rows], parse_math=False)
    axes.margins(x=0.08, y=0.01)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(columns))
    return render(figure)
