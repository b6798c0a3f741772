"""The trained model against interpolation, on the same captures from many cameras."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import DEFAULT_LEVELS, Mask
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from csc_hdr.studies.study import Rows, Study

_PRESETS = {"fast": "fast", "unrolled": "default"}


def _cameras() -> dict[str, CodedCamera]:
    return {kind: CodedCamera(kind) for kind in DEFAULT_LEVELS} | {
        "four-exposure, 8×8 blocks": CodedCamera(Mask(block=8)),
        "no PSF": CodedCamera(psf=None),
        "wide PSF": CodedCamera(psf=1.5),
        "noisy": CodedCamera(shot_noise=5e-4, read_noise=1e-3),
        "Bayer": CodedCamera(bayer="RGGB"),
        "Bayer dual ISO": CodedCamera(Mask("interleaved", block=2), bayer="RGGB"),
        "quad colours": CodedCamera(Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), bayer="quad-RGGB"),
        "metered for highlights": CodedCamera(metering="highlights"),
    }


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    for _, scene in study.scenes():
        for label, camera in _cameras().items():
            if not camera.bayer or scene.shape[1] == 3:
                scores = {
                    "interpolation": study.trial("interpolation", camera, scene)[1]["pu21_psnr"]
                }
                for column, preset in _PRESETS.items():
                    scores[column] = study.trial("unrolled", camera, scene, preset=preset)[1][
                        "pu21_psnr"
                    ]
                rows.append(
                    {
                        "camera": label,
                        **scores,
                        "gain": scores["unrolled"] - scores["interpolation"],
                    }
                )
    means = means_by(rows, "camera")
    return means, bar_chart(means, "camera", ["interpolation", *_PRESETS], "PU21-PSNR (dB)")
