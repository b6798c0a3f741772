"""Clips as Magic Lantern's cameras write them."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage

from csc_hdr import InputError
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.io import read_image
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw import read_raw
from tests.mlv_files import MATRIX, block, counts_of, write_clip

# Each lattice's period down and across, and its sites. They are those that MLV App knows.
LATTICES = {
    "720p": (12, 8, [(9, 1), (8, 2), (3, 5), (2, 6)]),
    "1080p": (10, 8, [(0, 0), (9, 7), (5, 3), (4, 4)]),
    "the 100D's crop": (6, 12, [(4, 0), (1, 11), (0, 6), (5, 5)]),
    "the EOS M's crop": (
        60,
        24,
        [(53, 5), (49, 11), (48, 6), (46, 12), (34, 0), (31, 23)]
        + [(23, 17), (19, 11), (18, 18), (16, 12), (4, 0), (1, 23)],
    ),
}


@pytest.fixture(scope="module")
def light(room):
    return gaussian_blur(room.sqrt() / 3, 0.7)[0].clamp_max(0.9).numpy()


def lattice(name, shape, rows=slice(None)):
    down, across, sites = LATTICES[name]
    flags, band = np.zeros(shape, bool), np.zeros(shape, bool)
    for row, column in sites:
        flags[row::down, column::across] = True
    band[rows] = True
    return flags & band


def missing(shot):
    return (shot.capture.mask[0, 0] == 0).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("tag", [2040, 1792, 2100])
def test_a_wrong_black_tag_is_only_a_first_guess(light, tag):
    write_clip([counts_of(light[:, 64:192, 96:288] ** 2)], levels=(tag, 15000))
    sensor = read_raw("a.MLV").sensor
    assert sensor.black == pytest.approx(2048, abs=0.8) and sensor.black_offset == 0


@pytest.mark.parametrize("levels", [(128, 937), (2048, 15000), (128, 1062)])
def test_dropped_bits_lower_the_black_level(light, levels):
    write_clip([counts_of(light[:, :64, :96], ratio=1) >> 4], bits=10, levels=levels)
    capture = read_raw("a.MLV", mask="none").capture
    assert float(capture.black) * 1023 == pytest.approx(127.53, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("tag", "white"), [(17000, 15000), (2900, 3600)])
@pytest.mark.parametrize("ratio", [1, 4])
def test_a_white_tag_that_the_data_belie_is_replaced(light, tag, white, ratio):
    seen = light[:, 64:192, 96:288] * 8 * (white - 2048) / 12952
    write_clip([counts_of(seen, ratio, white)], levels=(2048, tag))
    capture = read_raw("a.MLV").capture
    assert float(capture.black.mean()) * 16383 == pytest.approx(2048, abs=3)
    assert capture.white.flatten().mul(16383).tolist() == pytest.approx(
        [white] * capture.white.numel(), abs=2
    )


def test_a_silent_picture_is_cut_to_its_active_area(light):
    counts = counts_of(np.pad(light[:, :96, :128], ((0, 0), (17, 0), (65, 0))), ratio=1)
    write_clip([counts], levels=(2000, 15000), active=(17, 65, 113, 193))
    capture = read_raw("a.MLV", mask="none").capture
    assert (capture.shape[2:], capture.bayer) == ((96, 128), "BGGR")
    assert float(capture.black.mean()) * 16383 == pytest.approx(2048, abs=0.5)


@pytest.mark.parametrize(
    ("active", "more", "height"),
    [
        ((28, 72, 723, 1808), b"", 100),
        ((28, 72, 1188, 1808), b"", 60),
        ((28, 72, 723, 1808), block(b"RAWC", struct.pack("<8x4B4x", 3, 0, 1, 2)), 60),
    ],
    ids=["720p", "1080p", "as its RAWC says"],
)
def test_a_squeezed_clip_is_stretched(light, active, more, height):
    write_clip([counts_of(light[:, :60, :96], ratio=1)], more, active=active)
    shot = read_raw("a.MLV", mask="none")
    assert shot.develop(torch.ones(1, 3, 60, 96)).shape == (1, 3, height, 96)


@pytest.mark.slow
@pytest.mark.parametrize("name", LATTICES)
def test_focus_pixels_of_uneven_error_are_found_in_a_band_off_the_middle(light, name):
    tall = np.concatenate([light, light[:, ::-1], light], 1)
    flags = lattice(name, tall.shape[1:], slice(20, 260))
    errors = np.exp(np.random.default_rng(0).normal(0, 0.4, flags.shape))
    write_clip([counts_of(tall * np.where(flags, errors, 1))])
    found = missing(read_raw("a.MLV"))
    assert found[flags].mean() > 0.98 and found[400:].sum() < 20
    assert found.sum() < 1.6 * flags.sum()


@pytest.mark.parametrize(("pan", "corner"), [((152, 132), (132, 152)), ((145, 133), (132, 152))])
def test_a_map_of_focus_pixels_is_placed_by_the_clip_s_crop(light, shoot, room, pan, corner):
    lines = [
        f"{corner[1] + x} \t {corner[0] + y}\r\n" for x, y in [(5, 7), (90, 60), (-9, 3), (4, 99)]
    ]
    Path("a.fpm").write_text("#FPM 80000301 1808 727 0 1 -- fpmutil v1.0\r\n" + "".join(lines))
    write_clip([counts_of(light[:, :64, :96], ratio=1)], pan=pan)
    shot = read_raw("a.MLV", mask="none", bad_pixels="a.fpm")
    assert np.argwhere(missing(shot)).tolist() == [[7, 5], [60, 90]]
    shoot("a.dng", room[..., :64, :96])
    with pytest.raises(InputError, match="only an MLV clip states"):
        read_raw("a.dng", bad_pixels="a.fpm")


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [1, 7.8])
def test_gains_that_repeat_every_eight_columns_are_found(light, ratio):
    gains = np.array([1, 1.012, 0.99, 0.994, 1.004, 0.998, 1.006, 0.996])
    leaves = gaussian_blur(torch.randn(1, 3, 256, 384), 8).mul(10).exp()[0].numpy() / 25
    write_clip([counts_of(leaves * np.tile(gains, 48), ratio)])
    found = read_raw("a.MLV").capture.mask[0, 0, 0, :8].numpy()
    assert found / found.mean() == pytest.approx(gains, abs=0.002)
    write_clip([counts_of(light, ratio)])
    assert read_raw("a.MLV").correction.column_gains is None


def under(xyz, light):
    neutral = np.reshape(MATRIX, (3, 3)) @ xyz
    return light.mean(0) * (neutral / neutral[1])[:, None, None], neutral[1] / neutral


ILLUMINANT_A, D65 = (1.0985, 1, 0.3558), (0.9505, 1, 1.089)


@pytest.mark.slow
@pytest.mark.parametrize(("xyz", "kelvin"), [(ILLUMINANT_A, 2856), (D65, 6504)])
def test_a_clip_on_automatic_balance_gets_one_estimate(cli, light, xyz, kelvin):
    seen, gains = under(xyz, light[:, 64:128, 96:192] / 2)
    write_clip([counts_of(seen, 1, seed=n) for n in range(2)], balance=(0, 5500, 0, 0, 0))
    code, said, errors = cli("reconstruct", "a.MLV", "-o", "out", "--method", "interpolation")
    assert (code, errors) == (0, []) and said.count("--white-balance") == 1
    assert float(said.split("--white-balance ")[1].split()[0]) == pytest.approx(kelvin, rel=0.02)
    colour = read_image("out/a_000001.exr").mean((0, 2, 3))
    assert colour.max() / colour.min() < 1.04
    stated = read_raw("a.MLV", white_balance=kelvin).development.white_balance
    assert stated == pytest.approx(gains, rel=0.005)


def test_a_dng_takes_a_temperature_or_an_estimate(cli, shoot, room):
    grey = room[..., 64:128, 96:192].mean(1, keepdim=True).expand(1, 3, -1, -1).sqrt() / 4
    shoot("a.dng", grey, ratio=1, offset=0, tags={50728: ("2I", [1] * 6)})
    for balance in (6504, "auto"):
        gains = read_raw("a.dng", white_balance=balance).development.white_balance
        assert gains == pytest.approx((2, 1, 1 / 0.7), rel=0.015)
    errors = cli("reconstruct", "a.dng", "-o", "a.exr", "--white-balance", 1.5)[2]
    assert "from 2000 to 25000 kelvin" in errors[0]


@pytest.fixture
def score(cli, data):
    def score(name, *flags):
        path, flags = data / "faults/cameras" / name, ("--color-space", "camera", *flags)
        assert cli("reconstruct", path, "-o", "a.exr", "--overwrite", *flags)[::2] == (0, [])
        picture, truth = read_image("a.exr"), read_image(data / "faults/raw/truth.exr")
        return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)

    return score


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"),
    [
        *((f"{name}.mlv", 34.6) for name in ("black_8_low", "black_256_low", "white_17000")),
        ("masked_border.mlv", 34.6),
        ("ten_bits.mlv", 34.3),
    ],
)
def test_another_writer_s_faults_cost_nothing(score, name, least):
    assert score(name) > least


@pytest.mark.slow
def test_focus_pixels_are_found_as_well_as_they_are_listed(score, data):
    listed = ("--bad-pixels", data / "faults/cameras/dots.txt")
    assert score("dots.dng") > max(37.5, score("dots.dng", *listed) - 0.1)


@pytest.mark.slow
def test_a_night_s_noise_is_not_its_white_level(score, data):
    dark = ("--dark", data / "faults/cameras/night_dark.dng")
    assert score("night.dng", *dark) > score("night_clean.dng") - 2.5


@pytest.mark.slow
@pytest.mark.parametrize("bits", [16, 24])
def test_a_companded_frame_keeps_its_shadows_at_any_depth(score, data, bits):
    flags = ["--raw-size", 256, 192, "--bits", 12, "--bayer", "RGGB", "--mask", "none"]
    flags += ["--response", f"inverse:{data}/faults/cameras/knees{bits}.csv"]
    assert score(f"pwl{bits}.raw", *flags, "--black-level", 168 / (2**bits - 1)) > 36.4


@pytest.mark.slow
def test_a_real_frame_has_no_pink_dots(cli, data):
    flags = ("--mask", "none", "--color-space", "camera")
    assert cli("reconstruct", data / "real/focus_650D.dng", "-o", "a.exr", *flags)[::2] == (0, [])
    picture = read_image("a.exr")[0].numpy()
    assert (abs(picture / ndimage.median_filter(picture, (1, 5, 5)) - 1) > 0.1).any(0).sum() < 50
