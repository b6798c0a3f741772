import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as photographs

from csc_hdr import (
    Capture,
    CodedCamera,
    CSCHDRReconstructor,
    InputError,
    InputWarning,
    Mask,
    Response,
    self_calibrate,
)
from csc_hdr.baselines import Interpolation
from csc_hdr.calibration import Calibration
from csc_hdr.camera.interop import TENSORS
from csc_hdr.camera.masks import DEFAULT_LEVELS
from csc_hdr.core.tensors import repeat_to
from csc_hdr.io import read_calibration, read_image, write_calibration
from csc_hdr.metrics.scores import pu21_psnr
from studies.study import _most_contrast

NOISE = {"shot_noise": 2e-4, "read_noise": 5e-4}
ROW_PAIRS = Mask("interleaved", block=2)


@pytest.fixture(scope="module")
def photo():
    """A real photograph, sharp and textured all over, under light that falls by six stops."""
    pixels = torch.from_numpy(photographs.coffee()).permute(2, 0, 1)[None] / 255
    linear = torch.nn.functional.avg_pool2d(Response("srgb").decode(pixels), 2) + 0.004
    return linear * 2 ** torch.linspace(-6, 0, linear.shape[-1])


def stated(capture, **camera):
    """The same codes, under another calibration."""
    camera = CodedCamera(**{"bits": capture.bits, "bayer": capture.bayer} | camera)
    return Capture(capture.image, camera.calibration, sensor_range=capture.sensor_range)


def assert_unchanged(capture):
    with warnings.catch_warnings(action="error"):
        result = self_calibrate(capture)
        Interpolation()(capture)
    assert result.response == capture.response
    for name in TENSORS:
        assert torch.equal(getattr(result, name), getattr(capture, name)), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "camera",
    [
        *({"mask": kind} for kind in DEFAULT_LEVELS),
        {"mask": Mask(block=8)},
        {"psf": 1.5},
        {"response": "srgb", "black_level": 0.02, "white_level": 0.9, **NOISE},
        {"mask": ROW_PAIRS, "bayer": "RGGB", "response": "linear", "bits": 12, "psf": None},
        {"mask": "fixed", "bayer": "quad-GRBG", "metering": "highlights"},
    ],
    ids=str,
)
def test_a_right_calibration_stays(photo, camera):
    assert_unchanged(CodedCamera(**camera)(photo))


@pytest.mark.slow
@pytest.mark.parametrize("camera", [{}, {"mask": ROW_PAIRS, "bayer": "RGGB", **NOISE}], ids=str)
@pytest.mark.parametrize("kind", ["flat", "black", "dark", "blown", "tiny", "one pixel", "random"])
def test_a_right_calibration_stays_where_little_shows(photo, kind, camera):
    scene = {
        "flat": torch.full((1, 3, 96, 96), 0.37),
        "black": torch.zeros(1, 3, 96, 96),
        "dark": photo / 60,
        "blown": photo * 3000,
        "tiny": photo[..., 80:94, 200:219],
        "one pixel": photo[..., :1, :1],
        "random": torch.rand(1, 3, 96, 96),
    }[kind]
    assert_unchanged(CodedCamera(sensor_range=(0.001, 1), **camera)(scene))


@pytest.mark.slow
@pytest.mark.parametrize("bayer", [None, "GBRG", "quad-RGGB"])
def test_levels_and_black_are_found(photo, bayer):
    levels = (1.12 / 64, 0.93 / 8, 0.52, 1)
    true = CodedCamera(Mask(levels=levels), black_level=0.03, bayer=bayer, bits=10)(photo)
    found = self_calibrate(stated(true))
    torch.testing.assert_close(found.mask, true.mask, rtol=0.012, atol=0)
    assert found.black.item() == pytest.approx(0.03, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [np.full((3, 3), 0.05 / 9) + np.diag([0, 0.95, 0]), [[0, 0.02, 0], [0.06, 0.92, 0], [0, 0, 0]]],
    ids=["even", "lopsided"],
)
@pytest.mark.parametrize("kind", ["four-exposure", "uniform"])
def test_a_blurred_mask_is_found(photo, kind, kernel):
    blurred = ndimage.convolve(Mask(kind).render(*photo.shape[2:]), kernel, mode="reflect")
    true = CodedCamera(blurred)(photo)
    assert (self_calibrate(stated(true, mask=kind)).mask / true.mask - 1).std() < 0.006


def test_a_bell_of_clipped_readings_sets_white(photo):
    true = CodedCamera(response="linear", bits=12, sensor_range=(0, 0.03), **NOISE)(photo)
    bell = ((0.7 + 0.004 * torch.randn(true.shape)) * 4095).round() / 4095
    found = self_calibrate(replace(true, image=true.image.minimum(bell)))
    assert 0.7 - 6 * 0.004 < found.white.item() < 0.7 - 3 * 0.004
    assert torch.equal(found.mask, true.mask)


