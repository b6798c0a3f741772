"""Which mask and which exposure to choose, for a sensor with a mosaic and noise."""

from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.metering import METERINGS
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from studies.study import Rows, Study

# A 12-bit sensor with a full well of 10,000 electrons and a read noise of three.
_SENSOR: dict = {
    "response": "linear",
    "bits": 12,
    "dynamic_range": 1e5,
    "black_level": 0.03,
    "shot_noise": 1e-4,
    "read_noise": 3e-4,
}
_DESIGNS = {
    "Bayer, no mask": (Mask("interleaved", (1,)), "RGGB"),
    "Bayer, row pairs of 1, 1/4": (Mask("interleaved", (1, 1 / 4), 2), "RGGB"),
    "Bayer, row pairs of 1, 1/16": (Mask("interleaved", (1, 1 / 16), 2), "RGGB"),
    "Bayer, cells of 1, 1/16, 1/16, 1": (Mask("fixed", (1, 1 / 16, 1 / 16, 1), 2), "RGGB"),
    "Bayer, cells of 1, 1/16, 1/64, 1/4": (Mask("fixed", (1, 1 / 16, 1 / 64, 1 / 4), 2), "RGGB"),
    "Bayer, random four-exposure": (Mask(), "RGGB"),
    "quad, 1, 1/4, 1/4, 1/16": (Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "quad-RGGB"),
    "quad, 1, 1/8, 1/8, 1": (Mask("fixed", (1, 1 / 8, 1 / 8, 1)), "quad-RGGB"),
    "no mosaic, 2×2 of 1, 1/16, 1/64, 1/4": (Mask("fixed", (1, 1 / 16, 1 / 64, 1 / 4)), None),
    "no mosaic, 2×2 of 1, 1/8, 1/8, 1": (Mask("fixed", (1, 1 / 8, 1 / 8, 1)), None),
    "no mosaic, random four-exposure": (Mask(), None),
}


def run(study: Study) -> tuple[Rows, Tensor]:
    rows = []
    for _, scene in study.scenes():
        for label, (mask, bayer) in _DESIGNS.items():
            cameras = {m: CodedCamera(mask, bayer=bayer, metering=m, **_SENSOR) for m in METERINGS}
            colour = scene.expand(1, 3, -1, -1)
            scores = {
                m: study.trial("unrolled", c, colour)[1]["pu21_psnr"] for m, c in cameras.items()
            }
            rows.append({"design": label, **scores})
    means = means_by(rows, "design")
    return means, bar_chart(means, "design", METERINGS, "PU21-PSNR (dB)")
