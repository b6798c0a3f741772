"""Clips, bursts, brackets and staggered sensors, from their files."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch

from csc_hdr import CSCHDRReconstructor, InputError, moving_clip, reconstruct_files
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_capture, read_image
from csc_hdr.metrics.scores import pu21_psnr
from tests.mlv_files import counts_of, write_clip

FAST = ("--preset", "fast", "--color-space", "camera")
DUMP = ("--bayer", "RGGB", "--bits", 12, *FAST)


@pytest.fixture(scope="module")
def frames():
    """Six frames of a hand-held clip, of up to 1."""
    scene = gaussian_blur(demo_scene(192, 256) ** 0.8, 0.8)
    return moving_clip((scene / scene.quantile(0.995)).clamp_max(1), 6, crossing=(1, 0.5))


def score_of(picture, truth):
    return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)


def results_in(folder):
    return [read_image(path) for path in sorted(Path(folder).iterdir())]


def codes_of(light, white=4095, seed=0):
    """A 12-bit RGGB frame with black at 256, which (3, H, W) light of 1 fills."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices(light.shape[1:])
    seen = np.take_along_axis(np.asarray(light), (rows % 2 + columns % 2)[None], 0)[0]
    codes = rng.poisson(seen * 3839 / 0.6) * 0.6 + rng.normal(256, 4, seen.shape)
    return codes.round().clip(0, white).astype("<u2")


def write_staggered(light, delays, ratio):
    fields = []
    for number, delay in enumerate((0, *delays)):
        codes = codes_of(light / ratio**number, seed=number)
        fields.append(np.pad(codes, ((delay, max(delays) - delay), (0, 0)), constant_values=256))
    rows = np.stack(fields, 1).reshape(-1, light.shape[2])
    rows.tofile("a.raw")
    return rows.shape[::-1]


@pytest.mark.slow
def test_a_clip_uses_its_neighbours_wherever_a_run_begins(cli, frames):
    write_clip([counts_of(frame / 30, seed=n) for n, frame in enumerate(frames)])
    assert cli("reconstruct", "a.MLV", "-o", "all", *FAST)[::2] == (0, [])
    assert cli("reconstruct", "a.MLV", "-o", "alone", "--neighbours", 0, *FAST)[0] == 0
    for truth, together, alone in zip(frames, results_in("all"), results_in("alone"), strict=True):
        assert score_of(together, truth[None]) > score_of(alone, truth[None]) + 0.5

    before = results_in("all")
    for number in (1, 4):
        Path(f"all/a_{number:06}.exr").unlink()
    assert "2 written, 4 already done" in cli("reconstruct", "a.MLV", "-o", "all", *FAST)[1]
    assert all(map(torch.equal, before, results_in("all")))
    again = cli("reconstruct", "a.MLV", "-o", "all", "--frames", "2:3", "--neighbours", 1, *FAST)
    assert again[0] == 0 and not read_image("all/a_000002.exr").equal(before[2])


def test_a_card_s_stills_use_no_neighbours(frames):
    Path("DCIM/100").mkdir(parents=True)
    for number in range(2):
        codes = codes_of(frames[number, :, :64, :64], seed=number)
        Path(f"DCIM/100/IMG_000{number}.png").write_bytes(imagecodecs.png_encode(codes))
    sensor = {"bayer": "RGGB", "bits": 12, "mask": "none", "black_level": 1 / 16, "preset": "fast"}
    sensor |= {"noise": (1.5e-4, 1e-3), "self_calibration": False}
    report = reconstruct_files("DCIM", "card", neighbours=2, **sensor)
    reconstruct_files("DCIM/100/IMG_0000.png", "alone.exr", **sensor)
    assert read_image("card/IMG_0000.exr").equal(read_image("alone.exr"))
    assert "stills" in report.findings["neighbours"]


@pytest.mark.slow
def test_a_hand_held_bracket_gives_its_own_levels_and_one_picture(cli, frames):
    for number, exposure in enumerate((5, 1, 20)):
        codes = codes_of(0.8 * exposure * frames[number], white=3900, seed=number)
        Path(f"{'bac'[number]}.png").write_bytes(imagecodecs.png_encode(codes))
    code, said, errors = cli(
        "reconstruct", "b.png", "a.png", "c.png", "--merge", "-o", "m.exr", *DUMP
    )
    assert (code, errors) == (0, [])
    exposures = [float(word) for word in said.split("first one's: ")[1].split("\n")[0].split(", ")]
    assert exposures == pytest.approx([1 / 5, 4], rel=0.05)
    assert float(said.split("--black-level ")[1].split()[0]) * 4095 == pytest.approx(256, abs=4)
    alone = ("--mask", "none", "--black-level", 256 / 4095, *DUMP)
    assert cli("reconstruct", "b.png", "-o", "b.exr", *alone)[0] == 0
    merged, first = (score_of(read_image(name), frames[:1]) for name in ("m.exr", "b.exr"))
    assert merged > first + 4


