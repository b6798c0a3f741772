"""Raw files with any mask, their opcodes and their tags. tifffile writes them."""

import json
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rawpy
import tifffile
import torch

from csc_hdr import CodedCamera, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.camera.colour_array import named
from csc_hdr.io import read_calibration, read_image
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw import read_raw

PLAIN = ("--method", "interpolation", "--color-space", "camera")
SENSOR = {"response": "linear", "bits": 12, "psf": None, "sensor_range": (0, 1)}
SENSOR |= {"black_level": 256 / 4095, "shot_noise": 1e-4, "read_noise": 4e-4}
QUAD, CELLS = Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), Mask("fixed", (1, 1 / 8, 1 / 8, 1), 2)


def write_coded(path, capture, tag="RGGB"):
    cell = np.array(named(tag).cell)
    tags = [(33421, "H", 2, cell.shape), (33422, "B", cell.size, cell.ravel().tolist())]
    tags += [(50706, "B", 4, (1, 4, 0, 0)), (50708, "s", 0, "coded")]
    tags += [(50714, "H", 1, 256), (50717, "H", 1, 4095)]
    counts = (capture.image[0, 0] * 4095).round().numpy().astype(np.uint16)
    tifffile.imwrite(path, counts, photometric="cfa", extratags=tags, metadata=None)


def opcodes(*steps):
    parts = [struct.pack(">4I", code, 0x01030000, 0, len(body)) + body for code, body in steps]
    return "B", list(struct.pack(">I", len(steps)) + b"".join(parts))


def developed(path, **options):
    shot = read_raw(path, **options)
    return shot.develop(Interpolation(check=False)(shot.capture), color_space="camera")


@pytest.fixture(scope="module")
def lit(room):
    return room[..., :192, 128:] ** 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "bayer", "tag"),
    [
        (CELLS, "GRBG", "GRBG"),
        (Mask("interleaved", (1, 1 / 4, 1 / 16), 2), "RGGB", "RGGB"),
        (QUAD, "quad-BGGR", "quad-BGGR"),
        (QUAD, "quad-GBRG", "GBRG"),
    ],
)
def test_the_pattern_of_a_raw_file_is_found(lit, mask, bayer, tag):
    true = CodedCamera(mask, bayer=bayer, **SENSOR)(lit)
    write_coded("a.dng", true, tag)
    shot = read_raw("a.dng")
    assert shot.capture.bayer == bayer and shot.sensor is None
    torch.testing.assert_close(shot.capture.mask, true.mask / true.mask.min(), rtol=0.015, atol=0)
    assert shot.development.ceiling == pytest.approx((1, 1, 1), rel=0.01)


@pytest.mark.slow
def test_camera_flags_and_a_saved_calibration_work_on_raw_files(cli, lit):
    true = CodedCamera(Mask(seed=5), bayer="RGGB", **SENSOR)(lit)
    write_coded("a.dng", true)
    command = ("reconstruct", "a.dng", *PLAIN)
    flags = ("--mask-seed", 5, "--sensor-range", 0, 1, "--noise", 1e-4, 4e-4)
    assert cli(*command, *flags, "-o", "a.exr", "--save-calibration", "c.npz")[::2] == (0, [])
    assert cli(*command, "--calibration", "c.npz", "-o", "b.exr")[::2] == (0, [])
    python = developed(
        "a.dng", mask=Mask(seed=5), sensor_range=(0, 1), shot_noise=1e-4, read_noise=4e-4
    )
    for result in (
        read_image("a.exr"),
        read_image("b.exr"),
        python,
        developed("a.dng", calibration="c.npz"),
    ):
        assert pu21_psnr(result, Interpolation()(true)) > 60


@pytest.mark.slow
def test_a_dual_iso_calibration_is_saved_whole(cli, shoot, room):
    shoot("a.dng", room)
    command = ("reconstruct", "a.dng", *PLAIN)
    assert cli(*command, "-o", "a.exr", "--save-calibration", "c.npz")[::2] == (0, [])
    assert cli(*command, "-o", "b.exr", "--calibration", "c.npz")[::2] == (0, [])
    again = developed("a.dng", **vars(read_raw("a.dng").sensor))
    for result in (read_image("b.exr"), again):
        assert pu21_psnr(result, read_image("a.exr")) > 60