@pytest.mark.slow
@pytest.mark.parametrize("camera", [{}, {"mask": ROW_PAIRS, "bayer": "RGGB", "psf": None}], ids=str)
def test_noise_is_found_and_texture_is_not_taken_for_it(photo, camera):
    camera |= {"black_level": 0.01}
    found = self_calibrate(stated(CodedCamera(**camera, **NOISE)(photo), **camera))
    assert found.shot_noise.item() == pytest.approx(NOISE["shot_noise"], rel=0.35)
    assert found.read_noise.item() == pytest.approx(NOISE["read_noise"], rel=0.5)
    gravel = torch.from_numpy(photographs.gravel()[::2, ::2] / 255).float().expand(1, 3, -1, -1)
    clean = CodedCamera(**camera, bits=12)(gravel**2.2)
    assert self_calibrate(clean).shot_noise.item() == 0


@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_stuck_samples_go_and_stars_stay(bayer):
    sky = torch.full((1, 3, 128, 160), 0.02) * torch.linspace(1, 3, 160)
    sky[..., 8::16, 8::16] = 10 ** (3 * torch.rand(8, 10) - 1)
    true = CodedCamera(sensor_range=(0.0002, 0.2), bayer=bayer, shot_noise=2e-5)(sky)
    image = true.image.clone()
    # Between the stars, and on no lattice, as focus pixels would be.
    places = torch.cartesian_prod(torch.arange(16, 120, 16), torch.arange(16, 152, 16))
    hot, dead = (part.T for part in (places + torch.randint(-3, 4, places.shape)).chunk(2))
    image[0, 0, hot[0], hot[1]], image[0, -1, dead[0], dead[1]] = 1, 0
    missing = self_calibrate(replace(true, image=image)).mask == 0
    assert not (missing & (image == true.image)).any()
    assert missing[(image - true.image).abs() > 0.2].float().mean() > 0.9


@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_a_psf_that_is_too_wide_is_narrowed(photo, bayer):
    sharp = stated(CodedCamera(psf=None, bayer=bayer)(photo))
    assert self_calibrate(sharp).psf.max() > 0.8 > sharp.psf.max()


@pytest.mark.slow
@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_a_sharp_lens_that_is_not_stated_is_no_worse_than_interpolation(photo, bayer):
    sharp = stated(CodedCamera(psf=None, bayer=bayer)(photo))
    ours = CSCHDRReconstructor.pretrained(check=False)(self_calibrate(sharp))
    assert pu21_psnr(ours, photo) > pu21_psnr(Interpolation(check=False)(sharp), photo)


@pytest.mark.slow
@pytest.mark.parametrize("bayer", [None, "RGGB"])
@pytest.mark.parametrize("spread", [0.01, 0.03, 0.05])
def test_pixels_of_uneven_gain_do_not_pass_for_a_sharp_lens(photo, scene, spread, bayer):
    for picture in (photo, scene):
        mask = Mask().render(*picture.shape[2:])
        true = CodedCamera(mask * (1 + spread * torch.randn(mask.shape)), bayer=bayer)(picture)
        assert torch.equal(self_calibrate(replace(true, mask=mask[None, None])).psf, true.psf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["photo_mpi_atrium_3", "potsdamer_platz_1k"])
def test_srgb_is_not_taken_for_other_levels(data, name):
    true = CodedCamera(response="srgb")(_most_contrast(read_image(data / f"val/{name}.hdr"), 320))
    found = self_calibrate(stated(true))
    assert found.response == true.response and torch.equal(found.psf, true.psf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["thatch_chapel_1k", "sunny_vondelpark_1k"])
def test_a_shifted_mosaic_is_named_in_a_scene_of_one_hue(data, name):
    sensor = {"response": "linear", "bits": 12, "psf": None, "metering": "highlights"}
    camera = CodedCamera(Mask("interleaved", block=2), bayer="RGGB", **sensor)
    true = camera(_most_contrast(read_image(data / f"val/{name}.hdr"), 192))
    with pytest.warns(InputWarning, match="the mosaic is wrong.*RGGB"):
        self_calibrate(replace(true, bayer="GRBG"))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.6, 0.8, 1.2])
def test_edges_do_not_narrow_a_mosaic_s_right_psf(photo, scene, sigma):
    for picture in (photo, scene):
        capture = CodedCamera(psf=sigma, bayer="RGGB")(picture)
        assert torch.equal(self_calibrate(capture).psf, capture.psf)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["srgb", "linear", "gamma:1.8"])
def test_a_named_response_is_found(photo, name):
    true = CodedCamera(response=name, bits=10)(photo)
    found = self_calibrate(stated(true))
    assert found.response == true.response and torch.equal(found.mask, true.mask)


