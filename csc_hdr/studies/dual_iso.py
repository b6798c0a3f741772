"""Simulated dual-ISO frames: the sensor as estimated from each, against the true one."""

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.dual_iso import Mosaic, estimate_dual_iso
from csc_hdr.camera.dual_iso import DualISO, is_high_iso
from csc_hdr.camera.mosaic import mosaic
from csc_hdr.display.figures import bar_chart
from csc_hdr.methods.names import make_reconstructor
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.studies.study import Rows, Study
from csc_hdr.tensors import percentile

_BLACK, _WHITE = 2048.0, 15000.0
_SENSOR = DualISO(1, 7.8, 9.0, (_WHITE, _WHITE), (0.35, 0.35 * 7.8), (6.0, 9.0), _BLACK)
_CAMERA_FROM_SRGB = torch.tensor([[0.35, 0.125, 0.025], [0.1, 0.8, 0.1], [0.035, 0.175, 0.49]])


def _shoot(scene: Tensor) -> np.ndarray:
    rng, high = np.random.default_rng(0), is_high_iso(np.arange(scene.shape[2]), 1)[:, None]
    light = mosaic(scene, "RGGB")[0, 0].clamp_max(10).numpy() * (_WHITE - _BLACK)
    signal = rng.poisson(light / _SENSOR.shot_noise[0]) * np.where(high, *_SENSOR.shot_noise[::-1])
    noise = rng.normal(size=signal.shape) * np.where(high, *_SENSOR.read_noise[::-1])
    counts = signal + noise + _BLACK + high * np.asarray(_SENSOR.black_offset)
    return counts.round().clip(0, _WHITE).astype(np.uint16)


def run(study: Study) -> tuple[Rows, Tensor]:
    """The frames have no masked border, so all is estimated from the picture."""
    trained, plain = (
        make_reconstructor(name, check=False) for name in ("unrolled", "interpolation")
    )
    rows = []
    for name, scene in study.scenes():
        truth = torch.einsum("dc,bchw->bdhw", _CAMERA_FROM_SRGB, scene.expand(1, 3, -1, -1))
        truth = truth / percentile(truth, 99.8)
        counts = _shoot(truth)
        frame = Mosaic(counts, np.full((2, 2), _BLACK), _WHITE, "RGGB", None)
        found = estimate_dual_iso(frame).sensor
        told, blind = (sensor.capture(counts, _WHITE, "RGGB") for sensor in (_SENSOR, found))
        rows.append(
            {
                "scene": name,
                "interpolation": pu21_psnr(plain(told), truth),
                "true_sensor": pu21_psnr(trained(told), truth),
                "estimated": pu21_psnr(trained(blind), truth),
                "ratio_error_(%)": 100 * (found.ratio / _SENSOR.ratio - 1),
                "shot_noise_over_true": found.shot_noise[0] / _SENSOR.shot_noise[0],
            }
        )
    return rows, bar_chart(
        rows, "scene", ["interpolation", "true_sensor", "estimated"], "PU21-PSNR (dB)"
    )
