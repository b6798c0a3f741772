"""Our solvers against interpolation, on the same captures from many cameras."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import DEFAULT_LEVELS, Mask
from csc_hdr.camera.optics import gaussian_psf
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from studies.study import Rows, Study

_COLUMNS: dict[str, dict[str, Any]] = {
    "interpolation": {"method": "interpolation"},
    "log-admm": {"method": "log-admm"},
    "fast": {"method": "unrolled", "preset": "fast"},
    "unrolled": {"method": "unrolled"},
}
HARD_PSFS = {
    "PSF of σ = 2.5": gaussian_psf(2.5),
    "a disc of 7 pixels": torch.from_numpy(np.hypot(*np.mgrid[-3:4, -3:4]) <= 3.3).float(),
    "a line of 9 pixels": torch.ones(1, 9),
    "a PSF 3 pixels off centre": torch.nn.functional.pad(gaussian_psf(0.6), (6, 0)),
}


def _cameras() -> dict[str, CodedCamera]:
    cameras = {kind: CodedCamera(kind) for kind in DEFAULT_LEVELS if kind != "zigzag"} | {
        "four-exposure, 8×8 blocks": CodedCamera(Mask(block=8)),
        "no PSF": CodedCamera(psf=None),
        "wide PSF": CodedCamera(psf=1.5),
        "noisy": CodedCamera(shot_noise=5e-4, read_noise=1e-3),
        "Bayer": CodedCamera(bayer="RGGB"),
        "Bayer dual ISO": CodedCamera(Mask("interleaved", block=2), bayer="RGGB"),
        "Quad Bayer": CodedCamera(Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), bayer="quad-RGGB"),
        "metered for highlights": CodedCamera(metering="highlights"),
    }
    return cameras | {name: CodedCamera(psf=psf) for name, psf in HARD_PSFS.items()}


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = [
        {"camera": label}
        | {
            column: study.trial(camera=camera, scene=scene, **options)[1]["pu21_psnr"]
            for column, options in _COLUMNS.items()
        }
        for _, scene in study.scenes()
        for label, camera in _cameras().items()
        if not camera.bayer or scene.shape[1] == 3
    ]
    means = means_by(rows, "camera")
    return means, bar_chart(means, "camera", [*_COLUMNS], "PU21-PSNR (dB)")
