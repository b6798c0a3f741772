"""The trained solver with and without each of its two last steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from csc_hdr.methods.trained import TrainedSolver
from csc_hdr.methods.unrolled.model import UnrolledADMM
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.reconstructors.csc import CSCHDRReconstructor
from studies.study import Rows, Study

_BOTH = UnrolledADMM.corrections
_VARIANTS = {"neither": (), **{name: (name,) for name in _BOTH}, "both": _BOTH}
_RAW: dict[str, Any] = {"mask": Mask("interleaved", block=2), "bayer": "RGGB", "psf": None}
_RAW |= {"response": "linear", "bits": 14, "black_level": 0.1, "read_noise": 1e-3}
_SHADOW = torch.tensor([1e-3, 2.5e-3, 0.7e-3]).view(1, 3, 1, 1)


def run(study: Study) -> tuple[Rows, Tensor]:
    solve, noise = CSCHDRReconstructor.pretrained(check=False), torch.Generator().manual_seed(0)
    assert isinstance(solver := solve.solver, TrainedSolver)

    def row(case: str, capture: Capture, figure: Callable[[Tensor], float]) -> dict[str, Any]:
        figures = {}
        for name, corrections in _VARIANTS.items():
            solver.model_for(capture).corrections = corrections  # type: ignore[assignment]
            figures[name] = figure(solve(capture))
        return {"case": case, **figures}

    def scored(case: str, scene: Tensor, stops: float, **camera: Any) -> dict[str, Any]:
        metered = CodedCamera(**camera)(scene).sensor_range[0] / 2**stops
        capture = CodedCamera(**camera, sensor_range=metered.tolist())(scene, generator=noise)
        return row(f"{case} (dB)", capture, lambda result: pu21_psnr(result, scene))

    rows = []
    for _, scene in study.scenes():
        scene = scene.expand(1, 3, -1, -1)
        rows.append(scored("the default camera", scene, 0))
        rows.append(scored("the same, 4 stops overexposed", scene, 4))
        rows.append(scored("noisy row pairs, 4 stops underexposed", scene, -4, **_RAW))
    rows = means_by(rows, "case")
    chart = bar_chart(rows, "case", list(_VARIANTS), "PU21-PSNR (dB)")

    side = 64 if study.quick else 256
    window = torch.full((1, 3, side, side), 0.2)
    window[..., 8:-8, 8:-8] = 77
    blown = CodedCamera(sensor_range=(0.001, 1))(window)
    dim = CodedCamera(**_RAW, sensor_range=(0, 1))(_SHADOW.expand_as(window), generator=noise)
    rows.append(row("largest step inside a blown window (%)", blown, _largest_step))
    rows.append(row("largest bias of a noisy shadow's colours (%)", dim, _largest_bias))
    return rows, chart


def _largest_step(result: Tensor) -> float:
    return 100 * float(result[..., 16:-16, 16:-16].log().diff().abs().max())


def _largest_bias(result: Tensor) -> float:
    return 100 * float((result.mean((2, 3), keepdim=True) / _SHADOW - 1).abs().max())
