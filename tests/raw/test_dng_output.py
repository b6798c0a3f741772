import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rawpy
import tifffile
import torch
import torch.nn.functional as F

from csc_hdr import CodedCamera, InputError
from csc_hdr.baselines import Interpolation
from csc_hdr.io import read_image, write_capture
from csc_hdr.io.raw_tags import RawTags
from csc_hdr.jobs import outputs
from csc_hdr.raw import read_raw
from csc_hdr.raw.development import Development
from csc_hdr.raw.dng_drafts import Draft
from csc_hdr.raw.dng_output import Scale, Start, write_dng
from tests.dual_iso_files import write_dual_iso

PATCHES = torch.tensor([[0.2, 0.05, 0.03], [0.04, 0.15, 0.05], [0.03, 0.06, 0.2], [0.1, 0.1, 0.1]])
CAMERA = {
    271: ("s", "Maker"),
    272: ("s", "Model 7"),
    33434: ("2I", (1, 250)),
    42036: ("s", "50 mm"),
    50730: ("2i", (1, 2)),
}
FAST = ("--method", "interpolation")


@pytest.fixture
def written(cli, shoot):
    scene = F.interpolate(PATCHES.T.reshape(1, 3, 2, 2), (160, 320))
    scene[..., 4:20, 4:20] = 9
    shoot("a.dng", scene, orientation=6, tags=CAMERA)
    for output in ("out.dng", "out.exr"):
        assert cli("reconstruct", "a.dng", "-o", output, *FAST)[::2] == (0, [])
    return read_image("out.exr")


def patches(image):
    """The middle of each quarter."""
    return F.adaptive_avg_pool2d(image, 6)[..., 1::3, 1::3]


def assert_same_colours(theirs, ours, tolerance):
    assert theirs.shape[2] > theirs.shape[3]
    theirs, ours = patches(theirs), patches(ours)
    torch.testing.assert_close(theirs * ours.mean() / theirs.mean(), ours, rtol=tolerance, atol=0)


@pytest.mark.slow
def test_libraw_gives_our_colours_and_the_thumbnail(written):
    with rawpy.imread("out.dng") as raw:
        assert raw.extract_thumb().data.shape == (128, 256, 3)
        linear = {
            "gamma": (1, 1),
            "no_auto_bright": True,
            "output_bps": 16,
            "adjust_maximum_thr": 0,
        }
        theirs = torch.from_numpy(raw.postprocess(use_camera_wb=True, **linear) / 65535).float()
    theirs = theirs.permute(2, 0, 1)[None]
    with tifffile.TiffFile("out.dng") as file:
        stops = np.divide(*file.pages.first.tags["BaselineExposure"].value) - 0.5
    torch.testing.assert_close(theirs * 2**stops, written.clamp_max(2**stops), rtol=0.01, atol=1e-3)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("rawtherapee-cli"), reason="needs rawtherapee-cli")
