"""The ways in which a real sensor differs from its stated calibration, drawn at random."""

import random

import torch
from torch import Tensor

from csc_hdr.camera.calibration import LEVELS, Calibration, mean_of
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.core.tensors import mirror_pad
from csc_hdr.learning.random_cameras import log_uniform


def photograph(
    camera: CodedCamera,
    light: tuple[Tensor, Tensor],
    hi: float,
    rng: random.Random,
    generator: torch.Generator,
    may_code_by_gain: bool,
) -> Capture:
    """Digitise what `expose` gave. The calibration is now and then off, as a real one's is."""
    exposure, mask = light
    if camera.cfa and rng.random() < 0.06:
        exposure = _with_crosstalk(exposure, mask, rng)
    exposure = exposure * _gain_error(camera, exposure, mask, rng, generator)
    offset, known_offset = _black_error(camera, exposure.shape[-2], rng, generator)
    sensor, noise = _with_mean_levels(camera), None
    if may_code_by_gain and sensor.black_level and rng.random() < 0.6:
        noise = sensor.shot_noise * mask, sensor.read_noise * mask ** rng.uniform(0.05, 0.6)
    if rng.random() < 0.06:  # stuck pixels, once found
        mask = mask * (torch.rand(mask.shape, generator=generator) > log_uniform(rng, 3e-4, 3e-3))
    least, most = camera.sensor_range or (1, camera.dynamic_range)
    sensor_range = torch.tensor([[hi * least / most, hi]])
    capture = camera.digitise(exposure + hi * offset, mask, sensor_range, generator, noise=noise)
    error = rng.uniform(0.8, 1.2) if rng.random() < 0.5 else 1
    if not sensor.black_level and known_offset is not None and rng.random() < 0.3:
        error = rng.choice([0, log_uniform(rng, 0.5, 2)])  # such noise is hard to estimate
    return capture.with_(
        black=capture.black + (known_offset or 0),
        shot_noise=capture.shot_noise * error**2,
        read_noise=capture.read_noise * error,
    )


def _with_mean_levels(camera: CodedCamera) -> Calibration:
    return camera.calibration.with_(**{name: mean_of(getattr(camera, name)) for name in LEVELS})


def _with_crosstalk(exposure: Tensor, mask: Tensor, rng: random.Random) -> Tensor:
    """Leak light more along one axis than the other. An even leak is only a paler colour."""
    light = mirror_pad(exposure / mask.clamp_min(1e-6), 1, 1, 1, 1)
    across = light[..., 1:-1, :-2] + light[..., 1:-1, 2:]
    down = light[..., :-2, 1:-1] + light[..., 2:, 1:-1]
    leak = rng.uniform(-0.006, 0.006) * (across - down) * mask
    return exposure + leak.clamp(-0.1 * exposure, 0.1 * exposure)


def _gain_error(
    camera: CodedCamera,
    exposure: Tensor,
    mask: Tensor,
    rng: random.Random,
    generator: torch.Generator,
) -> Tensor:
    gain = torch.ones_like(mask)
    if rng.random() < (0.08 if camera.cfa else 0.14):  # each pixel's own
        shape = mask.shape if rng.random() < 0.7 else exposure.shape
        gain = 1 + rng.uniform(0.01, 0.035) * torch.randn(shape, generator=generator)
    if rng.random() < 0.1:  # the ratios between the levels
        gain = gain * mask.clamp_min(1e-3) ** rng.gauss(0, rng.choice([0.004, 0.012]))
    if camera.cfa and rng.random() < 0.08:  # the greens of red rows against those of blue rows
        rows = torch.arange(exposure.shape[-2])[:, None] // max(1, camera.cfa.period // 2)
        green = camera.cfa.sites(exposure)[:, 1:2]
        gain = gain * (1 + rng.uniform(-0.02, 0.02) * green * (1 - 2 * (rows % 2)))
    return gain


def _black_error(
    camera: CodedCamera, height: int, rng: random.Random, generator: torch.Generator
) -> tuple[Tensor, float | None]:
    """Draw each row's offset over full scale; and, for raw values, the part that is stated."""
    sensor, offset = _with_mean_levels(camera), torch.zeros(height, 1)
    if sensor.read_noise and rng.random() < 0.25:  # banding
        rows = torch.randn(height, 1, generator=generator)
        offset = sensor.read_noise * rng.uniform(0.05, 0.3) * rows
    if camera.response.kind != "linear" or not sensor.read_noise:
        return offset, None
    half_code = 0.5 / (2**sensor.bits - 1)
    if rng.random() < 0.08:
        offset = offset + rng.gauss(0, 0.15) * max(float(sensor.read_noise), 2 * half_code)
    if not sensor.black_level and rng.random() < 0.5:  # a converter that truncates
        return offset - half_code, -half_code * (rng.random() < 0.5)
    return offset, 0.0
