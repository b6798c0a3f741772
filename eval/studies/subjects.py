"""Whether self-calibration harms a right calibration, or doubts it, on unusual subjects."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from csc_hdr.calibration.self_calibration import self_calibrate
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.interop import TENSORS
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.metrics.scores import pu21_psnr
from studies.drawn_subjects import SUBJECTS, draw
from studies.study import Rows, Study

_SIZE = (192, 256)
_RAW: dict[str, Any] = {"response": "linear", "bits": 10, "black_level": 1 / 16}
_ROW_PAIRS, _QUAD = Mask("interleaved", block=2), Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16))
CAMERAS: dict[str, dict[str, Any]] = {
    "default": {"sensor_range": (0.001, 1)},
    "rows": {"mask": "interleaved", "response": "srgb", "sensor_range": (0.0005, 0.5)},
    "row pairs": {
        "mask": _ROW_PAIRS,
        "bayer": "RGGB",
        "psf": None,
        "sensor_range": (0, 0.5),
        **_RAW,
    },
    "row pairs, blurred": {"mask": _ROW_PAIRS, "bayer": "RGGB", "sensor_range": (0, 1), **_RAW},
    "Quad Bayer": {
        "mask": _QUAD,
        "bayer": "quad-RGGB",
        "psf": None,
        "sensor_range": (0, 0.4),
        **_RAW,
    },
}
_NOISE: dict[str, Any] = {"clean": {}, "noisy": {"shot_noise": 1.5e-4, "read_noise": 1e-3}}


def captures_of(scene: Tensor) -> Iterator[tuple[str, Capture]]:
    for name, camera in CAMERAS.items():
        for label, noise in _NOISE.items():
            generator = torch.Generator().manual_seed(0)
            yield f"{name}, {label}", CodedCamera(**camera, **noise)(scene, generator=generator)


def is_unchanged(corrected: Capture, capture: Capture) -> bool:
    return (corrected.response, corrected.coded_by) == (capture.response, capture.coded_by) and all(
        torch.equal(getattr(corrected, name), getattr(capture, name)) for name in TENSORS
    )


def run(study: Study) -> tuple[Rows, Tensor]:
    """Count the warnings, whether self-calibration gives them or a new reconstructor's check."""
    solve, pictures = make_reconstructor("unrolled", check=False), {}
    rows: Rows = []
    for seed, subject in enumerate(list(SUBJECTS)[:1] if study.quick else SUBJECTS):
        scene = draw(subject, *((64, 64) if study.quick else _SIZE), seed)
        losses, changed, warned = [0.0], 0, 0
        for _, capture in captures_of(scene):
            with warnings.catch_warnings(record=True, action="always") as caught:
                corrected = self_calibrate(capture)
                make_reconstructor("interpolation")(capture)
            warned += bool(caught)
            if not is_unchanged(corrected, capture):
                changed += 1
                losses.append(pu21_psnr(solve(capture), scene) - pu21_psnr(solve(corrected), scene))
        counts = {"captures": len(CAMERAS) * len(_NOISE), "changed": changed, "warned": warned}
        rows.append({"subject": subject, **counts, "worst_loss_(dB)": max(losses)})
        pictures[subject] = tone_map(scene)
    totals = {name: sum(row[name] for row in rows) for name in counts}
    worst = max(row["worst_loss_(dB)"] for row in rows)
    rows.append({"subject": "all", **totals, "worst_loss_(dB)": worst})
    return rows, panels(pictures, columns=min(6, len(pictures)), width=256)
