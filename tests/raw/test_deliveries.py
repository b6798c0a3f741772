"""What people publish: videos of each kind, JPEGs, and DNGs for any editor."""

import json
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rawpy
import tifffile
import torch
from PIL import Image

from csc_hdr.display import tone_map
from csc_hdr.io import read_image
from csc_hdr.io.raw_tags import LENS_MODEL, RawTags, read_tags
from csc_hdr.io.tiff_directories import ASCII, HEADER, SHORT, UNDEFINED, finish
from csc_hdr.io.video_signals import SIGNALS
from tests.mlv_files import block, counts_of, decoded, light_in, needs_ffmpeg, probe, write_clip

QUICK = ("--method", "interpolation", "--mask", "none")
CLOCK = block(b"RTCI", struct.pack("<10H8x", 7, 31, 14, 24, 11, 124, 0, 0, 0, 0))


@pytest.fixture
def clip(room):
    light = room[0, :, 64:128, 96:192].sqrt().clamp_max(1).numpy() * [[[0.5]], [[1]], [[0.7]]]
    write_clip([counts_of(light / (n + 1), 1, seed=n) for n in range(3)], CLOCK)


def ffprobe(path, *options):
    command = ["ffprobe", "-v", "error", *options, "-of", "json", path]
    return json.loads(subprocess.check_output(command))


def codes_in(path):
    content = decoded(path, "-vf", "zscale=range=full,format=gbrp16le", "-f", "rawvideo")
    return np.frombuffer(content, "<u2").reshape(-1, 3, 64, 96)[:, [2, 0, 1]] / 65535


@needs_ffmpeg
@pytest.mark.parametrize("name", ["a.mp4", "a.mov"])
def test_hdr10_states_the_light_that_it_holds(cli, clip, name):
    assert cli("reconstruct", "a.MLV", "-o", name, "--exposure", 2, *QUICK)[::2] == (0, [])
    brightest = light_in(name, (64, 96)).amax(1)
    places = [probe(name)[0]]
    places += ffprobe(name, "-show_frames")["frames"][:1] if name == "a.mp4" else []
    for place in places:
        said = {key: value for part in place["side_data_list"] for key, value in part.items()}
        assert said["max_content"] == pytest.approx(float(brightest.max()), rel=0.25)
        assert said["max_average"] == pytest.approx(float(brightest.mean((1, 2)).max()), rel=0.03)
        peak = np.divide(*map(int, said["max_luminance"].split("/")))
        assert peak == pytest.approx(said["max_content"], abs=1) and peak < 3000
    content = Path(name).read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")


@needs_ffmpeg
def test_an_sdr_video_looks_as_the_jpegs_do(cli, clip):
    assert cli("reconstruct", "a.MLV", "-o", "a.mp4", "--transfer", "sdr", *QUICK)[::2] == (0, [])
    assert cli("reconstruct", "a.MLV", "-o", "out", "--format", "jpg", *QUICK)[0] == 0
    (video,) = probe("a.mp4")
    assert {video[f"color_{part}"] for part in ("primaries", "transfer", "space")} == {"bt709"}
    assert (video["codec_name"], video["pix_fmt"]) == ("h264", "yuv420p")
    stills = np.stack([Image.open(path) for path in sorted(Path("out").iterdir())]) / 255
    error = codes_in("a.mp4") - stills.transpose(0, 3, 1, 2)
    assert np.abs(error.mean((2, 3))).max() < 0.01 and np.median(np.abs(error)) < 0.02


@needs_ffmpeg
def test_hlg_has_white_at_three_quarters_and_rolls_off_above(cli, clip):
    assert cli("reconstruct", "a.MLV", "-o", "a.mp4", "--transfer", "hlg", *QUICK)[::2] == (0, [])
    (video,) = probe("a.mp4")
    assert (video["color_transfer"], video["color_primaries"]) == ("arib-std-b67", "bt2020")
    assert "side_data_list" not in video
    light = torch.tensor([0.18, 1, 4, 30, 1e4]).view(1, 1, 1, -1)
    signal = SIGNALS["hlg"].encode(light).flatten()
    assert signal[:2].tolist() == pytest.approx([0.38, 0.75], abs=0.003)  # ITU-R BT.2408
    assert (signal.diff() > 0).all() and signal.max() <= 1