@pytest.mark.slow
def test_an_ordinary_raw_file_is_demosaicked(cli, lit):
    write_coded("a.dng", CodedCamera(torch.ones(192, 256), bayer="RGGB", **SENSOR)(lit / 3))
    command = ("reconstruct", "a.dng", "-o", "a.exr", "--color-space", "camera", "--preset", "fast")
    for flags in ((), ("--mask", "none")):
        assert cli(*command, *flags)[::2] == (0, [])
        assert pu21_psnr(read_image("a.exr") * (1 - 256 / 4095), (lit / 3).clamp_max(0.93)) > 30


def test_calibrate_takes_raw_flats_and_darks(cli):
    mask = Mask("uniform").render(48, 64) * 0.7 + 0.3
    for name, light in (("flat_1", 0.8), ("flat_2", 0.8), ("dark_1", 0.0), ("dark_2", 0.0)):
        write_coded(
            f"{name}.dng",
            CodedCamera(mask, bayer="RGGB", **SENSOR)(torch.full((1, 3, 48, 64), light)),
        )
    assert cli("calibrate", "--flats", "flat_*.dng", "--darks", "dark_*.dng", "-o", "c.npz")[
        ::2
    ] == (0, [])
    found = read_calibration("c.npz")
    assert (found.bayer, found.bits, found.response.name) == ("RGGB", 12, "linear")
    assert found.black_level == pytest.approx(256 / 4095, abs=1e-4)
    assert (found.transmissivity[0] / mask).std() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 1])
def test_banding_is_taken_from_the_masked_border(shoot, room, axis):
    scene = torch.nn.functional.pad(room / 40, (0, 0, 24, 0))
    for name in ("a.dng", "b.dng"):
        shoot(name, scene, border=64, tags={50829: ("I", (24, 64, 280, 448))})
    counts = tifffile.memmap("b.dng")
    offsets = np.random.default_rng(0).normal(0, 5, counts.shape[axis]).round()
    counts[:] = counts + np.expand_dims(offsets, 1 - axis)
    counts.flush()
    clean, mended = (read_raw(name).capture for name in ("a.dng", "b.dng"))
    signals = [c.image - c.at_samples(c.black) for c in (clean, mended)]
    assert 16383 * (signals[0] - signals[1]).square().mean().sqrt() < 1.8


@pytest.mark.slow
def test_gains_of_opcodes_even_the_light(shoot, room):
    shoot("a.dng", room)
    vignette = struct.pack(">7d", 0.8, 0.3, 0, 0, 0, 0.4, 0.5)
    red = struct.pack(">10I4dI4f", 0, 0, 256, 384, 0, 1, 2, 2, 2, 2, 1, 1, 0, 0, 1, 1, 2, 1, 2)
    shoot("b.dng", room, tags={51022: opcodes((3, vignette)), 51009: opcodes((9, red))})
    down, across = np.indices((256, 384)) + 0.5
    squared = ((down - 128) ** 2 + (across - 153.6) ** 2) / (128**2 + 230.4**2)
    expected = np.stack([1 + 0.8 * squared + 0.3 * squared**2] * 3)
    expected[0] *= 1 + across / 384
    torch.testing.assert_close(
        developed("b.dng"), developed("a.dng") * torch.tensor(expected).float()
    )


def test_bad_pixels_of_opcodes_and_of_the_user_are_missing(cli, shoot, room):
    listed = struct.pack(">9I", 0, 1, 1, 10, 36, 20, 46, 22, 49)
    shoot("a.dng", room, border=16, tags={51008: opcodes((5, listed))})
    Path("bad.txt").write_text("# column row time\n7 90 0\n")
    missing = read_raw("a.dng", bad_pixels="bad.txt").capture.mask[0, 0] == 0
    assert missing[10, 20] and missing[20:22, 30:33].all() and missing[90, 7]
    assert missing.sum() < 12


@pytest.mark.slow
def test_other_opcodes_are_passed_on_or_warned_of(cli, shoot, room):
    warp = (1, struct.pack(">I8d", 1, 1, 0.05, 0, 0, 0, 0, 0.5, 0.5))
    crop = {50719: ("I", (10, 6)), 50720: ("I", (300, 200))}
    shoot("a.dng", room, tags=crop | {51022: opcodes(warp), 51009: opcodes((8, bytes(44)))})
    code, _, errors = cli("reconstruct", "a.dng", "-o", "out.dng", *PLAIN)
    assert code == 0 and len(errors) == 1 and "MapPolynomial" in errors[0]
    with tifffile.TiffFile("out.dng") as file:
        page = file.pages.first.pages[0]
        assert bytes(page.tags[51022].value) == bytes(opcodes(warp)[1]) and page.shape[:2] == (
            256,
            384,
        )
        assert (page.tags[50719].value, page.tags[50720].value) == ((10, 6), (300, 200))
    assert (
        "WarpRectilinear is not applied" in cli("reconstruct", "a.dng", "-o", "a.exr", *PLAIN)[2][1]
    )
    shoot("b.dng", room, tags={51022: opcodes((9, b"short"))})
    with pytest.warns(InputWarning, match="GainMap, which is damaged"):
        read_raw("b.dng")


