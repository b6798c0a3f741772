"""What belongs to the scene is left alone, and what belongs to the camera is found."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as photographs

from csc_hdr import CodedCamera, InputError, InputWarning, Mask, Response, self_calibrate
from csc_hdr.baselines import Interpolation
from csc_hdr.calibration.evidence.held_out import clearly_lower
from csc_hdr.camera.timing import pan
from csc_hdr.evaluation.demo_scene import demo_scene
from studies.drawn_subjects import draw
from studies.subjects import captures_of, is_unchanged

ROW_PAIRS, QUAD = Mask("interleaved", block=2), Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16))
RAW = {"response": "linear", "bits": 10, "psf": None, "sensor_range": (0, 1), "bayer": "RGGB"}
LEVELS = {"black_level": 1 / 16, "shot_noise": 1.5e-4, "read_noise": 1e-3}


@pytest.fixture(scope="module")
def photo():
    pixels = torch.from_numpy(photographs.astronaut()).permute(2, 0, 1)[None] / 255
    return torch.nn.functional.avg_pool2d(Response("srgb").decode(pixels), 2)[..., :192, :] + 0.02


def quietly(capture, **options):
    with warnings.catch_warnings(action="error"):
        return self_calibrate(capture, **options)


def test_a_region_cannot_outvote_the_rest():
    block, stated = np.arange(32), np.random.default_rng(0).uniform(0.5, 2, 32)
    assert clearly_lower(0.85 * stated, stated)
    assert not clearly_lower(np.where(block < 8, 0.1, 1) * stated, stated)
    assert not clearly_lower(np.where(block < 24, 0.1, 10) * stated, stated)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subject", "camera"),
    [
        ("stars", "row pairs, blurred, noisy"),
        ("stars", "Quad Bayer, clean"),
        ("a dense star field", "row pairs, noisy"),
        ("a Siemens star", "default, noisy"),
        ("a chequerboard", "default, clean"),
        ("graph paper", "row pairs, noisy"),
        ("blinds at the mask's period", "row pairs, clean"),
        ("a screen's grid", "rows, clean"),
        ("a fine grating", "default, clean"),
        ("woven fabric", "Quad Bayer, noisy"),
        ("a striped shirt", "row pairs, clean"),
        ("wood", "row pairs, noisy"),
        ("darkness", "Quad Bayer, clean"),
    ],
)
def test_a_right_calibration_stays_on(subject, camera):
    capture = dict(captures_of(draw(subject, 192, 256, 7)))[camera]
    assert is_unchanged(quietly(capture), capture)
    with warnings.catch_warnings(action="error"):
        Interpolation()(capture)


def test_lines_on_one_exposure_do_not_move_a_right_black_level():
    """The regression asks for other levels and another black. Neither predicts better."""
    capture = dict(captures_of(draw("graph paper", 192, 256, 9)))["Quad Bayer, noisy"]
    assert is_unchanged(quietly(capture), capture)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("subject", "seed", "camera"),
    [
        ("pale text on a screen", 4, "row pairs, clean"),
        ("a Siemens star", 7, "row pairs, noisy"),
        ("blinds at the mask's period", 11, "row pairs, blurred, noisy"),
    ],
)
def test_texture_that_some_curve_would_fit_leaves_the_response_alone(subject, seed, camera):
    capture = dict(captures_of(draw(subject, 192, 256, seed)))[camera]
    assert is_unchanged(quietly(capture), capture)


@pytest.mark.slow
@pytest.mark.parametrize("camera", ["row pairs, clean", "Quad Bayer, clean"])
def test_lines_in_step_with_the_mosaic_do_not_pass_for_a_shifted_one(camera):
    capture = dict(captures_of(draw("graph paper", 192, 256, 7)))[camera]
    assert quietly(capture).bayer == capture.bayer


@pytest.mark.slow
@pytest.mark.parametrize("find_mask", [False, True])
def test_black_is_found_in_a_dim_room(photo, find_mask):
    image = CodedCamera(ROW_PAIRS, **RAW, **LEVELS)(photo / 10).image
    found = quietly(CodedCamera(ROW_PAIRS, **RAW).interpret(image), find_mask=find_mask)
    assert 1023 * found.black.item() == pytest.approx(1023 / 16, abs=0.15)
    assert found.mask.min() == pytest.approx(1 / 8, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("dimmed", [100, 400])
def test_a_mask_is_found_where_the_black_level_dwarfs_the_light(photo, dimmed):
    scene = photo / dimmed
    scene[..., 20:50, 30:70] *= dimmed
    camera, levels = RAW | {"bits": 12}, LEVELS | {"read_noise": 5e-4}
    image = CodedCamera(ROW_PAIRS, **camera, **levels)(scene).image
    found = quietly(CodedCamera(**camera).interpret(image), find_mask=True)
    assert 4095 * found.black.item() == pytest.approx(4095 / 16, abs=0.3)
    torch.testing.assert_close(found.mask[0, 0], ROW_PAIRS.render(192, 256), rtol=0.1, atol=0)
    unmasked = CodedCamera(torch.ones(192, 256), **camera, **levels)(scene).image
    with pytest.raises(InputError, match="give its `mask=`"):
        self_calibrate(CodedCamera(**camera).interpret(unmasked), find_mask=True)


@pytest.mark.parametrize("radius", [1.5, 2.3], ids=["box", "disc"])
def test_lines_that_show_the_rim_of_a_right_psf_do_not_narrow_it(radius):
    psf = torch.from_numpy(np.hypot(*np.mgrid[-2:3, -2:3]) <= radius).float()
    capture = CodedCamera(psf=psf)(demo_scene(96, 144))
    assert is_unchanged(quietly(capture), capture)


def test_fog_that_clips_says_what_it_cannot_give():
    image = CodedCamera(ROW_PAIRS, **RAW, **LEVELS)(3 * draw("fog", 96, 128, 0)).image
    nominal = CodedCamera(ROW_PAIRS, **RAW).interpret(image)
    with pytest.raises(InputError, match="give `black_level`"):
        self_calibrate(nominal)
    with pytest.raises(InputError, match="cannot give the mask's levels; give `mask`"):
        self_calibrate(nominal, find_mask=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "bayer", "shift", "degrees", "scale", "find_mask"),
    [
        (ROW_PAIRS, "RGGB", (0.3, 0), 0, 1, False),
        (ROW_PAIRS, "RGGB", (-1, 0), 0, 1, False),
        (ROW_PAIRS, "RGGB", (0, 0), 0.1, 1, False),
        (ROW_PAIRS, "RGGB", (0.2, 0), -0.3, 1, True),
        (Mask("fixed", block=2), None, (0.4, -0.2), 0, 1, True),
        (Mask(), None, (2.6, -3.2), 0, 1, False),
        (Mask("gaussian", block=4), "RGGB", (-1.3, 0.5), 0.2, 1.003, False),
    ],
)
def test_a_mask_that_sits_wrong_is_found(photo, mask, bayer, shift, degrees, scale, find_mask):
    angle, middle = np.radians(degrees), (np.array(photo.shape[2:]) - 1) / 2
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) / scale
    offset = middle - matrix @ middle - shift
    placed = ndimage.affine_transform(
        mask.render(192, 256), matrix, offset, order=1, mode="grid-wrap"
    )
    camera = RAW | LEVELS | {"bayer": bayer, "bits": 12}
    true = CodedCamera(placed, **camera)(photo)
    found = quietly(CodedCamera(mask, **camera).interpret(true.image), find_mask=find_mask)
    error = (found.mask / true.mask)[..., 5:-5, 5:-5]
    assert (error / error.median() - 1).square().mean().sqrt() < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("find_mask", [False, True])
@pytest.mark.parametrize(("mask", "kind"), [(ROW_PAIRS, ""), (QUAD, "quad-")])
def test_green_on_the_wrong_diagonal_is_said(photo, mask, kind, find_mask):
    capture = CodedCamera(mask, **RAW | LEVELS | {"bayer": f"{kind}GBRG"})(photo)
    wrong, said = replace(capture, bayer=f"{kind}RGGB"), f"{kind}GRBG or {kind}GBRG"
    with pytest.warns(InputWarning, match=said):
        assert self_calibrate(wrong, find_mask=find_mask).bayer == wrong.bayer
    with pytest.warns(InputWarning, match=said):
        Interpolation()(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(192, 1), (1, 256)], ids=["rows", "columns"])
def test_banding_is_taken_out_of_a_dim_picture(photo, shape):
    clean = CodedCamera(ROW_PAIRS, **RAW | LEVELS | {"bits": 14})(photo / 40)
    banded = replace(
        clean, image=((clean.image + 8e-4 * torch.randn(shape)) * 16383).round() / 16383
    )
    before, after = (
        ((c.image - clean.image) / clean.mask).std() for c in (banded, quietly(banded))
    )
    assert after < 0.4 * before
    assert torch.equal(quietly(banded, keep=["banding"]).image, banded.image)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0.6, 1.4])
def test_focus_pixels_are_found_where_they_are(photo, gain):
    rows, columns = np.indices((192, 256))
    lattice = torch.from_numpy((rows % 6 == 1) & ((columns + rows // 6 * 4) % 8 == 2) & (rows > 40))
    camera = RAW | LEVELS | {"bits": 12}
    image = CodedCamera(ROW_PAIRS.render(192, 256) * gain**lattice, **camera)(photo / 2).image
    missing = quietly(CodedCamera(ROW_PAIRS, **camera).interpret(image)).mask[0, 0] == 0
    assert missing[lattice].float().mean() > 0.98 and not missing[:12].any()
    assert (missing & ~lattice)[40:].sum() < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "bayer", "align"),
    [
        (QUAD, "quad-RGGB", "start"),
        (ROW_PAIRS, "RGGB", "end"),
        (Mask("interleaved"), None, "centre"),
    ],
)
def test_motion_is_noticed_and_spoils_no_estimate(photo, mask, bayer, align):
    camera = RAW | {"bayer": bayer}
    true = CodedCamera(mask, coded_by="time", align=align, **camera, **LEVELS)
    moving = true.photograph(pan(photo, 9, -5, align))
    with pytest.warns(InputWarning, match="taken as coded by time"):
        found = self_calibrate(CodedCamera(**camera).interpret(moving.image), find_mask=True)
    assert found.coded_by == "time" and found.black.item() == pytest.approx(1 / 16, abs=5e-4)
    torch.testing.assert_close(found.mask, moving.mask, rtol=0.02, atol=0)
    assert found.shot_noise.item() == pytest.approx(LEVELS["shot_noise"], rel=0.5)
    with pytest.warns(InputWarning, match='coded_by="time"'):
        Interpolation()(replace(moving, coded_by="attenuation"))
    assert quietly(replace(true(photo), coded_by="attenuation")).coded_by == "attenuation"


def test_a_lamp_that_flickers_is_noticed(photo):
    stack = (photo / 6)[:, None].repeat(1, 16, 1, 1, 1)
    stack[..., 70:110, 140:180] = torch.linspace(0.5, 1.1, 16).view(16, 1, 1, 1)
    capture = CodedCamera(QUAD, coded_by="time", **RAW | LEVELS | {"bayer": "quad-RGGB"})(stack)
    with pytest.warns(InputWarning, match="flickering light"):
        assert self_calibrate(replace(capture, coded_by="attenuation")).coded_by == "time"
