"""Figs. 2 and 5."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.display import tone_map
from csc_hdr.display.comparison import hardest_window
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.tables import means_by
from csc_hdr.io.weights import load_filters, shipped
from csc_hdr.learning.filters import filter_grid
from studies.study import Rows, Study


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    pictures = {
        "patch dictionary": filter_grid(load_filters(shipped("patch_dictionary.pt")).weight),
        "convolutional filters": filter_grid(load_filters(preset="paper").weight),
    }
    for index, (_, scene) in enumerate(study.scenes()):
        trials = {method: study.trial(method, CodedCamera(), scene) for method in study.methods}
        rows += [{"method": method, **scores} for method, (_, scores) in trials.items()]
        if index == 0:
            window = hardest_window(trials[study.methods[0]][0], scene, 64, 64)
            images = {"ground truth": scene} | {
                method: estimate for method, (estimate, _) in trials.items()
            }
            pictures |= {
                name: tone_map(image, like=scene)[(..., *window)] for name, image in images.items()
            }
    return means_by(rows, "method"), panels(pictures, 3, width=380)
