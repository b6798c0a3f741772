"""Colour at an SNR near 1, and the sensor's own grain."""

import pytest
import torch
import torch.nn.functional as F

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask

NOISE = 7e-4
SOLVERS = {
    "fast": lambda **options: CSCHDRReconstructor.pretrained(preset="fast", check=False, **options),
    "bank": lambda **options: CSCHDRReconstructor(check=False, **options),
}
each_solver = pytest.mark.parametrize("solver", SOLVERS)


def shoot(scene):
    sensor = {"psf": None, "response": "linear", "bits": 14, "black_level": 0.125}
    sensor |= {"sensor_range": (0, 1), "shot_noise": 2e-5, "read_noise": NOISE}
    camera = CodedCamera(Mask("interleaved", (1, 1 / 8), 2), bayer="RGGB", **sensor)
    return camera(scene, generator=torch.Generator().manual_seed(0))


@each_solver
def test_a_grey_wall_stays_grey_and_a_small_red_thing_red(solver):
    wall = torch.full((1, 3, 160, 160), NOISE)
    wall[..., 136:148, 136:148] *= torch.tensor([6, 1, 1]).view(3, 1, 1)
    result = SOLVERS[solver]()(shoot(wall)) / NOISE
    patches = F.avg_pool2d(result[..., :120, :120], 24)
    assert (patches - patches.mean(1, keepdim=True)).square().mean().sqrt() < 0.05
    assert float(patches.mean()) == pytest.approx(1, abs=0.05)
    red, green, blue = result[0, :, 138:146, 138:146].mean((1, 2))
    assert red > 2.5 * max(green, blue)


@each_solver
def test_tiles_leave_no_seam_in_the_dark(solver):
    capture = shoot(torch.full((1, 3, 128, 384), NOISE))
    whole, tiled = (SOLVERS[solver](memory_budget=budget)(capture) for budget in (1e9, 1e7))
    columns = (tiled - whole).mean(2) / NOISE
    assert not tiled.equal(whole) and columns.diff().abs().max() < 0.02


@each_solver
def test_grain_is_fine_even_and_as_strong_as_is_asked(solver):
    capture = shoot(torch.full((1, 3, 96, 96), 12 * NOISE))
    clean, half, full = (SOLVERS[solver](denoise=share)(capture) for share in (1, 0.5, 0))
    grain = (full - clean).mean(1)[0, 8:-8, 8:-8] / NOISE
    assert 0.6 < grain.std() < 1.5 and grain.mean().abs() < 0.1
    torch.testing.assert_close(half, (clean + full) / 2, rtol=1e-3, atol=1e-6)
    by_site = F.pixel_unshuffle(grain[None], 4).std((1, 2))
    assert by_site.max() < 1.35 * by_site.min()
    for axis in (0, 1):
        assert (grain * grain.roll(1, axis)).mean().abs() < 0.15 * grain.var()
    with pytest.raises(InputError, match="from 0 to 1"):
        SOLVERS[solver](denoise=2)
