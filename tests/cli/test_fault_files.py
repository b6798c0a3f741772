"""The command on small files with known faults.

The tests make such files themselves, and also take those of `CSC_HDR_DATA`, which another simulator
made from photographs. Where a test needs that other writer, it takes only those.
"""

import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from csc_hdr import CodedCamera, InputError
from csc_hdr.io import read_capture, read_image
from csc_hdr.io.arrays import read_bad_pixels
from csc_hdr.io.camera_texts import parse_psf
from csc_hdr.io.mlv import Clip
from csc_hdr.raw import read_raw
from tests.fault_files import make_faults, score_of

SENSOR = "--response linear --sensor-range 0 1 --bits 10"
QUAD = f"--bayer quad-RGGB --mask 2x2:1,1/4,1/4,1/16 {SENSOR} --psf none"
BLURRED_ROWS = f"--bayer RGGB --mask dual-iso:1,1/8 {SENSOR}"
ROWS = f"{BLURRED_ROWS} --psf none"
AUTO = "--mask auto --bayer RGGB --response linear"
TRUE_LEVELS = f"--black-level {64 / 1023} --noise 1.5e-4 1e-3 --no-self-calibration"
CAMERA_COLOURS = "--color-space camera"
GIVEN = pytest.param("given", marks=pytest.mark.slow)
each_preset = pytest.mark.parametrize("preset", ["default", "fast"])
only_given = pytest.mark.parametrize("faults", [GIVEN], indirect=True)


@pytest.fixture(scope="module", params=["made", GIVEN])
def faults(request, tmp_path_factory):
    if request.param == "made":
        return make_faults(tmp_path_factory.mktemp("made"))
    return request.getfixturevalue("data") / "faults"


@pytest.fixture
def run(cli, faults):
    """The picture, its score with one fitted gain, and all that was said."""

    def run(name, flags=""):
        path = faults / name
        code, output, errors = cli("reconstruct", path, "-o", "out.exr", *shlex.split(flags))
        assert code == 0, errors
        truths = [path.with_suffix(".exr"), path.with_name(f"{path.stem}_truth.npy")]
        truth = read_image(next(filter(Path.exists, truths), faults / "raw/truth.exr"))
        picture = read_image("out.exr")
        score = score_of(picture, truth) if picture.shape == truth.shape else None
        return picture, score, output, errors

    return run


@pytest.fixture
def refusal(cli, faults):
    """The one error of a run that writes nothing."""

    def refusal(name, flags):
        code, _, (error,) = cli("reconstruct", faults / name, "-o", "no.exr", *flags.split())
        assert code == 1 and Path(name).name in error and not Path("no.exr").exists()
        return error

    return refusal


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags"), [("dark_room", ROWS), ("stars", BLURRED_ROWS), ("sharp", ROWS)]
)
def test_unstated_levels_are_found_and_nothing_else_changes(run, name, flags):
    _, score, said, errors = run(f"self_calibration/{name}.png", flags)
    black, *noise = (float(word) for word in said.splitlines()[0].split() if word[0].isdigit())
    assert black * 1023 == pytest.approx(64, abs=0.3) and len(noise) == 2
    assert not errors and "--psf" not in said and "stuck" not in said
    assert score > run(f"self_calibration/{name}.png", f"{flags} {TRUE_LEVELS}")[1] - 0.3


def test_fog_asks_for_what_it_cannot_give(refusal):
    assert refusal("self_calibration/fog.png", ROWS).endswith("give --black-level")
    assert "give --mask" in refusal("self_calibration/fog.png", AUTO)


@only_given
def test_a_patch_of_fine_grating_changes_nothing(run, data):
    mask = data / "faults/self_calibration/screen_mask.npy"
    flags = f"--mask {shlex.quote(str(mask))} --sensor-range 0.000177946 0.177946"
    picture, _, _, errors = run("self_calibration/screen.png", flags)
    exact = run("self_calibration/screen.png", f"{flags} --no-self-calibration")[0]
    assert not errors and torch.equal(picture, exact)


@pytest.mark.slow
def test_a_sharp_sensor_needs_no_flag_for_its_mask_or_its_place(run):
    best = run("self_calibration/sharp.png", f"{ROWS} {TRUE_LEVELS}")[1]
    for name, flags in (("sharp", AUTO), ("shifted_mask", ROWS), ("shifted_mask", AUTO)):
        _, score, _, errors = run(f"self_calibration/{name}.png", flags)
        assert score > best - 0.3 and not errors, (name, flags)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [AUTO, ROWS])