def test_a_stranger_among_the_merged_is_named_and_nothing_is_written(cli, frames):
    for name, light in (("a", frames[0]), ("b", frames[1]), ("c", frames[2].flip(1))):
        Path(f"{name}.png").write_bytes(imagecodecs.png_encode(codes_of(light)))
    flags = ("--merge", "--mask", "none", "--black-level", 1 / 16, *DUMP)
    code, _, errors = cli("reconstruct", "a.png", "b.png", "c.png", "-o", "m.exr", *flags)
    assert code == 1 and "does not fit c.png" in errors[0] and not Path("m.exr").exists()
    assert "from 2 to" in cli("reconstruct", "a.png", "-o", "m.exr", *flags)[2][0]


@pytest.mark.slow
@pytest.mark.parametrize(("delays", "ratio"), [((9,), 16), ((4, 13), 6)])
def test_a_staggered_dump_is_refused_by_name_or_read(cli, frames, delays, ratio):
    truth = frames[:1] * 0.9 * ratio ** len(delays)
    size = write_staggered(truth[0], delays, ratio)
    command = ("reconstruct", "a.raw", "--raw-size", *size, "-o", "a.exr", *DUMP)
    code, _, (error,) = cli(*command)
    assert code == 1 and error.endswith(f"give --staggered {' '.join(map(str, delays))}")
    assert cli(*command, "--staggered", *delays)[::2] == (0, [])
    picture = read_image("a.exr")
    assert float((picture / truth).median()) == pytest.approx(3839 / 4095, rel=0.02)
    assert score_of(picture, truth) > 29.5

    capture = read_capture("a.raw", raw_size=size, bits=12, bayer="RGGB", staggered=delays)
    in_python = CSCHDRReconstructor.pretrained(preset="fast")(capture)
    assert score_of(in_python, truth) > 30
    with pytest.raises(InputError, match="check `staggered`"):
        read_capture("a.raw", raw_size=size, bits=12, staggered=500)


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [None, (0, 1, 2, 3, 5, 6)], ids=["whole", "out of step"])
def test_a_clip_whose_exposure_alternates_is_steady_and_has_the_range_of_both(cli, frames, numbers):
    still = frames[:1] * 0.9
    write_clip([counts_of(still[0] * 8 ** (n % 2), 1, seed=n) for n in range(6)], numbers=numbers)
    code, said, _ = cli("reconstruct", "a.MLV", "-o", "out", *FAST)
    assert code == 0 and float(said.split("alternates by ")[1][:4]) == pytest.approx(3, abs=0.03)
    for picture in results_in("out"):
        assert abs(float((picture / still).median().log2())) < 0.025
        assert float((picture / still)[still > 0.3].median()) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_known_shortfall_a_staggered_dump_gains_under_4_db_on_its_own_row_pairs(cli, data):
    source, truth = data / "faults/cameras/staggered.raw", read_image(data / "faults/raw/truth.exr")
    rows = np.fromfile(source, "<u2").reshape(402, 256)
    is_long = (np.arange(192) % 4 < 2)[:, None]
    np.where(is_long, rows[0::2][:192], rows[1::2][9:]).tofile("pairs.raw")
    for name, *layout in ((source, 402, "--staggered", 9), ("pairs.raw", 192)):
        assert cli("reconstruct", name, "-o", "out", *DUMP, "--raw-size", 256, *layout)[::2] == (
            0,
            [],
        )
    both, pairs = (score_of(read_image(f"out/{n}.exr"), truth) for n in ("staggered", "pairs"))
    assert both > 38 and both - pairs == pytest.approx(2.9, abs=0.15)


@pytest.mark.slow
def test_another_writer_s_alternating_clip_is_steady(cli, data):
    folder = data / "faults/cameras"
    assert cli("reconstruct", folder / "alternating.mlv", "-o", "out", *FAST)[::2] == (0, [])
    stops = torch.stack([picture.median().log2() for picture in results_in("out")])
    assert len(stops) == 6 and stops.max() - stops.min() < 0.05