@needs_ffmpeg
def test_prores_and_dngs_carry_the_time_code_and_the_date(cli, clip):
    assert cli("reconstruct", "a.MLV", "-o", "a.mov", "--frames", "1:", *QUICK)[::2] == (0, [])
    video = probe("a.mov")[0]
    assert (video["tags"]["timecode"], video["nb_read_frames"]) == ("14:31:07:01", "2")
    assert video["tags"]["creation_time"].startswith("2024-12-24T14:31:07")
    assert cli("reconstruct", "a.MLV", "-o", "out", "--format", "dng", *QUICK)[0] == 0
    with tifffile.TiffFile("out/a_000002.dng") as file:
        tags = file.pages.first.tags
        assert tags["TimeCodes"].value[:4] == bytes.fromhex("02073114")
        assert tags["ExifTag"].value["DateTimeOriginal"] == "2024:12:24 14:31:07"


@pytest.mark.slow
@needs_ffmpeg
def test_a_card_s_clips_give_videos_and_its_stills_jpegs(cli, clip, shoot, room):
    Path("card").mkdir()
    for name in ("M01-0001.MLV", "M01-0002.MLV"):
        Path("card", name).write_bytes(Path("a.MLV").read_bytes() + block(b"NULL", name.encode()))
    for number, gain in enumerate((1, 1 / 40)):
        shoot(f"card/IMG_{number}.dng", gain * room[..., 64:128, 96:192].sqrt(), ratio=1, offset=0)
    assert cli("reconstruct", "card", "-o", "out", "--format", "mp4", *QUICK)[::2] == (0, [])
    names = sorted(path.name for path in Path("out").iterdir())
    assert names == ["IMG_0.jpg", "IMG_1.jpg", "M01-0001.mp4", "M01-0002.mp4"]
    bright, dark = (np.median(Image.open(f"out/{name}")) for name in names[:2])
    assert dark == pytest.approx(bright, rel=0.25)


def test_a_saturated_highlight_keeps_its_hue(scene):
    glass = scene.clone()
    glass[..., :8, :8] = torch.tensor([1, 0.3, 0.02]).view(3, 1, 1) * 3 * scene.max()
    red, green, blue = tone_map(glass)[0, :, 4, 4].tolist()
    assert red - blue > 0.2 and (green - blue) / (red - blue) == pytest.approx(
        0.28 / 0.98, abs=0.01
    )


@pytest.mark.parametrize(("bayer", "size"), [("GBRG", (64, 96)), ("RGGB", (200, 300))])
def test_a_dng_can_be_a_mosaic_of_the_sensor_s_own_sites(cli, shoot, room, bayer, size):
    shoot("a.dng", room[..., : size[0], : size[1]].sqrt() / 3, bayer=bayer, ratio=1, offset=0)
    assert cli("reconstruct", "a.dng", "-o", "rgb.dng", *QUICK)[::2] == (0, [])
    assert cli("reconstruct", "a.dng", "-o", "b.dng", "--mosaic-dng", *QUICK)[::2] == (0, [])
    with rawpy.imread("b.dng") as mosaic, rawpy.imread("rgb.dng") as whole:
        assert "".join("RGBG"[site] for site in mosaic.raw_pattern.flat) == bayer
        colours = np.take([0, 1, 2, 1], mosaic.raw_colors_visible)[..., None]
        expected = np.take_along_axis(whole.raw_image_visible, colours, 2)[..., 0]
        assert np.array_equal(mosaic.raw_image_visible, expected)


def test_canon_s_own_note_gives_the_lens_and_its_make_is_said_once():
    lens = b"EF50mm f/1.8 II".ljust(70, b"\0")
    note = struct.pack("<HHHIII", 1, 0x95, ASCII, len(lens), len(HEADER), 0)
    names = {271: (ASCII, "Canon"), 272: (ASCII, "Canon EOS 550D")}
    with open("a.CR2", "wb") as file:
        file.write(HEADER + lens)
        finish(
            file, names | {256: (SHORT, (1,)), 257: (SHORT, (1,))}, {37500: (UNDEFINED, note)}, {}
        )
    tags = read_tags("a.CR2", None)
    assert (tags.exif[LENS_MODEL][1], tags.camera) == ("EF50mm f/1.8 II", "Canon EOS 550D")
    assert RawTags({271: (ASCII, "SONY"), 272: (ASCII, "ILCE-7")}).camera == "SONY ILCE-7"


def test_a_raw_file_with_no_colour_matrix_says_so(cli):
    tags = [(50706, 1, 4, (1, 4, 0, 0)), (33421, 3, 2, (2, 2)), (33422, 1, 4, (0, 1, 1, 2))]
    tifffile.imwrite("a.dng", np.full((64, 64), 999, "u2"), photometric="cfa", extratags=tags)
    code, _, (warning,) = cli("reconstruct", "a.dng", "-o", "a.exr", *QUICK)
    assert code == 0 and "no colour matrix" in warning and read_image("a.exr").min() > 0
    assert not cli("reconstruct", "a.dng", "-o", "a.exr", "--color-space", "camera", *QUICK)[2]