def test_rawtherapee_gives_our_colours(written, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    subprocess.run(
        ["rawtherapee-cli", "-o", "rt.tif", "-t", "-b16", "-c", "out.dng"],
        check=True,
        capture_output=True,
    )
    assert_same_colours(read_image("rt.tif"), written, 0.05)


@pytest.mark.slow
def test_the_source_s_tags_are_kept(written):
    with tifffile.TiffFile("out.dng") as ours, tifffile.TiffFile("a.dng") as source:
        tags, exif = ours.pages.first.tags, ours.pages.first.tags["ExifTag"].value
        for name in (
            "Make",
            "Model",
            "UniqueCameraModel",
            "ColorMatrix1",
            "CalibrationIlluminant1",
            "Orientation",
        ):
            assert tags[name].value == source.pages.first.tags[name].value
    assert (exif["ExposureTime"], exif["LensModel"]) == ((1, 250), "50 mm")


def test_sixteen_stops_survive_to_the_code(shoot, room):
    shoot("a.dng", room)
    radiance = 0.5 * 2 ** (-14 * torch.rand(room.shape))
    radiance[..., :8, :8] = 9
    read_raw("a.dng").write_dng("out.dng", radiance)
    with rawpy.imread("out.dng") as raw:
        codes = torch.from_numpy(raw.raw_image[..., :3].astype(np.float32)).permute(2, 0, 1)[None]
    assert 55000 < codes.max() <= 65535
    codes, radiance = codes[radiance < 9], radiance[radiance < 9]
    assert (codes - radiance * codes.sum() / radiance.sum()).abs().max() < 0.6


def test_an_input_is_never_replaced(cli, shoot, room):
    Path("card").mkdir()
    shoot("card/A.DNG", room)
    code, _, errors = cli("reconstruct", "card/A.DNG", "-o", "card/a.dng")
    assert code == 1 and "input" in errors[0]
    shot = read_raw("card/A.DNG")
    with pytest.raises(InputError, match="input"):
        shot.write_dng("card/A.dng", Interpolation()(shot.capture))
    assert [path.name for path in Path("card").iterdir()] == ["A.DNG"]


@pytest.mark.parametrize("size", [(96, 48), (300, 260)], ids=["one strip", "four tiles"])
def test_a_coded_image_becomes_a_dng_in_srgb_colours(cli, size):
    scene = F.interpolate(PATCHES.T.reshape(1, 3, 2, 2), size)
    write_capture("a.png", CodedCamera()(scene))
    assert cli("reconstruct", "a.png", "-o", "a.dng", "--preview", *FAST)[0] == 0
    with rawpy.imread("a.dng") as raw:
        theirs = raw.postprocess(
            use_camera_wb=True, gamma=(1, 1), no_auto_bright=True, output_bps=16
        )
    assert_same_colours(
        torch.from_numpy(theirs / 65535).float().permute(2, 0, 1)[None], scene, 0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({}, []),
        (
            {"border": 40, "tags": {50719: ("I", (3, 5)), 50720: ("I", (280, 530))}},
            ["--mosaic-dng"],
        ),
        ({}, ["--color-space", "camera"]),
    ],
    ids=["whole", "cropped mosaic", "camera colours"],
)
def test_a_dng_that_is_begun_during_the_solve_is_the_same_file(
    cli, scene, options, flags, monkeypatch
):
    light = scene.tile(1, 1, 6, 2) / scene.max()
    light[..., 500:520, 100:120] = 1e3
    write_dual_iso("a.dng", light, **options)
    flags = [*flags, "--preset", "fast", "--memory", "0.04", "--no-self-calibration", "--force"]
    assert cli("reconstruct", "a.dng", "-o", "late.dng", *flags)[0] == 0

    rows, advance = [], Draft.advance

    def at_once(draft, radiance, solved_rows):
        advance(draft, radiance, solved_rows)
        draft._writer.submit(lambda: rows.append(draft.start().rows)).result()

    monkeypatch.setattr(Draft, "advance", at_once)
    monkeypatch.setattr(outputs, "_WORTH_A_DRAFT", 0)
    Path("early").mkdir()
    assert cli("reconstruct", "a.dng", "-o", "early/a.dng", *flags)[0] == 0
    assert rows[-1] > 0 and [*Path("early").iterdir()] == [Path("early/a.dng")]
    assert Path("early/a.dng").read_bytes() == Path("late.dng").read_bytes()


def test_tiles_of_another_scale_are_encoded_anew():
    radiance, development = torch.rand(1, 3, 300, 40) * 50, Development()
    start = Start(Scale.of(development, RawTags()).stops, 160, [b"for a darker picture"])
    write_dng("a.dng", radiance, development, RawTags(), start=start)
    write_dng("b.dng", radiance, development, RawTags())
    assert Path("a.dng").read_bytes() == Path("b.dng").read_bytes()
