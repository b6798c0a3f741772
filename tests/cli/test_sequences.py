from pathlib import Path

import pytest
import torch

from csc_hdr import FilterBank
from csc_hdr.io import read_capture, read_image, save_filters, write_image

FAST = ("--method", "interpolation")


@pytest.fixture(autouse=True)
def frames(cli, scene, seeded_in_a_scratch_folder):
    Path("scenes").mkdir()
    for index in range(5):
        write_image(
            f"scenes/f_{index:03}.exr", scene[..., :48, 8 * index : 8 * index + 64] * 2**index
        )
    assert cli("simulate", "scenes", "-o", "coded")[::2] == (0, [])


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).iterdir()}


def test_a_sequence_has_one_mask_and_one_exposure():
    first, last = read_capture("coded/f_000.png"), read_capture("coded/f_004.png")
    assert torch.equal(first.mask, last.mask) and torch.equal(first.sensor_range, last.sensor_range)
    assert last.image.mean() > first.image.mean()


@pytest.mark.parametrize("source", ["coded", "coded/*.png", "coded/f_%03d.png", "coded/f_###.png"])
def test_ways_to_name_frames(cli, source):
    assert cli("reconstruct", source, "-o", "out", *FAST)[::2] == (0, [])
    assert sorted(stamps("out")) == [f"f_{index:03}.exr" for index in range(5)]


def test_a_bad_frame_is_reported_and_the_run_resumes(cli):
    broken = Path("coded/f_002.png")
    whole = broken.read_bytes()
    broken.write_bytes(whole[:200])
    code, _, errors = cli("reconstruct", "coded", "-o", "out", *FAST)
    assert code == 1 and "f_002.png: truncated" in errors[0] and "4 written" in errors[1]
    before = stamps("out")
    broken.write_bytes(whole)
    assert "1 written, 4 already done" in cli("reconstruct", "coded", "-o", "out", *FAST)[1]
    assert before.items() < stamps("out").items()
    assert "5 written" in cli("reconstruct", "coded", "-o", "out", "--overwrite", *FAST)[1]


def test_a_resumed_simulation_keeps_its_exposure(cli):
    expected = Path("coded/f_004.png").read_bytes()
    Path("coded/f_004.png").unlink()
    assert "1 written" in cli("simulate", "scenes", "-o", "coded")[1]
    assert Path("coded/f_004.png").read_bytes() == expected


def test_two_scenes_of_one_name_both_get_captures(cli, scene):
    write_image("scenes/f_000.pfm", scene)
    assert cli("simulate", "scenes", "-o", "again")[0] == 0 and len(stamps("again")) == 6


@pytest.mark.slow
def test_two_processes_write_each_frame_once(cli, python):
    Path("logged.py").write_text(
        "import os, sys\n"
        "from csc_hdr.cli.main import main\n"
        "def log(event, details):\n"
        "    if event == 'os.rename' and str(details[1]).endswith('.exr'):\n"
        "        with open('writes.txt', 'a') as file:\n"
        "            print(os.getpid(), details[1], file=file)\n"
        "sys.addaudithook(log)\n"
        "sys.exit(main())\n"
    )
    assert "5 written" in python(
        "logged.py", "reconstruct", "coded", "-o", "two", "--devices", 2, *FAST
    )
    writers, written = zip(
        *map(str.split, Path("writes.txt").read_text().splitlines()), strict=True
    )
    assert len(set(writers)) == 2 and len(written) == len(set(written)) == 5
    cli("reconstruct", "coded", "-o", "one", *FAST)
    for name in stamps("one"):
        torch.testing.assert_close(read_image(f"two/{name}"), read_image(f"one/{name}"))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["exr", "hdr", "pfm", "tif", "npy", "dng", "jpg"])
def test_a_frame_is_redone_when_it_would_be_made_differently(cli, suffix):
    command = ("reconstruct", "coded/f_00[01].png", "-o", "out", "--format", suffix, "--preview")
    assert "2 written" in cli(*command, *FAST)[1]
    assert "2 already done" in cli(*command, *FAST, "--memory", 2)[1]
    assert "2 written" in cli(*command, *FAST, "--psf", "none")[1]


def test_files_count_by_their_content_and_a_file_without_a_record_is_a_stranger_s(cli):
    def run(seed):
        save_filters("bank.pt", FilterBank.random(2, 3, seed=seed))
        return cli("reconstruct", "coded", "-o", "out", "--filters", "bank.pt", "--iterations", 1)[
            1
        ]

    assert "5 written" in run(0) and "5 already done" in run(0)
    write_image("out/f_000.exr", read_image("out/f_000.exr"))
    edited = Path("out/f_000.exr").read_bytes()
    assert "5 written" in run(1) and Path("out/f_000.exr").read_bytes() == edited
    assert "5 written" in cli("simulate", "scenes", "-o", "coded", "--metering", "highlights")[1]
