"""MLV clips and HDR video."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from torch.nn.functional import avg_pool2d

from csc_hdr import InputError, InputWarning
from csc_hdr.io import read_image
from csc_hdr.io.mlv import Clip
from csc_hdr.raw import read_raw
from tests.mlv_files import (
    MATRIX,
    block,
    decoded,
    description,
    frame,
    header,
    light_in,
    needs_ffmpeg,
    probe,
    sound,
    write_clip,
)

QUICK, FAST = ("--method", "interpolation"), ("--preset", "fast")


@pytest.fixture
def dusk(shoot, room):
    """Four frames, each a stop darker."""
    frames = []
    for index in range(4):
        shoot("frame.dng", room[..., 64:192, 96:288] / 2**index, seed=index, white=(15000, 15000))
        frames.append(tifffile.imread("frame.dng"))
    return frames


@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize("bits", [10, 12, 14])
def test_a_split_clip_out_of_order_gives_its_counts(bits, lossless):
    frames = np.random.default_rng(0).integers(2**bits, size=(4, 12, 40)).astype(np.uint16)
    blocks = [frame(counts, n, bits, lossless) for n, counts in enumerate(frames)]
    start = header(lossless) + blocks[2] + description((12, 40), bits) + block(b"NULL", bytes(9))
    Path("a.MLV").write_bytes(start + blocks[0])
    Path("a.M00").write_bytes(header(lossless) + blocks[3] + blocks[1])
    clip = Clip(Path("a.MLV"))
    assert np.array_equal([clip.counts(index) for index in range(4)], frames)

    Path("a.M00").write_bytes(header(lossless) + blocks[1] + blocks[3][:-5])
    with pytest.warns(InputWarning, match="a.M00 is cut short"):
        assert Clip(Path("a.MLV")).numbers == [0, 1, 2]
    Path("a.M00").write_bytes(header(lossless, identity=8))
    with pytest.raises(InputError, match="another recording"):
        Clip(Path("a.MLV"))


@pytest.mark.parametrize("content", [b"MLVI", header(), header() + bytes(99), b"RIFF" * 30])
def test_a_damaged_clip_is_refused(cli, content):
    Path("a.mlv").write_bytes(content)
    code, _, errors = cli("reconstruct", "a.mlv", "-o", "a.mp4")
    assert code == 1 and "truncated" in errors[-1] and [*Path().iterdir()] == [Path("a.mlv")]


@pytest.mark.slow
def test_a_clip_s_levels_and_white_balance_are_used(dusk):
    write_clip(dusk)
    shot = read_raw("a.MLV", frame=1)
    assert shot.sensor.ratio == pytest.approx(7.7, rel=0.02)
    assert shot.sensor.black == pytest.approx(2048, abs=2)
    assert shot.development.white_balance == pytest.approx((2, 1, 1024 / 717))
    write_clip(dusk, balance=(9, 6504, 0, 0, 0))
    neutral = np.reshape(MATRIX, (3, 3)) @ [0.9505, 1, 1.089]  # D65
    gains = read_raw("a.MLV").development.white_balance
    assert gains == pytest.approx(neutral[1] / neutral, rel=0.003)


@pytest.mark.slow
@needs_ffmpeg
@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [("a.mp4", "hevc", "yuv420p10le"), ("a.mov", "prores", "yuv422p10le")],
)
def test_a_clip_becomes_a_tagged_video_of_its_frames(cli, dusk, name, codec, pixels):
    tone = (8000 * np.sin(np.arange(8008)[:, None] * [0.05, 0.11])).astype("<i2")
    write_clip(dusk, sound(tone))
    code, printed, errors = cli("reconstruct", "a.MLV", "-o", name, *FAST)
    assert (code, errors) == (0, []) and "4 frames of 192×128 and 14 bits" in printed
    video, audio = probe(name)[:2]
    expected = {"codec_name": codec, "pix_fmt": pixels, "color_transfer": "smpte2084"}
    expected |= {"color_primaries": "bt2020", "color_space": "bt2020nc", "color_range": "tv"}
    expected |= {"r_frame_rate": "24000/1001", "nb_read_frames": "4"}
    assert {key: video[key] for key in expected} == expected and audio["channels"] == 2
    heard = np.frombuffer(decoded(name, "-f", "s16le"), "<i2").reshape(-1, 2)[: len(tone)]
    assert np.abs(heard - tone).mean() <= (0 if codec == "prores" else 400)

    assert cli("reconstruct", "a.MLV", "-o", "exr", "--color-space", "rec2020", *FAST)[0] == 0
    gain = 203 * 2 ** float(printed.split("--exposure ")[1].split()[0])
    files = sorted(Path("exr").iterdir())
    frames = gain * torch.cat([read_image(path, convert_primaries=False) for path in files])
    seen, wanted = light_in(name, (128, 192)), frames.clamp_max(10000).double()
    # Chroma has half the resolution, so colours are compared over 4×4 pixels.
    for view in (partial(torch.mean, dim=1, keepdim=True), partial(avg_pool2d, kernel_size=4)):
        error = (view(seen) + 0.5).log() - (view(wanted) + 0.5).log()
        assert error.abs().median() < 0.05 and error.flatten(2).median(2).values.abs().max() < 0.02


@pytest.mark.slow
@needs_ffmpeg
def test_a_dropped_frame_keeps_its_time_and_late_sound_its_delay(cli, dusk):
    write_clip(dusk, sound(np.full((4000, 2), 99, "<i2"), time=100_000), numbers=(0, 1, 3, 4))
    code, _, errors = cli("reconstruct", "a.MLV", "-o", "a.mov", *QUICK)
    assert code == 0 and errors == ["warning: a.MLV: 1 of its 5 frames are missing"]
    light = light_in("a.mov", (128, 192))
    assert len(light) == 5 and light[1].equal(light[2])
    heard = np.frombuffer(decoded("a.mov", "-f", "s16le"), "<i2")[::2]
    assert len(heard) == 10010 and np.flatnonzero(heard).tolist() == [*range(4800, 8800)]


@pytest.mark.slow
@needs_ffmpeg
def test_frames_need_a_rate_and_a_video_needs_good_frames(cli, shoot, room):
    Path("clip").mkdir()
    for index in range(3):
        shoot(f"clip/{index}.dng", room[..., 64:193, 96:289], seed=index)
    command = ("reconstruct", "clip", "-o", "a.mp4", *QUICK)
    assert "give --fps" in cli(*command)[2][0]
    assert cli(*command, "--fps", 30)[::2] == (0, [])
    (video,), before = probe("a.mp4"), Path("a.mp4").read_bytes()
    assert (video["width"], video["height"], video["r_frame_rate"]) == (194, 130, "30/1")
    for index in (1, 2):
        Path(f"clip/{index}.dng").write_bytes(b"II*\0 nothing")
    assert cli(*command, "--fps", 30)[0] == 1 and Path("a.mp4").read_bytes() == before
    assert sorted(path.name for path in Path().iterdir()) == ["a.mp4", "clip"]


@pytest.mark.slow
def test_a_sequence_has_one_exposure_and_one_tone_curve(cli, dusk):
    def brightness(folder, *flags):
        command = ("reconstruct", "a.MLV", "-o", folder, "--format", "jpg", "--preview")
        code, printed, _ = cli(*command, *QUICK, *flags)
        assert code == 0
        names = [f"{folder}/a_{n:06}{end}" for end in (".jpg", "_preview.png") for n in range(4)]
        return torch.stack([read_image(name).median() for name in names]).view(2, 4), printed

    write_clip(dusk)
    levels, printed = brightness("one")
    assert (levels[:, 1:] < 0.85 * levels[:, :-1]).all()
    stops = float(printed.split("--exposure ")[1].split()[0])
    assert brightness("same", "--exposure", stops)[0].equal(levels)
    brighter = brightness("brighter", "--exposure", stops + 1)[0]
    torch.testing.assert_close(brighter[:, 1:], levels[:, :-1], rtol=0.1, atol=0)
    own = brightness("own", "--exposure", "each")[0]
    assert own.min() > 0.7 * own.max()
    gains = {
        path.read_bytes().split(b"radiance gain ")[1][:6] for path in Path("one").glob("*.jpg")
    }
    assert len(gains) == 1 and float(*gains) == pytest.approx(2**stops, rel=1e-3)


@pytest.mark.slow
@needs_ffmpeg
@pytest.mark.parametrize("kind", ["exr", "pfm"])
def test_ffmpeg_reads_our_frames_and_a_rerun_knows_them(cli, dusk, kind):
    write_clip(dusk[:2])
    flags = ("--iso-phase", 1, "--iso-ratio", 7.7, "--iso-white", 15000, 15000, "--iso-black", 2048)
    flags += ("--white-balance", 2.01, 1, 1.43, "--color-matrix", *np.eye(3).ravel(), *QUICK)
    command = ("reconstruct", "a.MLV", "-o", "out", "--format", kind, *flags)
    assert cli(*command)[0] == 0 and "2 already done" in cli(*command)[1]
    content = decoded(f"out/a_000000.{kind}", "-pix_fmt", "gbrpf32le", "-f", "rawvideo")
    seen = torch.from_numpy(np.frombuffer(content, "<f4").reshape(3, 128, 192)[[2, 0, 1]])
    ours = read_image(f"out/a_000000.{kind}")[0]
    assert seen.equal(ours) or seen.equal(ours.flip(1))  # ffmpeg 5.1 reads a PFM from the top
    assert "2 written" in cli(*command, "--iso-black-offset", 9)[1]
