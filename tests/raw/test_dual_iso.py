"""Dual ISO from end to end, on DNGs written with tifffile and read by LibRaw."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from csc_hdr import CSCHDRReconstructor, InputError
from csc_hdr.baselines import Interpolation
from csc_hdr.io import read_image
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw import read_raw
from csc_hdr.raw.frames import read_raw_frame

FAST = ("--preset", "fast")


def estimate(path):
    return read_raw(path).sensor


@pytest.mark.slow
@pytest.mark.parametrize(
    "sensor",
    [
        {"phase": 0},
        {"phase": 1, "bayer": "GBRG"},
        {"phase": 2, "ratio": 3.8, "offset": -12},
        {"phase": 3, "ratio": 15.1, "read_noise": (20, 90)},
        {"ratio": 1.9},
        {"bits": 12},
        {"bits": 10},
    ],
)
def test_the_sensor_is_estimated(shoot, room, sensor):
    truth, _ = shoot("a.dng", room, **sensor)
    found = estimate("a.dng")
    assert found.phase == truth.phase
    assert found.ratio == pytest.approx(truth.ratio, rel=0.01)
    assert found.black_offset == pytest.approx(truth.black_offset, abs=3)
    assert found.white == pytest.approx(truth.white, rel=0.005)
    assert found.read_noise == pytest.approx(truth.read_noise, rel=0.5, abs=0.5)  # half a count
    assert 0.7 < found.shot_noise[0] / truth.shot_noise[0] < 2  # fine texture counts as noise


@pytest.mark.slow
@pytest.mark.parametrize("bayer", ["RGGB", "GBRG"])
def test_beats_interpolation_that_knows_the_gains(cli, shoot, room, bayer):
    truth, seen = shoot("A.DNG", room / 2, bayer=bayer)
    assert cli("reconstruct", "A.DNG", "-o", "a.exr", "--color-space", "camera")[::2] == (0, [])
    plain = Interpolation()(read_raw("A.DNG", **vars(truth)).capture)
    assert pu21_psnr(read_image("a.exr"), seen) > pu21_psnr(plain, seen) + 12.4


@pytest.mark.slow
@pytest.mark.parametrize(("orientation", "turns"), [(1, 0), (3, 2), (6, -1), (8, 1)])
def test_colour_and_orientation_are_developed(cli, shoot, orientation, turns):
    scene = torch.tensor([0.05, 0.02, 0.01]).view(1, 3, 1, 1).repeat(1, 1, 64, 96)
    scene[..., :32, :40] = torch.tensor([0.01, 0.03, 0.06]).view(3, 1, 1)
    shoot("a.dng", scene, orientation=orientation)
    assert cli("reconstruct", "a.dng", "-o", "a.exr")[0] == 0
    found = read_image("a.exr").rot90(-turns, (2, 3))
    for patch in ((..., slice(4, 28), slice(4, 36)), (..., slice(40, 60), slice(4, 90))):
        torch.testing.assert_close(
            found[patch].mean((2, 3)), scene[patch].mean((2, 3)), rtol=0.05, atol=0
        )


@pytest.mark.slow
@pytest.mark.parametrize("bits", [10, 12, 14])
def test_clipped_highlights_stay_neutral(cli, shoot, room, bits):
    scene = room.clone()
    scene[..., 100:180, 30:130] = 5
    shoot("a.dng", scene, bits=bits)
    assert cli("reconstruct", "a.dng", "-o", "a.exr")[0] == 0
    highlight = read_image("a.exr")[0, :, 108:172, 38:122]
    assert highlight.min() > 0.9 and (highlight.amax(0) / highlight.amin(0)).max() < 1.05


@pytest.mark.slow
def test_a_sequence_shares_one_estimate(cli, shoot, room):
    """The same pixels give the same result in every frame, whatever else is in the frame."""
    Path("in").mkdir()
    for index in range(3):
        scene = room.clone()
        scene[..., 160:, :] *= 3.0**index
        shoot(f"in/{index}.dng", scene)
    frames = [tifffile.memmap(f"in/{index}.dng") for index in range(3)]
    for frame in frames[1:]:
        frame[:160] = frames[0][:160]
        frame.flush()
    assert len({estimate(f"in/{index}.dng").ratio for index in range(3)}) == 3
    assert cli("reconstruct", "in", "-o", "out", "--method", "interpolation")[0] == 0
    tops = [read_image(f"out/{index}.exr")[..., :96, :] for index in range(3)]
    assert torch.equal(tops[0], tops[1]) and torch.equal(tops[0], tops[2])


def test_flags_override_the_estimates(cli, shoot, room):
    shoot("a.dng", room)
    flags = "--iso-phase 1 --iso-ratio 8 --iso-black-offset 2 --iso-white 15000 14000"
    flags += " --iso-shot-noise 1 4 --iso-read-noise 5 7"
    assert (
        flags
        in cli("reconstruct", "a.dng", "-o", "a.exr", "--method", "hajisharif", *flags.split())[1]
    )


def test_an_ordinary_raw_file_is_told_apart(cli, shoot, room):
    shoot("a.dng", room, ratio=1, offset=0)
    code, printed, errors = cli("reconstruct", "a.dng", "-o", "a.exr", *FAST)
    assert (code, errors) == (0, []) and "a.dng: has no pattern of exposures" in printed


def test_a_truncated_raw_file_is_one_line(cli, shoot, room):
    shoot("a.dng", room)
    Path("a.dng").write_bytes(Path("a.dng").read_bytes()[:50000])
    code, _, errors = cli("reconstruct", "a.dng", "-o", "a.exr")
    assert code == 1 and len(errors) == 1 and "a.dng: truncated" in errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("bits", [10, 12, 14])
def test_white_is_found_in_each_field_and_colour_far_below_the_tag(shoot, room, bits):
    white = np.array([[15200, 14300, 13000], [14600, 13900, 12500]])
    truth, _ = shoot(
        "a.dng", room * 6, bits=bits, white=white, bell=120, tags={50717: ("H", 16383)}
    )
    gap = (white - np.array(estimate("a.dng").white) * 2.0 ** (14 - bits)) / 120
    assert gap.min() > 2.5 and gap.max() < 6.5


@pytest.mark.slow
def test_stuck_pixels_are_neither_white_nor_visible(cli, shoot, room):
    shoot("clean.dng", room / 60)
    shoot("a.dng", room / 60)
    counts, rng = tifffile.memmap("a.dng"), np.random.default_rng(1)
    counts[rng.integers(256, size=60), rng.integers(384, size=60)] = [9000, 9000, 0] * 20
    counts.flush()
    assert estimate("a.dng").white == (16383, 16383)
    for name in ("a", "clean"):
        assert cli("reconstruct", f"{name}.dng", "-o", f"{name}.exr", *FAST)[0] == 0
    found, clean = read_image("a.exr"), read_image("clean.exr")
    assert found.max() < 1.1 * clean.max() and pu21_psnr(found, clean) > 45


@pytest.mark.slow
def test_black_comes_from_the_border_else_the_tags_unless_stated(cli, shoot, room):
    black = np.array([[2044, 2049], [2050, 2055]])
    truth, _ = shoot("a.dng", room / 20, black=black, border=48, tags={50714: ("H", 2070)})
    np.testing.assert_allclose(estimate("a.dng").blacks(), truth.blacks(), atol=1)
    shoot(
        "b.dng",
        room,
        black=black,
        tags={50713: ("H", (2, 2)), 50714: ("H", black.ravel().tolist())},
    )
    assert estimate("b.dng").black == tuple(black.flat)
    printed = cli("reconstruct", "a.dng", "-o", "a.exr", "--iso-black", 2040, *FAST)[1]
    assert "--iso-black 2040\n" in printed


@pytest.mark.slow
def test_a_pan_is_found_in_a_file_with_a_masked_border(cli, shoot, room):
    blurred = torch.stack([room.roll(step, 3) for step in range(8)]).mean(0)
    is_long = ((torch.arange(256) - 1) % 4 < 2)[:, None]
    shoot("a.dng", torch.where(is_long, blurred, room), border=16, offset=0, read_noise=(6, 6))
    code, said, _ = cli("reconstruct", "a.dng", "-o", "a.exr", "--preset", "fast")
    assert code == 0 and "--coded-by time" in said


def test_a_margin_that_sees_light_is_no_border(shoot, room):
    shoot("a.dng", room, tags={50829: ("I", (0, 32, 256, 384))})
    assert read_raw_frame("a.dng").mosaic.border is None


@pytest.mark.slow
def test_stills_keep_their_own_ratios_and_a_blown_frame_is_written(cli, shoot, room):
    Path("in").mkdir()
    ratios = (4, 7.7, 8, 16, 16, 16, 4)
    for index, ratio in enumerate(ratios):
        shoot(f"in/{index}.dng", room * (1e5 if index == 4 else 1), ratio=ratio, seed=index)
    code, output, errors = cli("reconstruct", "in", "-o", "out", "--method", "interpolation")
    assert (code, errors) == (0, []) and "7 written" in output
    found = [
        float(line.split("--iso-ratio ")[1].split()[0])
        for line in output.splitlines()
        if "ratio" in line
    ]
    assert found == pytest.approx([4, 7.7, 8, 16], rel=0.01)
    assert read_image("out/4.exr").min() > 0.9


@pytest.mark.slow
def test_an_ordinary_frame_is_refused_where_a_pattern_is_asked_for(cli, shoot, room):
    Path("in").mkdir()
    shoot("in/0.dng", room)
    shoot("in/1.dng", room, ratio=1, offset=0)
    for arguments in (("in/1.dng", "-o", "a.exr"), ("in", "-o", "out")):
        code, _, errors = cli(
            "reconstruct", *arguments, "--mask", "auto", "--method", "interpolation"
        )
        assert code == 1 and "1.dng: no periodic mask" in errors[0] and "--iso-ratio" in errors[0]
    forced = ("--iso-phase", 0, "--iso-ratio", 1, "--method", "interpolation")
    assert cli("reconstruct", "in/1.dng", "-o", "a.exr", *forced)[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "fast"])
def test_a_neutral_lamp_has_no_fringe_and_no_rim(shoot, preset):
    position = torch.arange(128.0) - 64
    lamp = 0.02 + 12 * torch.exp(-(position[:, None] ** 2 + position**2) / 400)
    shoot("a.dng", lamp.expand(1, 3, -1, -1))
    shot = read_raw("a.dng")
    picture = shot.develop(CSCHDRReconstructor.pretrained(preset=preset)(shot.capture))[0]
    assert (picture.amax(0) / picture.amin(0))[lamp > 0.3].quantile(0.999) < 1.15
    assert picture.max() < 1.01 * picture[:, 64, 64].min()


@pytest.mark.slow
def test_default_crop_and_scale_are_honoured(shoot, room):
    crop = {50719: ("I", (10, 6)), 50720: ("I", (300, 200))}
    shoot("whole.dng", room, border=16)
    shoot("wide.dng", room, border=16, orientation=6, tags=crop | {50718: ("2I", (3, 1, 1, 1))})
    shoot("tall.dng", room, border=16, tags=crop | {50718: ("2I", (1, 1, 5, 3))})
    whole, wide, tall = (
        shot.develop(Interpolation()(shot.capture))
        for shot in map(read_raw, ("whole.dng", "wide.dng", "tall.dng"))
    )
    assert wide.shape[2:] == (900, 200) and tall.shape[2:] == (333, 300)
    torch.testing.assert_close(
        wide.rot90(1, (2, 3))[..., 1::3], whole[..., 6:206, 10:310], rtol=1e-3, atol=1e-4
    )


def test_bad_arguments_in_python_are_named(shoot, room):
    shoot("a.dng", room)
    with pytest.raises(InputError, match="no 'gain'"):
        read_raw("a.dng", gain=8)
    with pytest.raises(InputError, match="this shot's radiance is"):
        read_raw("a.dng").develop(torch.ones(1, 3, 4, 4))


def test_the_manual_s_example_runs(shoot, room, root):
    shoot("shot.dng", room)
    names = {}
    exec((root / "docs/raw.md").read_text().split("```py\n")[1].split("```")[0], names)
    assert pu21_psnr(names["picture"], room) > 25