@pytest.mark.slow
@pytest.mark.parametrize("origin", [(0, 0), (8, 6)])
def test_default_crop_counts_from_an_odd_active_area(shoot, room, origin):
    left, top = origin
    shoot("whole.dng", room)
    tags = {50829: ("I", (1, 1, 256, 384)), 33422: ("B", [2, 1, 1, 0])}
    shoot("a.dng", room, tags=tags | {50719: ("I", origin), 50720: ("I", (300, 200))})
    part, whole = developed("a.dng"), developed("whole.dng")[..., 1 + top :, 1 + left :]
    assert part.shape[2:] == (200, 300)
    assert pu21_psnr(part[..., 4:, 4:], whole[..., 4:200, 4:300]) > 38


def test_a_crop_of_a_raw_file_keeps_the_phases(shoot, room):
    sensor = vars(shoot("a.dng", room)[0])
    part, whole = (
        developed("a.dng", crop=(33, 17, 200, 150), **sensor),
        developed("a.dng", **sensor),
    )
    assert pu21_psnr(part[..., 8:-8, 8:-8], whole[..., 25:159, 41:225]) > 45
    with pytest.raises(InputError, match="a.dng: a crop of 400×10"):
        read_raw("a.dng", crop=(0, 0, 400, 10))


@pytest.mark.slow
def test_a_clip_of_dngs_has_one_scale_and_keeps_its_time_code(cli, shoot, room):
    Path("in").mkdir()
    for index in range(3):
        tags = {51043: ("B", [index, 0x30, 0x15, 0x10, 0, 0, 0, 0]), 51044: ("2i", (25000, 1001))}
        tags |= {51081: ("s", "A001"), 50730: ("2i", (index, 2))}
        shoot(f"in/A_{index:06}.dng", room * 3**index, phase=index, tags=tags)
    assert cli("reconstruct", "in", "-o", "out", "--format", "dng", *PLAIN)[::2] == (0, [])
    baselines, levels = set(), []
    for index, path in enumerate(sorted(Path("out").iterdir())):
        with tifffile.TiffFile(path) as file, rawpy.imread(str(path)) as raw:
            tags = file.pages.first.tags
            assert tags["NewSubfileType"].value == 0 and tags[51043].value[0] == index
            assert (tags[51044].value, tags[51081].value) == ((25000, 1001), "A001")
            baselines.add(tags["BaselineExposure"].value)
            levels.append(np.median(raw.raw_image[..., 1]))
    assert len(baselines) == 1 and levels[2] / levels[1] == pytest.approx(3, rel=0.05)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("exiftool"), reason="needs exiftool")
@pytest.mark.parametrize("output", ["out.dng", "out.jpg"])
def test_exiftool_finds_place_description_and_rating(cli, shoot, room, output):
    shoot("a.dng", room, orientation=6, tags={271: ("s", "Maker")})
    tags = {"GPSLatitude": 48.25, "GPSLatitudeRef": "S", "GPSLongitude": 11.5, "GPSAltitude": 520}
    tags |= {"ImageDescription": "Zoë's <room>", "Rating": 4, "Subject": "lamp", "FNumber": 2.8}
    flags = [f"-{name}={value}" for name, value in tags.items()]
    subprocess.run(["exiftool", "-q", "-m", "-n", *flags, "a.dng"], check=True)
    assert cli("reconstruct", "a.dng", "-o", output, "--private-tags", *PLAIN)[::2] == (0, [])
    read = subprocess.check_output(
        ["exiftool", "-j", "-n", "--Composite:all", "-warning", "-all", output]
    )
    found = json.loads(read)[0]
    assert {name: found[name] for name in tags} == tags and "Warning" not in found
    assert (found["Make"], found["Orientation"]) == ("Maker", 6 if "dng" in output else 1)
    if "jpg" in output:
        assert found["NumberOfImages"] == 2
