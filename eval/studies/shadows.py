"""Sensors with no pedestal that code by time, whose shortest exposure is mostly noise or empty."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.timing import pan
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.tensors import percentile
from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.tables import means_by
from csc_hdr.methods.names import PRESETS
from csc_hdr.metrics.scores import psnr_mu, pu21_psnr
from studies.study import Rows, Study

_LEVELS = (1 / 16, 1 / 4, 1 / 4, 1)
_SENSOR: dict[str, Any] = {"response": "linear", "psf": None, "coded_by": "time"}
_SENSOR |= {"sensor_range": (0, 1)}
_DARK_MEDIAN = 3.4e-4  # of the shortest exposure, over full scale
_TRAVEL = 24.0  # pixels, during the longest exposure


def dark_and_moving(scene: Tensor) -> tuple[Capture, Tensor]:
    """Photograph a dark scene that an oval crosses. Each Bayer cell has one exposure time."""
    scene = (scene * (_DARK_MEDIAN / _LEVELS[0] / percentile(scene, 50))).clamp(0, 1 / _LEVELS[0])
    down, across = (torch.linspace(-2, 2, side) for side in scene.shape[2:])
    cover = (down[:, None].hypot(across) < 1).float().expand(1, 1, -1, -1)
    moving = pan(torch.cat([scene.flip(2, 3) * cover, cover], 1), _TRAVEL, _TRAVEL / 4, "start")
    frames = [scene * (1 - layer[:, 3:]) + layer[:, :3] for layer in moving]
    noise: dict[str, Any] = {"shot_noise": 2.4e-6, "read_noise": 4.2e-4}
    camera = CodedCamera(Mask("fixed", _LEVELS, 2), bayer="RGGB", bits=16, **noise, **_SENSOR)
    return camera.photograph(frames, torch.Generator().manual_seed(0)), camera.shortest_view(frames)


def truncated(scene: Tensor) -> tuple[Capture, Tensor]:
    """Photograph a still scene through 8 bits that truncate, which the calibration does not say."""
    scene = scene * (8 / percentile(scene, 99.9))
    sensor: dict[str, Any] = {"bayer": "quad-RGGB", "black_level": -0.5 / 255, **_SENSOR}
    camera = CodedCamera(Mask("fixed", _LEVELS), shot_noise=1.5e-4, read_noise=1e-3, **sensor)
    capture = camera(scene, generator=torch.Generator().manual_seed(0))
    return capture.with_(black=torch.zeros_like(capture.black)), scene


def _cases(scene: Tensor) -> Iterator[tuple[str, Capture, Tensor]]:
    yield "dark and moving", *dark_and_moving(scene)
    capture, truth = truncated(scene)
    yield "truncated and still", capture, truth
    yield "the same, as attenuation", capture.with_(coded_by="attenuation"), truth


def run(study: Study) -> tuple[Rows, Tensor]:
    models = {name: make_reconstructor("unrolled", preset=name, check=False) for name in PRESETS}
    rows, pictures = [], {}
    for _, scene in study.scenes():
        for case, capture, truth in _cases(scene.expand(1, 3, -1, -1)):
            pictures[f"{case}: truth"] = tone_map(truth)
            for preset, model in models.items():
                result = model(capture)
                scores = {score.__name__: score(result, truth) for score in (psnr_mu, pu21_psnr)}
                rows.append({"capture": case, "preset": preset, **scores})
                pictures[f"{case}: {preset}"] = tone_map(result, like=truth)
    return means_by(rows, "capture", "preset"), panels(pictures, columns=3)
