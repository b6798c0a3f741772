"""Simulated dual-ISO frames: the sensor as estimated from each, against the true one."""

import numpy as np
from torch import Tensor

from csc_hdr.calibration.dual_iso import Mosaic, estimate_dual_iso
from csc_hdr.display.figures import bar_chart
from csc_hdr.methods.names import make_reconstructor
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.studies.dual_iso_sensor import BLACK, SENSOR, WHITE, as_seen, shoot
from csc_hdr.studies.study import Rows, Study


def run(study: Study) -> tuple[Rows, Tensor]:
    """The frames have no masked border, so all is estimated from the picture."""
    trained, plain = (
        make_reconstructor(name, check=False) for name in ("unrolled", "interpolation")
    )
    rows = []
    for name, scene in study.scenes():
        truth = as_seen(scene)
        counts = shoot(truth)
        frame = Mosaic(counts, np.full((2, 2), BLACK), WHITE, "RGGB", None)
        found = estimate_dual_iso(frame).sensor
        told, blind = (sensor.capture(counts, WHITE, "RGGB") for sensor in (SENSOR, found))
        rows.append(
            {
                "scene": name,
                "interpolation": pu21_psnr(plain(told), truth),
                "true_sensor": pu21_psnr(trained(told), truth),
                "estimated": pu21_psnr(trained(blind), truth),
                "ratio_error_(%)": 100 * (found.ratio / SENSOR.ratio - 1),
                "shot_noise_over_true": found.shot_noise[0] / SENSOR.shot_noise[0],
            }
        )
    return rows, bar_chart(
        rows, "scene", ["interpolation", "true_sensor", "estimated"], "PU21-PSNR (dB)"
    )
