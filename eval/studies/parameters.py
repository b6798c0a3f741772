"""Fig. 6 and §4.3."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.tables import means_by
from csc_hdr.methods.classical.solver import SETTINGS
from csc_hdr.metrics.scores import score
from csc_hdr.reconstructors.csc import CSCHDRReconstructor
from studies.study import Rows, Study


def run(study: Study) -> tuple[Rows, Tensor]:
    paper = SETTINGS["paper"]
    settings = [(beta, paper.smoothness) for beta in (1.5e-7, 1.5e-6, paper.beta, 1.5e-4, 1.5e-3)]
    settings += [(paper.beta, smoothness) for smoothness in (0.5e-5, 3e-4, 3e-3)]
    rows, pictures = [], {}
    for index, (_, scene) in enumerate(study.scenes()):
        capture = CodedCamera()(scene)
        for beta, smoothness in settings:
            solver = CSCHDRReconstructor(
                method="paper", iterations=study.iterations, beta=beta, smoothness=smoothness
            )
            solution = solver.solve(capture)
            share = float(solution.maps.count_nonzero() / solution.maps.numel())
            rows.append(
                {
                    "β": beta,
                    "λ": smoothness,
                    **score(solution.radiance, scene),
                    "nonzero_share": share,
                }
            )
            if index == 0:
                pictures[f"β = {beta:g}, λ = {smoothness:g}"] = tone_map(
                    solution.radiance, like=scene
                )
    return means_by(rows, "β", "λ"), panels(pictures, 4, width=320)
