"""Each named colour array under noisy row pairs."""

from typing import Any

from torch import Tensor

from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.tables import means_by
from studies.dim_scenes import NOISY, SOLVERS
from studies.study import Rows, Study

_ARRAYS = ("RGGB", "X-Trans", "quad-RGGB", "nona-RGGB", "4x4-RGGB", "RGBW", "RCCB", "RYYCy")


def run(study: Study) -> tuple[Rows, Tensor]:
    rows, pictures = [], {}
    for _, scene in study.scenes():
        scene = scene.expand(1, 3, -1, -1)
        for name in _ARRAYS:
            row: dict[str, Any] = {"colour array": name}
            for label, (method, options) in SOLVERS.items():
                result, scores = study.trial(method, NOISY.camera(scene, name), scene, **options)
                row[label] = scores["pu21_psnr"]
            rows.append(row)
            pictures[name] = tone_map(result, like=scene)
    return means_by(rows, "colour array"), panels(pictures, columns=4)