def test_a_response_that_no_name_fits_is_warned_of(photo):
    light = np.linspace(0, 1, 300) ** 2
    film = Response.from_table(light**0.7 / (light**0.7 + 0.5), light)
    with pytest.warns(InputWarning, match="the response, .* contradicts .* no named one fits"):
        self_calibrate(stated(CodedCamera(response=film)(photo)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("part", "camera", "field"),
    [
        ("psf", {"psf": None}, "psf"),
        ("noise", NOISE, "shot_noise"),
        ("black_level", {"black_level": 0.01}, "black"),
        ("white_level", {"white_level": 0.7}, "white"),
        ("response", {"response": "srgb"}, "response"),
    ],
)
def test_what_is_kept_stays_with_a_warning(photo, part, camera, field):
    wrong = stated(CodedCamera(**camera)(photo))
    with pytest.warns(InputWarning) as caught:
        found = self_calibrate(wrong, keep=[part])
    assert f"stated {part.replace('_', ' ')} is kept" in str(caught[0].message).lower()
    kept, own = getattr(found, field), getattr(wrong, field)
    assert kept == own if part == "response" else kept.equal(own)
    with pytest.warns(InputWarning, match="does not explain this capture"):
        Interpolation()(wrong)


def test_an_unrelated_mask_is_left_alone_with_a_warning(photo):
    wrong = stated(CodedCamera(Mask(seed=3))(photo))
    with pytest.warns(InputWarning, match="mask does not explain"):
        assert torch.equal(self_calibrate(wrong).mask, wrong.mask)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "bayer"),
    [
        ([[1], [0.2]], None),
        ([[0.3], [1], [0.1]], None),
        ([[0.12], [1], [1], [0.12]], "RGGB"),
        ([[1, 1, 0.25, 0.25]], "BGGR"),
        ([[1, 0.1], [0.02, 0.4]], None),
        ([[1, 0.25], [0.25, 0.06]], "quad-RGGB"),
        (np.kron([[0.3, 1], [0.1, 0.03]], np.ones((2, 2))).tolist(), "RGGB"),
    ],
)
def test_a_periodic_mask_is_found(photo, cell, bayer):
    camera = {"response": "linear", "bits": 12, "bayer": bayer}
    mask = repeat_to(torch.tensor(cell), *photo.shape[2:])
    true = CodedCamera(mask, black_level=0.03, sensor_range=(0, 0.2), **camera, **NOISE)(photo)
    found = self_calibrate(stated(true, **camera), find_mask=True)
    torch.testing.assert_close(found.mask, true.mask, rtol=0.03, atol=0)


@pytest.mark.parametrize("mask", [Mask(seed=3), Mask("interleaved", (1,))])
def test_no_periodic_mask_is_said(photo, mask):
    with pytest.raises(InputError, match="no periodic mask"):
        self_calibrate(CodedCamera(mask)(photo), find_mask=True)


def test_a_batch_gets_one_calibration_which_a_file_keeps(photo):
    true = CodedCamera(black_level=0.02, white_level=0.8, psf=None, sensor_range=(1e-4, 0.1))
    found = self_calibrate(stated(true(torch.cat([photo, photo.flip(3) * 3]))))
    assert found.black.numel() == 1 and found.black.item() == pytest.approx(0.02, abs=2e-4)
    write_calibration("a.npz", Calibration.of(found))
    again = read_calibration("a.npz").camera().interpret(found.image)
    torch.testing.assert_close(Interpolation()(again), Interpolation()(found))


def test_bad_arguments_are_named(photo):
    with pytest.raises(InputError, match="cannot keep 'lens'"):
        self_calibrate(CodedCamera()(photo), keep=["lens"])
    with pytest.raises(InputError, match="expected a Capture"):
        self_calibrate(photo)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "layout"), [("01", 0), ("02", 0), ("02", 1)])
def test_real_brackets_come_out_as_with_their_true_calibration(cli, data, name, layout):
    from PIL import Image

    from csc_hdr import CSCHDRReconstructor
    from studies.real_sensors import Bracket

    whole = Bracket.read(data / "real/brackets" / name)
    bracket = replace(whole, frames=whole.frames[:, 300:812, 600:1368])
    layout = list(bracket.layouts())[layout][1]
    true = bracket.capture(layout, true=True)
    Image.fromarray((true.image[0, 0] * 255).round().byte().numpy()).save("shot.png")
    flags = "--mask auto --bayer RGGB --response linear --sensor-range 0 1 --psf none --preset fast"
    assert cli("reconstruct", "shot.png", *flags.split(), "-o", "out.exr")[::2] == (0, [])
    best = bracket.score(CSCHDRReconstructor.pretrained(preset="fast", check=False)(true), layout)
    assert bracket.score(read_image("out.exr"), layout) > max(best - 0.5, 32)


@pytest.mark.slow
def test_a_real_polarisation_sensor_shows_its_pattern(data):
    from csc_hdr.io import read_capture

    sensor = {"response": "linear", "psf": None, "sensor_range": (0, 1), "bayer": None}
    whole = read_capture(data / "real/polarizer_IMX250MZR.png", **sensor)
    capture = whole.crop(slice(960, 1220), slice(870, 1130))
    found = self_calibrate(capture, find_mask=True, keep=["response"])
    result = Interpolation(check=False)(found)
    before, after = (
        torch.nn.functional.pixel_unshuffle(x, 2).mean((0, 2, 3)) for x in (capture.image, result)
    )
    assert before.max() / before.min() > 2 and after.max() / after.min() < 1.05
