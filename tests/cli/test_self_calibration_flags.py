import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from csc_hdr import CodedCamera, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_calibration, read_capture, read_image, write_capture
from csc_hdr.io.images import to_pixels
from csc_hdr.metrics.scores import pu21_psnr

FAST = ("--method", "interpolation")
GAMMA = ("--response", "gamma:2.2", *FAST)  # unknown levels would hide it
TRUE = CodedCamera(
    Mask("interleaved", (1, 0.11)), black_level=0.02, sensor_range=(0.001, 1), shot_noise=1e-4
)


@pytest.fixture(scope="module")
def room():
    return demo_scene(160, 240).sqrt() / 4


def save(path, capture):
    Image.fromarray((to_pixels(capture.image) * 255).round().astype(np.uint8)).save(path)


@pytest.mark.slow
@pytest.mark.parametrize("mask", ["rows:1,1/8", "auto"])
def test_changes_are_printed_as_flags_and_saved(cli, room, mask):
    save("a.png", capture := TRUE(room))
    command = ("reconstruct", "a.png", *GAMMA)
    code, output, errors = cli(
        *command, "--mask", mask, "-o", "a.exr", "--save-calibration", "c.npz"
    )
    assert (code, errors) == (0, [])
    result = read_image("a.exr")
    assert pu21_psnr(result, Interpolation()(capture)) > 50
    flags = shlex.split(output.splitlines()[0].removeprefix("self-calibration: "))
    assert flags[::2][:3] == ["--mask", "--black-level", "--noise"]
    for again in ([*flags, "--no-self-calibration"], ["--calibration", "c.npz"]):
        code, output, errors = cli(*command, *again, "-o", "b.exr")
        assert (code, errors) == (0, []) and "self-calibration" not in output
        assert pu21_psnr(read_image("b.exr"), result) > 70


@pytest.mark.slow
def test_without_it_the_flags_are_taken_as_exact(cli, room):
    save("a.png", TRUE(room))
    flags = ("--mask", "rows:1,1/8", "--no-self-calibration")
    command = ("reconstruct", "a.png", "-o", "a.exr", *FAST, *flags)
    code, _, (error,) = cli(*command)
    assert code == 1 and "mask does not explain" in error and not Path("a.exr").exists()
    assert cli(*command, "--force")[0] == 0
    stated = read_capture("a.png", mask=Mask("interleaved"), response="gamma:2.2")
    assert torch.equal(read_image("a.exr"), Interpolation(check=False)(stated))


@pytest.mark.slow
def test_a_stated_level_is_kept_with_a_warning(cli, room):
    save("a.png", TRUE(room))
    flags = ("--mask", "rows:1,0.11", "--black-level", 0.018, "--force")
    _, output, errors = cli("reconstruct", "a.png", "-o", "a.exr", *FAST, *flags)
    assert "--black-level" not in output and "a.png: the stated black level is kept" in errors[0]


def test_a_capture_with_its_own_calibration_is_not_touched(cli, room):
    write_capture("a.png", capture := TRUE(room))
    assert "self-calibration" not in cli("reconstruct", "a.png", "-o", "a.exr", *FAST)[1]
    torch.testing.assert_close(read_image("a.exr"), Interpolation()(capture))


@pytest.mark.slow
def test_a_sequence_is_calibrated_once(cli, room):
    Path("in").mkdir()
    for index in range(3):
        scene = room.clone()
        scene[..., 120:, :] *= 2**index
        save(f"in/{index}.png", TRUE(scene, generator=torch.Generator().manual_seed(0)))
    output = cli("reconstruct", "in", "-o", "out", "--mask", "auto", *GAMMA)[1]
    assert output.count("self-calibration") == 1
    tops = [read_image(f"out/{index}.exr")[..., :64, :] for index in range(3)]
    assert torch.equal(tops[0], tops[1]) and torch.equal(tops[0], tops[2])


def test_no_periodic_mask_is_one_line(cli, room):
    save("a.png", CodedCamera(Mask(seed=3))(room))
    code, _, errors = cli("reconstruct", "a.png", "-o", "a.exr", "--mask", "auto")
    assert code == 1 and len(errors) == 1 and "a.png: no periodic mask" in errors[0]


def test_the_clipped_share_is_said_when_it_matters(cli):
    scene = torch.full((1, 3, 100, 100), 0.3)
    for name, expected in (("none", False), ("a_fifth", True)):
        write_capture(f"{name}.png", CodedCamera(psf=None, sensor_range=(0.001, 1))(scene))
        output = cli("reconstruct", f"{name}.png", "-o", "a.exr", *FAST)[1]
        if expected:
            assert float(output.split("exposure: ")[1].split("%")[0]) == pytest.approx(20, abs=1.5)
        else:
            assert "clipped" not in output
        scene[..., :20] = 1000


@pytest.mark.slow
def test_a_still_at_another_ratio_gets_its_own_and_a_misfit_is_named(cli, room):
    Path("in").mkdir()
    masks = [Mask("interleaved", (1, level)) for level in (1 / 8, 1 / 4, 1 / 8)] + [Mask()]
    captures = [CodedCamera(mask, psf=None, sensor_range=(0.001, 1))(room) for mask in masks]
    for index, capture in enumerate(captures):
        save(f"in/{index}.png", capture)
    flags = ("--mask", "rows:1,1/8", "--psf", "none", *FAST)
    code, _, errors = cli("reconstruct", "in", "-o", "out", *flags)
    for index in range(3):
        assert pu21_psnr(read_image(f"out/{index}.exr"), Interpolation()(captures[index])) > 50
    assert code == 1 and [error.split(": ")[1] for error in errors[:-1]] == ["in/1.png", "in/3.png"]
    assert all("--mask" in error for error in errors[:-1]) and not Path("out/3.exr").exists()


@pytest.mark.slow
def test_mask_auto_undoes_no_blur_unless_one_is_given(cli, room):
    save("a.png", TRUE(room))
    for flags, side in (((), 1), (("--psf", "gaussian:0.6"), 5)):
        command = ("reconstruct", "a.png", "-o", "a.exr", "--mask", "auto", *GAMMA, *flags)
        assert cli(*command, "--save-calibration", "c.npz")[::2] == (0, [])
        assert read_calibration("c.npz").psf.shape[-1] == side
