"""Scenes far under saturation, on quiet and on noisy sensors with row pairs."""

from typing import Any, NamedTuple

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.core.tensors import percentile
from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.tables import means_by
from studies.study import Rows, Study

SOLVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "interpolation": ("interpolation", {}),
    "log-admm": ("log-admm", {}),
    "fast": ("unrolled", {"preset": "fast"}),
    "default": ("unrolled", {}),
}


class Exposure(NamedTuple):
    """A 16-bit sensor's noise, and how far a percentile of the scene lies under saturation."""

    shot_noise: float
    read_noise: float
    percent: float
    stops: float

    def camera(self, scene: Tensor, colour_array: str = "RGGB") -> CodedCamera:
        return CodedCamera(
            Mask("interleaved", (1, 1 / 8), 2),
            bayer=colour_array,
            psf=None,
            response="linear",
            bits=16,
            black_level=1 / 32,
            shot_noise=self.shot_noise,
            read_noise=self.read_noise,
            sensor_range=(0, float(percentile(scene, self.percent)) * 2**self.stops),
        )


NOISY = Exposure(2e-4, 7e-4, 99.9, -1)
_EXPOSURES = {
    "quiet, 6 stops under": Exposure(1 / 60_000, 6e-5, 99.9, 6),
    "quieter, 10 stops under": Exposure(1 / 60_000, 2.5e-5, 99.9, 10),
    "noisy, its median 9 stops under": NOISY._replace(percent=50, stops=9),
}


def run(study: Study) -> tuple[Rows, Tensor]:
    rows, pictures = [], {}
    for _, scene in study.scenes():
        scene = scene.expand(1, 3, -1, -1)
        for name, exposure in _EXPOSURES.items():
            row: dict[str, Any] = {"sensor": name}
            for label, (method, options) in SOLVERS.items():
                result, scores = study.trial(method, exposure.camera(scene), scene, **options)
                row[label] = scores["pu21_psnr"]
                pictures[f"{name}: {label}"] = tone_map(result, like=scene)
            rows.append(row)
    return means_by(rows, "sensor"), panels(pictures, columns=len(SOLVERS))
