"""Simulated dual-ISO frames: the sensor as estimated from each, against the true one."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.colour_array import named
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.figures import bar_chart
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw.raw_files import read_raw
from studies.dual_iso_sensor import SENSOR, WHITE, as_seen, shoot, write_dng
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
        codes = torch.from_numpy(counts.astype(np.int32))[None, None]
        told = Capture.of_codes(codes, SENSOR.calibration(WHITE, named("RGGB")))
        with TemporaryDirectory() as folder:
            write_dng(path := Path(folder, "shot.dng"), counts)
            shot = read_raw(path)
        blind, found = shot.capture, shot.sensor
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
