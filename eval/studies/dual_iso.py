"""Simulated dual-ISO frames: the sensor as estimated from each, against the true one."""

import numpy as np
from torch import Tensor

from csc_hdr.calibration.sequences import Calibrator
from csc_hdr.display.figures import bar_chart
from csc_hdr.methods.catalogue import make_reconstructor
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw.frames import Mosaic
from csc_hdr.raw.sensors import RawSensor
from studies.dual_iso_sensor import BLACK, SENSOR, WHITE, as_seen, shoot
from studies.study import Rows, Study


def run(study: Study) -> tuple[Rows, Tensor]:
    """Calibrate frames that have no masked border, so that all is estimated from the picture."""
    trained, plain = (
        make_reconstructor(name, check=False) for name in ("unrolled", "interpolation")
    )
    fast = make_reconstructor("unrolled", preset="fast", check=False)
    rows = []
    for name, scene in study.scenes():
        truth = as_seen(scene)
        counts = shoot(truth)
        unknown, told = RawSensor(), SENSOR.capture(counts, WHITE, "RGGB")
        nominal = unknown.nominal(Mosaic(counts, np.full((2, 2), BLACK), WHITE, "RGGB"))
        blind, found = unknown.finished(Calibrator().calibrate(*nominal).capture)
        assert found is not None
        rows.append(
            {
                "scene": name,
                "interpolation": pu21_psnr(plain(told), truth),
                "true_sensor": pu21_psnr(trained(told), truth),
                "estimated": pu21_psnr(trained(blind), truth),
                "estimated,_fast": pu21_psnr(fast(blind), truth),
                "ratio_error_(%)": 100 * (found.ratio / SENSOR.ratio - 1),
                "shot_noise_over_true": found.shot_noise[0] / SENSOR.shot_noise[0],
            }
        )
    return rows, bar_chart(
        rows, "scene", ["interpolation", "true_sensor", "estimated"], "PU21-PSNR (dB)"
    )
