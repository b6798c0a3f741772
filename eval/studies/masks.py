"""Figs. 3 and 4."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.display import false_colour, ssim_map
from csc_hdr.display.figures import SRGB, panels
from csc_hdr.display.maps import stop_limits
from csc_hdr.evaluation.tables import means_by
from studies.study import Rows, Study

_MASKS = ("binary", "gaussian", "uniform", "four-exposure", "fixed", "interleaved")


def run(study: Study) -> tuple[Rows, Tensor]:
    rows, patterns, results, errors = [], {}, {}, {}
    for index, (_, scene) in enumerate(study.scenes()):
        for mask in _MASKS:
            camera = CodedCamera(mask)
            for method in study.methods:
                estimate, scores = study.trial(method, camera, scene)
                rows.append({"mask": mask, "method": method, **scores})
            if index == 0:
                patterns[mask] = SRGB.decode(camera(scene).mask[..., :16, :16])
                results[f"{mask}: {method}"] = false_colour(estimate, stop_limits(scene))
                errors[f"{mask}: 1 − SSIM"] = ssim_map(estimate, scene)
    return means_by(rows, "mask", "method"), panels(
        patterns | results | errors, len(_MASKS), width=256
    )
