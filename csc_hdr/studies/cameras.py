"""The trained model against interpolation, on the same captures from many cameras."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import DEFAULT_LEVELS, Mask
from csc_hdr.display.figures import new_figure, render
from csc_hdr.evaluation.tables import means_by
from csc_hdr.studies.study import Rows, Study


def _cameras() -> dict[str, CodedCamera]:
    return {kind: CodedCamera(kind) for kind in DEFAULT_LEVELS} | {
        "four-exposure, 8×8 blocks": CodedCamera(Mask(block=8)),
        "no PSF": CodedCamera(psf=None),
        "wide PSF": CodedCamera(psf=1.5),
        "noisy": CodedCamera(shot_noise=5e-4, read_noise=1e-3),
        "Bayer": CodedCamera(bayer="RGGB"),
        "Bayer dual ISO": CodedCamera(Mask("interleaved", block=2), bayer="RGGB"),
    }


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    for _, scene in study.scenes():
        for label, camera in _cameras().items():
            if not camera.bayer or scene.shape[1] == 3:
                plain, trained = (
                    study.trial(method, camera, scene)[1]["pu21_psnr"]
                    for method in ("interpolation", "unrolled")
                )
                rows.append(
                    {
                        "camera": label,
                        "interpolation": plain,
                        "unrolled": trained,
                        "gain": trained - plain,
                    }
                )
    means = means_by(rows, "camera")
    figure = new_figure(800, 480)
    axes = figure.add_subplot(xlabel="PU21-PSNR (dB)")
    for method in ("unrolled", "interpolation"):
        axes.barh([row["camera"] for row in means], [row[method] for row in means], label=method)
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
    return means, render(figure)
