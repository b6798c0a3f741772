"""Sensors that code by exposure time, on scenes that pan during the longest exposure."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.timing import ALIGNMENTS, pan
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.figures import new_figure, render
from csc_hdr.evaluation.tables import means_by
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.reconstructors.base import Reconstructor
from studies.study import Rows, Study

_PANS = (0, 1, 2, 4, 8, 16, 32, 64)
_SENSOR: dict[str, Any] = {"response": "linear", "bits": 10, "psf": None, "dynamic_range": 1e6}
_SENSOR |= {"black_level": 1 / 16, "shot_noise": 1.5e-4, "read_noise": 1e-3}
_LAYOUTS = {
    "Quad Bayer": (Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "quad-RGGB"),
    "row pairs": (Mask("interleaved", block=2), "RGGB"),
    "rows with no mosaic": (Mask("interleaved"), None),
}
_CURVES = ("ignoring_motion", "shortest_alone", "fast", "default")


def run(study: Study) -> tuple[Rows, Tensor]:
    """Score pans, whose direction and alignment of exposures change from scene to scene."""
    default, fast = (make_reconstructor("unrolled", preset=p, check=False) for p in (None, "fast"))
    rows = []
    for index, (_, scene) in enumerate(study.scenes()):
        scene, align = scene.expand(1, 3, -1, -1), list(ALIGNMENTS)[index % len(ALIGNMENTS)]
        direction = np.array([np.cos(0.8 * index), np.sin(0.8 * index)])
        for name, (mask, bayer) in _LAYOUTS.items():
            camera = CodedCamera(
                mask, bayer=bayer, coded_by="time", align=align, metering="highlights", **_SENSOR
            )
            camera.sensor_range = tuple(camera(scene).sensor_range[0].tolist())
            for pixels in _PANS[::4] if study.quick else _PANS:
                across, down = (pixels * direction).tolist()
                frames = pan(scene, across, down, align)
                capture = camera.photograph(frames, torch.Generator().manual_seed(0))
                truth, instant = camera.shortest_view(frames), _as_instant(capture)
                results = (
                    [default(instant)],
                    _shortest_alone(default, instant),
                    [fast(capture)],
                    [default(capture)],
                )
                scores = [max(pu21_psnr(one, truth) for one in ways) for ways in results]
                case = {"case": f"{name}, {pixels}"}
                rows.append(case | dict(zip(_CURVES, scores, strict=True)))
    means = []
    for row in means_by(rows, "case"):
        name, length = row.pop("case").split(", ")
        means.append({"sensor": name, "pan": int(length), **row})
    return means, _plot(means)


def _as_instant(capture: Capture) -> Capture:
    return capture.with_(coded_by="attenuation")


def _shortest_alone(solve: Reconstructor, capture: Capture) -> list[Tensor]:
    """Solve the shortest exposure with the others missing; and as a small capture, enlarged."""
    shortest = capture.mask == capture.mask.min()
    rows, columns = (shortest[0, 0].any(axis).nonzero()[:, 0] for axis in (1, 0))
    image, mask = (plane[:, :, rows][..., columns] for plane in (capture.image, capture.mask))
    small = solve(capture.with_(image=image, mask=mask, bayer=capture.bayer and "RGGB"))
    across, down = (
        torch.tensor(np.interp(np.arange(side), kept, np.linspace(-1, 1, len(kept)))).float()
        for side, kept in ((capture.shape[3], columns), (capture.shape[2], rows))
    )
    grid = torch.stack(torch.meshgrid(across, down, indexing="xy"), -1)[None]
    enlarged = F.grid_sample(small**0.25, grid, "bicubic", "border", True).clamp_min(0) ** 4
    return [solve(capture.with_(mask=capture.mask * shortest)), enlarged]


def _plot(rows: Rows) -> Tensor:
    figure = new_figure(1200, 360)
    for index, name in enumerate(_LAYOUTS, 1):
        own = [row for row in rows if row["sensor"] == name]
        axes = figure.add_subplot(1, len(_LAYOUTS), index, title=name, xlabel="pan (pixels)")
        for curve in _CURVES:
            axes.plot([row[curve] for row in own], "o-", label=curve.replace("_", " "))
        axes.set_xticks(range(len(own)), [str(row["pan"]) for row in own])
        axes.set_ylabel("PU21-PSNR (dB)")
    axes.legend()
    return render(figure)
