"""The command on small files with known faults, which another simulator made."""

import shlex

import pytest
import tifffile
import torch

from csc_hdr import CodedCamera
from csc_hdr.io import read_image
from csc_hdr.io.camera_texts import parse_psf
from csc_hdr.metrics.scores import pu21_psnr

SENSOR = "--response linear --sensor-range 0 1 --bits 10"
QUAD = f"--bayer quad-RGGB --mask 2x2:1,1/4,1/4,1/16 {SENSOR} --psf none"
BLURRED_ROWS = f"--bayer RGGB --mask dual-iso:1,1/8 {SENSOR}"
ROWS = f"{BLURRED_ROWS} --psf none"
AUTO = "--mask auto --bayer RGGB --response linear"
TRUE_LEVELS = f"--black-level {64 / 1023} --noise 1.5e-4 1e-3 --no-self-calibration"
CAMERA_COLOURS = "--color-space camera"


@pytest.fixture
def run(cli, data):
    """The picture, its score with one fitted gain, and all that was said."""

    def run(name, flags=""):
        path = data / "faults" / name
        code, output, errors = cli("reconstruct", path, "-o", "out.exr", *shlex.split(flags))
        assert code == 0, errors
        own = path.with_suffix(".exr")
        truth = read_image(own if own.exists() else data / "faults/raw/truth.exr")
        picture = read_image("out.exr")
        score = score_of(picture, truth) if picture.shape == truth.shape else None
        return picture, score, output, errors

    return run


def score_of(picture, truth):
    return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)


@pytest.mark.parametrize(
    ("name", "flags"), [("dark_room", ROWS), ("stars", BLURRED_ROWS), ("sharp", ROWS)]
)
def test_unstated_levels_are_found_and_nothing_else_changes(run, name, flags):
    _, score, said, errors = run(f"self_calibration/{name}.png", flags)
    black, *noise = (float(word) for word in said.splitlines()[0].split() if word[0].isdigit())
    assert black * 1023 == pytest.approx(64, abs=0.3) and len(noise) == 2
    assert not errors and "--psf" not in said and "stuck" not in said
    assert score > run(f"self_calibration/{name}.png", f"{flags} {TRUE_LEVELS}")[1] - 0.3


def test_fog_asks_for_what_it_cannot_give(run, cli, data):
    (warning,) = run("self_calibration/fog.png", ROWS)[3]
    assert "fog.png" in warning and warning.endswith("give --black-level")
    path = data / "faults/self_calibration/fog.png"
    code, _, (error,) = cli("reconstruct", path, "-o", "a.exr", *AUTO.split())
    assert code == 1 and "give --mask" in error


def test_a_patch_of_fine_grating_changes_nothing(run, data):
    mask = data / "faults/self_calibration/screen_mask.npy"
    flags = f"--mask {shlex.quote(str(mask))} --sensor-range 0.000177946 0.177946"
    picture, _, _, errors = run("self_calibration/screen.png", flags)
    exact = run("self_calibration/screen.png", f"{flags} --no-self-calibration")[0]
    assert not errors and torch.equal(picture, exact)


def test_a_sharp_sensor_needs_no_flag_for_its_mask_or_its_place(run):
    best = run("self_calibration/sharp.png", f"{ROWS} {TRUE_LEVELS}")[1]
    for name, flags in (("sharp", AUTO), ("shifted_mask", ROWS), ("shifted_mask", AUTO)):
        _, score, _, errors = run(f"self_calibration/{name}.png", flags)
        assert score > best - 0.3 and not errors, (name, flags)


@pytest.mark.parametrize("flags", [AUTO, ROWS])
def test_a_wrong_mosaic_is_named(run, flags):
    (warning,) = run("self_calibration/sharp.png", flags.replace("RGGB", "GRBG"))[3]
    assert "RGGB or BGGR" in warning and "--bayer" in warning


def test_a_flickering_lamp_is_named(run):
    warning = run("self_calibration/led.png", ROWS)[3][0]
    assert "led.png" in warning and "flicker" in warning