def test_a_wrong_mosaic_is_named(refusal, flags):
    error = refusal("self_calibration/sharp.png", flags.replace("RGGB", "GRBG"))
    assert "RGGB or BGGR" in error and "--bayer" in error


@pytest.mark.slow
def test_a_flickering_lamp_is_named(refusal):
    error = refusal("self_calibration/led.png", ROWS)
    assert "flicker" in error and "--force" in error


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("pan", 30.7), ("card", 30.4)])
def test_motion_is_noticed_and_does_as_well_as_perfect_rejection(run, name, least):
    """That is what `least` is for the given files; the made ones are no harder."""
    _, score, said, errors = run(f"motion/{name}.png", QUAD)
    assert "--coded-by time" in said and not errors and score > least
    assert run(f"motion/{name}.png", f"{QUAD} --coded-by time")[1] > least


@pytest.mark.slow
def test_a_still_scene_is_not_taken_for_motion_and_loses_little_to_the_flag(run):
    _, score, said, _ = run("motion/still.png", QUAD)
    assert "--coded-by" not in said
    assert run("motion/still.png", f"{QUAD} --coded-by time")[1] > score - 0.3


@pytest.mark.slow
def test_a_still_at_another_ratio_is_as_good_as_alone(run, cli, faults):
    folder, flags = faults / "self_calibration/stills", f"{AUTO} --preset fast"
    code, output, errors = cli("reconstruct", folder, "-o", "all", *flags.split())
    assert (code, errors) == (0, []) and "7 written" in output
    truth = read_image(faults / "raw/truth.exr")
    for index in (0, 1, 2):
        alone = run(f"self_calibration/stills/{index}.png", flags)[1]
        assert score_of(read_image(f"all/{index}.exr"), truth) > alone - 0.1


@only_given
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


@only_given
def test_cells_are_found_in_a_raw_file_as_in_a_picture(run):
    scores = [run("sensor_files/cells.png", AUTO)[1]]
    scores += [run("sensor_files/cells.dng", f"{CAMERA_COLOURS} --mask auto")[1]]
    assert min(scores) > 35
    tagged_black = f"{AUTO} --sensor-range 0 1 --black-level {64 / 1023}"
    assert run("sensor_files/cells.png", tagged_black)[1] == pytest.approx(scores[1], abs=0.02)
    # The picture's black is estimated a little high, which happens to gain 0.12 dB.
    assert max(scores) - min(scores) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("faults", "name", "clean"),
    [
        ("made", "focus_pixels", "focus_pixels_clean"),
        ("given", "focus_pixels", "focus_pixels_clean"),
        ("given", "row_banding", "banding_clean"),
        ("given", "column_banding", "banding_clean"),
        ("given", "tagged", "focus_pixels_clean"),  # its vignette is undone
    ],
    indirect=["faults"],
)
def test_a_sensor_s_fault_costs_under_half_a_decibel(run, name, clean):
    faulty, best = (run(f"sensor_files/{n}.dng", CAMERA_COLOURS)[1] for n in (name, clean))
    assert faulty > best - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("faults", ["made"], indirect=True)
def test_focus_pixels_that_repeat_within_a_tile_leave_the_colours(run):
    names = ("focus_pixels_in_a_tile", "focus_pixels_clean")
    faulty, best = (run(f"sensor_files/{name}.dng", CAMERA_COLOURS)[1] for name in names)
    assert faulty > best - 1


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


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--coded-by time"])
def test_a_tile_with_no_name_in_the_flags_is_found(run, faults, flags):
    mask = shlex.quote(str(faults / "unchecked/zigzag_mask.npy"))
    zigzag = f"--bayer GRBG {SENSOR} --psf none --preset fast {flags}"
    _, score, said, errors = run("unchecked/zigzag.png", f"{zigzag} --mask auto")
    assert "--mask zigzag" in said and not errors
    assert score > run("unchecked/zigzag.png", f"{zigzag} --mask {mask}")[1] - 0.1


@pytest.mark.slow
def test_light_that_fades_down_the_frame_does_not_pass_for_rows(run):
    flags = f"{QUAD} --raw-size 256 192 --preset fast"
    _, score, said, errors = run("unchecked/fading_light.raw", f"{flags} --mask auto")
    assert "--mask 2x2:1," in said and not errors
    assert score > run("unchecked/fading_light.raw", flags)[1] - 0.2


