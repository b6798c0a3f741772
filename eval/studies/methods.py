"""Fig. 9. Each rival is run on the camera that it was made for."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.display import tone_map
from csc_hdr.display.comparison import hardest_window
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.tables import means_by
from studies.study import Rows, Study


def run(study: Study) -> tuple[Rows, Tensor]:
    dual_iso = CodedCamera(Mask("interleaved", block=2), shot_noise=3e-4, read_noise=5e-4)
    contests = {
        "random four-exposure": (CodedCamera(), "patches"),
        "fixed 2×2": (CodedCamera("fixed"), "nayar"),
        "noisy dual ISO": (dual_iso, "hajisharif"),
    }
    rows = []
    pictures: dict[str, Tensor] = {}
    for index, (_, scene) in enumerate(study.scenes()):
        window = None
        for label, (camera, rival) in contests.items():
            trials = {
                method: study.trial(method, camera, scene)
                for method in dict.fromkeys((rival, *study.methods))
            }
            rows += [
                {"camera": label, "method": method, **scores}
                for method, (_, scores) in trials.items()
            ]
            if index == 0:
                window = window or hardest_window(trials[rival][0], scene, 64, 64)
                images = {"truth": scene} | {
                    method: estimate for method, (estimate, _) in trials.items()
                }
                pictures |= {
                    f"{label}: {name}": tone_map(image, like=scene)[(..., *window)]
                    for name, image in images.items()
                }
    return means_by(rows, "camera", "method"), panels(
        pictures, -(-len(pictures) // len(contests)), width=256
    )
