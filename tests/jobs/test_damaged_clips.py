"""A damaged frame costs only itself."""

import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

from csc_hdr import InputWarning, reconstruct_files
from csc_hdr.io import read_image
from csc_hdr.io.mlv import Clip
from csc_hdr.metrics.scores import pu21_psnr
from tests.dual_iso_files import write_dual_iso
from tests.mlv_files import description, frame, header, needs_ffmpeg, probe

FAST = ("--preset", "fast", "--color-space", "camera")


@pytest.fixture(scope="module")
def frames(scene, tmp_path_factory):
    path, found = tmp_path_factory.mktemp("clip") / "frame.dng", []
    for seed in range(5):
        write_dual_iso(path, scene.sqrt() / 20, seed=seed, white=(15000, 15000))
        found.append(tifffile.imread(path))
    return found


def write(name, frames, damage=lambda block: block, lossless=False, numbers=range(5)):
    blocks = [frame(one, n, lossless=lossless) for n, one in zip(numbers, frames, strict=True)]
    blocks[2] = damage(blocks[2])
    Path(name).write_bytes(header(lossless) + description(frames[0].shape, 14) + b"".join(blocks))


@pytest.fixture(scope="module")
def whole(frames, tmp_path_factory):
    write(path := tmp_path_factory.mktemp("whole") / "a.mlv", frames)
    report = reconstruct_files(path, path.parent / "out", preset="fast", color_space="camera")
    return [*map(read_image, report.written)]


def cut_short(block):
    return block[:4] + struct.pack("<I", len(block) // 2) + block[8 : len(block) // 2]


DAMAGE = {
    "garbage": (False, lambda b: b[:44] + np.random.default_rng(0).bytes(len(b) - 44)),
    "zeros": (False, lambda b: b[:44].ljust(len(b), b"\0")),
    "half zeros": (True, lambda b: b[: len(b) // 2].ljust(len(b), b"\0")),
    "cut short": (True, cut_short),
    "a bad header": (False, lambda b: b"\xff" * 8 + b[8:]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", DAMAGE)
def test_the_other_frames_are_as_good_as_ever(cli, frames, whole, kind):
    lossless, damage = DAMAGE[kind]
    write("a.mlv", frames, damage, lossless)
    code, _, errors = cli("reconstruct", "a.mlv", "-o", "out", *FAST)
    assert code == 1 and "frame 2" in errors[0] and "damaged" in errors[0]
    assert not Path("out/a_000002.exr").exists()
    for index in (0, 1, 3, 4):
        assert pu21_psnr(read_image(f"out/a_{index:06}.exr"), whole[index]) > 40


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["garbage_frame", "half_frame", "short_frame", "lost_frame", "bad_header"]
)
def test_another_writer_s_damaged_clips(cli, data, name):
    shutil.copy(data / f"faults/cameras/{name}.mlv", "a.mlv")
    code, _, errors = cli("reconstruct", "a.mlv", "-o", "out", "--strict", *FAST)
    assert code == 1 and "frame 2" in errors[-2] and "4 written" in errors[-1]
    first, *others = map(read_image, sorted(Path("out").iterdir()))
    assert min(pu21_psnr(other, first) for other in others) > 30


@pytest.mark.slow
@needs_ffmpeg
@pytest.mark.parametrize("kind", ["zeros", "a bad header"])
def test_a_video_gets_a_stand_in(cli, frames, kind):
    write("a.mlv", frames, DAMAGE[kind][1])
    code, _, errors = cli("reconstruct", "a.mlv", "-o", "a.mp4", *FAST)
    assert code == 1 and "frame 2" in errors[0] and probe("a.mp4")[0]["nb_read_frames"] == "5"


@pytest.mark.slow
@needs_ffmpeg
def test_a_black_frame_does_not_end_a_video(cli, frames):
    black = np.random.default_rng(0).normal(2048, 6, frames[0].shape).round().astype(np.uint16)
    write("a.mlv", [black, *frames[1:4], black])
    assert cli("reconstruct", "a.mlv", "-o", "a.mp4", *FAST)[::2] == (0, [])
    assert probe("a.mp4")[0]["nb_read_frames"] == "5"


def test_a_wild_frame_number_does_not_stretch_a_clip(frames):
    write("a.mlv", frames, lambda block: block[:16] + struct.pack("<I", 90_000) + block[20:])
    with pytest.warns(InputWarning, match="do not fit their time"):
        assert Clip(Path("a.mlv")).numbers == [0, 1, 2, 3, 4]


def test_fewer_frames_or_parts_than_the_header_states_are_said(frames):
    start = header(parts=2, frames=9) + description(frames[0].shape, 14)
    Path("a.mlv").write_bytes(start + frame(frames[0], 0))
    with pytest.warns(InputWarning) as caught:
        Clip(Path("a.mlv"))
    parts, count = (str(one.message) for one in caught)
    assert "states 2 parts, and it has 1" in parts and "states 9 frames, and it has 1" in count
