"""The grid that a mosaic leaves in a flat colour, and the error at the border. It uses no scene."""

from itertools import product
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.figures import bar_chart
from csc_hdr.methods.names import PRESETS
from csc_hdr.reconstructors.base import Reconstructor
from studies.study import Rows, Study

_COLOURS = ((1, 1, 1), (0.5, 1, 0.6), (1, 0.5, 0.2), (0.2, 0.4, 1), (1, 0.1, 0.1), (0.1, 1, 0.2))
_LEVELS = (0.1, 0.5, 3.0)  # the longest exposure clips at 1
_SENSOR: dict[str, Any] = {"response": "linear", "bits": 14, "psf": None, "sensor_range": (0, 1)}
LAYOUTS = {
    "row pairs": (Mask("interleaved", block=2), "RGGB"),
    "Quad Bayer": (Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "quad-RGGB"),
}
_RIM = 8


def errors_of(model: Reconstructor, layout: str, coded_by: str) -> tuple[Tensor, Tensor]:
    """Return each colour's range inside and worst error on the rim, over its brightest channel."""
    mask, bayer = LAYOUTS[layout]
    colours = torch.tensor([[level * c for c in rgb] for level in _LEVELS for rgb in _COLOURS])
    scene = colours[..., None, None].expand(-1, 3, 64, 64)
    result = model(CodedCamera(mask, bayer=bayer, coded_by=coded_by, **_SENSOR)(scene))
    error = (result - scene) / scene.amax(1, keepdim=True)
    inside = error[..., _RIM:-_RIM, _RIM:-_RIM]
    grid = (inside.amax((2, 3)) - inside.amin((2, 3))).amax(1)
    inside.zero_()
    return grid, error.abs().amax((1, 2, 3))


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    for preset, layout, coded_by in product(PRESETS, LAYOUTS, ("attenuation", "time")):
        model = make_reconstructor("unrolled", preset=preset, check=False)
        row: dict[str, Any] = {"case": f"{preset}, {layout}, {coded_by}"}
        for name, errors in zip(
            ("grid", "border"), errors_of(model, layout, coded_by), strict=True
        ):
            row[f"{name}, mean (%)"] = 100 * float(errors.mean())
            row[f"{name}, worst (%)"] = 100 * float(errors.max())
        rows.append(row)
    return rows, bar_chart(rows, "case", ["grid, mean (%)", "border, mean (%)"], "error (%)")