@pytest.mark.parametrize(("name", "least"), [("pan", 30.7), ("card", 30.4)])
def test_motion_is_noticed_and_does_as_well_as_perfect_rejection(run, name, least):
    _, score, said, errors = run(f"motion/{name}.png", QUAD)
    assert "--coded-by time" in said and not errors and score > least
    assert run(f"motion/{name}.png", f"{QUAD} --coded-by time")[1] > least


def test_a_still_scene_is_not_taken_for_motion_and_loses_little_to_the_flag(run):
    _, score, said, _ = run("motion/still.png", QUAD)
    assert "--coded-by" not in said
    assert run("motion/still.png", f"{QUAD} --coded-by time")[1] > score - 0.3


def test_a_still_at_another_ratio_is_as_good_as_alone(run, cli, data):
    folder, flags = data / "faults/self_calibration/stills", f"{AUTO} --preset fast"
    code, output, errors = cli("reconstruct", folder, "-o", "all", *flags.split())
    assert (code, errors) == (0, []) and "7 written" in output
    truth = read_image(data / "faults/raw/truth.exr")
    for index in (0, 1, 2):
        alone = run(f"self_calibration/stills/{index}.png", flags)[1]
        assert score_of(read_image(f"all/{index}.exr"), truth) > alone - 0.1


def test_a_quad_sensor_s_frame_reads_alike_from_every_file(run):
    quad = f"{QUAD} --preset fast"
    reference, best, *_ = run("sensor_files/quad.png", quad)
    for name, flags in [
        ("quad.pgm", ""),
        ("quad.raw", "--raw-size 256 192"),
        ("quad_mipi10.raw", "--raw-size 256 192 --raw-packing mipi"),
        ("quad_padded.png", ""),
    ]:
        picture, _, _, errors = run(f"sensor_files/{name}", f"{quad} {flags}")
        assert torch.equal(picture, reference), name
        assert ["24 columns at the right" in line for line in errors] == [True] * ("pad" in name)
    assert run("sensor_files/quad.dng", f"{CAMERA_COLOURS} --preset fast")[1] > best - 0.1


def test_cells_are_found_in_a_raw_file_as_in_a_picture(run, expect_a_miss):
    scores = [run("sensor_files/cells.png", AUTO)[1]]
    scores += [run("sensor_files/cells.dng", f"{CAMERA_COLOURS} --mask auto")[1]]
    assert min(scores) > 35
    tagged_black = f"{AUTO} --sensor-range 0 1 --black-level {64 / 1023}"
    assert run("sensor_files/cells.png", tagged_black)[1] == pytest.approx(scores[1], abs=0.02)
    expect_a_miss("the picture's black is estimated a little high, and by luck gains 0.12 dB")
    assert max(scores) - min(scores) < 0.1


@pytest.mark.parametrize(
    ("name", "clean"),
    [
        ("focus_pixels", "focus_pixels_clean"),
        ("row_banding", "banding_clean"),
        ("column_banding", "banding_clean"),
        ("tagged", "focus_pixels_clean"),  # its vignette is undone
    ],
)
def test_a_sensor_s_fault_costs_under_half_a_decibel(run, name, clean):
    faulty, best = (run(f"sensor_files/{n}.dng", CAMERA_COLOURS)[1] for n in (name, clean))
    assert faulty > best - 0.5


def test_a_frame_s_place_in_its_clip_reaches_the_output(cli, data):
    source = data / "faults/sensor_files/tagged.dng"
    assert cli("reconstruct", source, "-o", "out.dng", "--preset", "fast")[::2] == (0, [])
    with tifffile.TiffFile(source) as before, tifffile.TiffFile("out.dng") as after:
        for tag in ("TimeCodes", "FrameRate", "ReelName"):
            assert after.pages.first.tags[tag].value == before.pages.first.tags[tag].value


@pytest.mark.parametrize("name", ["header", "index", "row_numbers"])
def test_counting_labels_are_no_part_of_a_psf(data, name):
    psf = CodedCamera(psf=parse_psf(str(data / f"faults/sensor_files/psf_{name}.csv"))).psf
    torch.testing.assert_close(psf, CodedCamera().psf, atol=1e-5, rtol=0)