@pytest.mark.slow
@each_preset
@pytest.mark.parametrize("calibration", ["", "--no-self-calibration --force"])
def test_a_sensor_with_no_pedestal_loses_little_to_the_flag_for_motion(run, preset, calibration):
    flags = f"{QUAD.replace('--bits 10', '--bits 8')} --preset {preset} {calibration}"
    timed, still = (
        run("unchecked/no_pedestal.png", f"{flags} --coded-by {coding}")
        for coding in ("time", "attenuation")
    )
    assert timed[1] > still[1] - 0.5
    assert bool(timed[3] + still[3]) == bool(calibration)  # black is half a code off, if left alone


def numbers_after(flag, said):
    words = said.split(f"{flag} ")[1].split(" --")[0].replace(",", " ").split()
    return [float(word) for word in words if word[0].isdigit()]


def test_an_even_panel_is_not_the_white_level(run):
    said = run("unchecked/even_panel.dng", "--preset fast")[2]
    assert numbers_after("--iso-white", said)[0] == pytest.approx(15000, abs=30)


@pytest.mark.slow
def test_unequal_greens_leave_no_weave(run):
    split, clean = (run(f"unchecked/green_split{n}.dng", CAMERA_COLOURS) for n in ("", "_clean"))
    assert split[1] > clean[1] - 0.2 and "differ by" in split[2] and "differ by" not in clean[2]
    ratios = [numbers_after("--iso-ratio", said)[0] for said in (split[2], clean[2])]
    assert ratios[0] == pytest.approx(ratios[1], rel=0.005)


@only_given
def test_a_dark_colour_is_no_lattice_of_focus_pixels(run):
    flags = f"{ROWS} --black-level 0.062561 --noise 0.000937 0.00244 --preset fast"
    picture, _, said, errors = run("unchecked/pepper.png", flags)
    assert "self-calibration" not in said and not errors
    assert torch.equal(picture, run("unchecked/pepper.png", f"{flags} --no-self-calibration")[0])


@pytest.mark.slow
def test_read_noise_is_the_border_s_whatever_the_texture(faults):
    for path in sorted((faults / "unchecked/read_noise").glob("*.dng")):
        assert read_raw(path).sensor.read_noise == pytest.approx((6, 9), rel=0.1), path.name


@pytest.mark.parametrize(
    ("name", "bits", "layout", "count"),
    [
        ("genicam_10p", 10, {"raw_packing": "lsb"}, 1),
        ("genicam_12p", 12, {"raw_packing": "lsb"}, 1),
        ("high_bit_first", 12, {"raw_packing": "msb"}, 1),
        ("gige_12packed", 12, {"raw_packing": "gige"}, 1),
        ("pi5_compressed", 12, {"raw_packing": "pisp"}, 1),
        ("header", 10, {"raw_packing": "mipi", "raw_offset": 32768}, 1),
        ("short_last_row", 10, {"raw_packing": "mipi"}, 1),
        ("twelve_frames", 10, {"raw_packing": "mipi"}, 12),
    ],
)
def test_another_writer_s_dumps(data, name, bits, layout, count):
    def read(name, **options):
        return read_capture(
            data / f"faults/jobs/{name}.raw", raw_size=(256, 192), bits=bits, **options
        )

    found = read(name, **layout).image
    assert found.shape == (count, 1, 192, 256)
    if count == 1:
        assert (found - read(f"plain{bits}").image).abs().max() <= 0.005 * (
            name == "pi5_compressed"
        )
    if "raw_offset" in layout:
        with pytest.raises(InputError, match="give `raw_offset`"):
            read(name, raw_packing="mipi")


@pytest.mark.parametrize("name", ["dusk", "dusk_lossless"])
def test_a_clip_has_the_counts_that_mlv_dump_finds(data, name):
    counts = Clip(data / f"faults/jobs/{name}.mlv").counts(0)
    assert np.array_equal(counts, tifffile.imread(data / "faults/jobs/dusk_frame_0.dng"))


@only_given
def test_one_dark_frame_mends_a_long_exposure(run, data):
    flags = f"{CAMERA_COLOURS} --preset fast"
    dark = f"--dark {shlex.quote(str(data / 'faults/jobs/long_exposure_dark.dng'))}"
    _, score, _, errors = run("jobs/long_exposure.dng", f"{flags} {dark}")
    assert not errors and score > run("jobs/long_exposure_clean.dng", flags)[1] - 2.5


def test_every_list_of_bad_pixels_gives_the_same(data):
    lists = [read_bad_pixels(path).tolist() for path in data.glob("faults/jobs/tables/bad_*")]
    assert lists == [[[10, 20], [31, 7], [100, 55], [5, 90]]] * 5
