import random
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.camera.masks import DEFAULT_LEVELS
from csc_hdr.camera.optics import as_psf, blur
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.layers.unshuffled import polyphase_kernel, shuffle, unshuffle
from csc_hdr.learning.random_cameras import random_optics
from csc_hdr.methods.selection import is_trained_psf
from csc_hdr.metrics.scores import pu21_psnr
from studies.cameras import HARD_PSFS

# The gains over interpolation that are reached, in dB. Another CPU may give a little less.
MARGIN = 0.2
MASK_GAINS = dict(zip(DEFAULT_LEVELS, (13.8, 7.4, 15.2, 15.4, 14.1, 14.8, 14.4), strict=True))
PSF_GAINS = dict(zip(HARD_PSFS, (4.2, 5.1, 5.0, 11.0), strict=True))


@pytest.fixture(scope="module")
def trained():
    return CSCHDRReconstructor.pretrained()


@pytest.mark.parametrize("taps", [(1, 1), (3, 3), (5, 7), (9, 9)])
def test_polyphase_blur_is_the_camera_s(taps):
    image, psf = torch.rand(1, 3, 24, 28), as_psf(torch.rand(3, *taps))
    kernel = polyphase_kernel(psf)
    ours = shuffle(F.conv2d(unshuffle(image), kernel, padding=kernel.shape[-1] // 2))
    torch.testing.assert_close(ours[..., 4:-4, 4:-4], blur(image, psf)[..., 4:-4, 4:-4])


def test_shipped_filters_obey_the_constraint(trained):
    banks = [bank for model in trained.solver.models.values() for bank in model.banks]
    assert max(bank.weight.norm(dim=1).max() for bank in banks) <= 1 + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("camera", "gain"),
    [
        *((CodedCamera(kind), gain) for kind, gain in MASK_GAINS.items()),
        (CodedCamera(Mask(block=8)), 10.6),
        (CodedCamera(psf=None), 3.4),
        (CodedCamera(psf=1.5), 4.4),
        (CodedCamera(response="linear", bits=12, shot_noise=5e-4, read_noise=1e-3), 10.4),
        (CodedCamera(bayer="GRBG"), 10.2),
        (CodedCamera(Mask("interleaved", block=2), bayer="RGGB"), 10.3),
    ],
)
def test_beats_interpolation_on_every_camera(trained, camera, gain):
    # Without the deepest shadows, which most of these cameras cannot record along with the sky.
    scene = demo_scene(160, 240).sqrt()
    capture = camera(scene)
    plain = pu21_psnr(Interpolation()(capture), scene)
    assert pu21_psnr(trained(capture), scene) > plain + gain - MARGIN


def test_a_wide_saturated_area_is_smooth_and_above_its_bound(trained):
    scene = torch.full((1, 3, 160, 160), 0.2)
    scene[..., 20:140, 20:140] = 5000
    inside = trained(CodedCamera(sensor_range=(0.001, 1))(scene))[..., 32:128, 32:128]
    assert inside.min() >= 64 * (1 - 1e-5)
    assert inside.log().diff().abs().mean() < 0.02


@pytest.mark.parametrize("bayer", [None, "RGGB"])
@pytest.mark.parametrize("preset", ["default", "fast"])
def test_a_lamp_is_even_and_a_black_hole_is_smooth(bayer, preset):
    position = torch.arange(128.0) - 64
    radius = position[:, None].hypot(position)
    camera = CodedCamera(sensor_range=(0.001, 1), bayer=bayer)
    reconstruct = CSCHDRReconstructor.pretrained(preset=preset, check=False)

    lamp = reconstruct(camera((0.2 + 400.0 * (radius < 45)).expand(1, 3, -1, -1)))[0]
    core, rim = (lamp[:, (radius >= a) & (radius < b)] for a, b in ((0, 15), (35, 44)))
    assert core.mean() > 0.9 * rim.mean() and (core.amax(0) / core.amin(0)).max() < 1.3

    hole = reconstruct(camera((1e-4 + 0.2 * (radius > 45)).expand(1, 3, -1, -1)))[0]
    inside = radius < 38
    assert hole[:, inside].max() < 1e-3 and hole.diff()[:, inside[:, 1:]].abs().max() < 1e-4


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_a_window_just_past_the_range_stays_near_its_light(preset):
    scene = torch.full((1, 3, 160, 160), 0.2)
    scene[..., 20:140, 20:140] = 77  # the darkest pixels clip at 64
    capture = CodedCamera(sensor_range=(0.001, 1))(scene)
    inside = CSCHDRReconstructor.pretrained(preset=preset)(capture)[..., 24:136, 24:136]
    assert inside.min() >= 64 * (1 - 1e-5) and inside.max() < 2 * 77


def shadow_bias(preset, side):
    """The largest relative error of a noisy shadow's mean, over its colours."""
    colour = torch.tensor([1e-3, 2.5e-3, 0.7e-3])
    sensor = {"response": "linear", "bits": 14, "black_level": 0.1, "read_noise": 1e-3}
    camera = CodedCamera(Mask("interleaved", block=2), bayer="RGGB", sensor_range=(0, 1), **sensor)
    capture = camera(colour.view(1, 3, 1, 1).expand(1, 3, side, side))
    result = CSCHDRReconstructor.pretrained(preset=preset, check=False)(capture)
    return (result.mean((0, 2, 3)) / colour - 1).abs().max()


@pytest.mark.parametrize(
    ("preset", "side", "error"), [("fast", 160, 0.04), ("default", 512, 0.02), ("fast", 512, 0.02)]
)
def test_noisy_shadows_keep_their_level_and_colour(preset, side, error):
    assert shadow_bias(preset, side) < error


def test_known_shortfall_a_small_noisy_shadow_is_over_4_percent_off():
    """Its few red samples are themselves 4.2% low."""
    assert 0.04 < shadow_bias("default", 160) < 0.055


def test_bfloat16_scores_as_float32_does(scene):
    capture = CodedCamera()(scene)
    low, full = (
        CSCHDRReconstructor.pretrained(precision=dtype)(capture)
        for dtype in (torch.bfloat16, torch.float32)
    )
    assert pu21_psnr(low, scene) == pytest.approx(pu21_psnr(full, scene), abs=0.1)


def test_solution_has_sparse_maps_and_residuals(trained, scene):
    solution = trained.solve(CodedCamera()(scene[..., :33, :47]))
    assert solution.maps.shape == (1, 48, 17, 24)
    assert (solution.maps == 0).any()
    assert solution.residuals.shape == (10, 2)
    assert torch.equal(solution.radiance, trained(CodedCamera()(scene[..., :33, :47])))


@pytest.mark.parametrize("preset", ["default", "fast"])
@pytest.mark.parametrize("psf", HARD_PSFS)
def test_a_psf_outside_the_trained_range_goes_to_log_admm(psf, preset, scene):
    capture = CodedCamera(psf=HARD_PSFS[psf])(scene)
    with pytest.warns(InputWarning, match="solved by log-admm"):
        result = CSCHDRReconstructor.pretrained(preset=preset, check=False)(capture)
    plain = pu21_psnr(Interpolation(check=False)(capture), scene)
    assert pu21_psnr(result, scene) > plain + PSF_GAINS[psf] - MARGIN


def test_the_psfs_of_training_are_in_the_trained_range():
    psfs = [random_optics(random.Random(seed), "colour").stated_psf for seed in range(200)]
    assert sum(is_trained_psf(as_psf(psf)) for psf in psfs) > 190
    assert all(is_trained_psf(as_psf(sigma)) for sigma in (0.3, 0.6, 1, 1.6))


def test_a_single_point_is_no_psf_whatever_its_array(scene):
    point = torch.nn.functional.pad(torch.ones(1, 1, 1, 1), (3, 3, 2, 2))
    model = CSCHDRReconstructor.pretrained(preset="fast")
    sharp = CodedCamera(psf=None, bayer="RGGB")(scene)
    for capture in (CodedCamera(psf=point, bayer="RGGB")(scene), replace(sharp, psf=point)):
        assert torch.equal(model(capture), model(sharp))
