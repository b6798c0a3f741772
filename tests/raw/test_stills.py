"""A camera's card, dark frames, grey sensors, wide gamuts, and what a DNG says in full."""

import struct
from pathlib import Path

import numpy as np
import OpenEXR
import pytest
import tifffile
import torch
from PIL import Image

from csc_hdr import CodedCamera, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.io import read_calibration, read_image
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw import read_raw
from csc_hdr.raw.frames import read_raw_frame
from csc_hdr.raw.options import ReadOptions
from csc_hdr.raw.reader import CaptureReader

QUICK = ("--method", "interpolation")


@pytest.fixture
def small(room):
    return (room[..., 64:192, 96:288].sqrt() / 3).clamp_max(0.5)


def score_of(picture, truth):
    return pu21_psnr(picture * (truth / picture.clamp_min(1e-9)).median(), truth)


def write_dng(path, counts, tags=(), byteorder="<", grey=False):
    usual = {50706: ("B", (1, 4, 0, 0)), 50708: ("s", "test"), 50717: ("H", 4095)}
    usual |= {} if grey else {33421: ("H", (2, 2)), 33422: ("B", (0, 1, 1, 2))}
    extras = [
        (code, kind, len(value) if kind == "B" else np.size(value) // len(kind), value)
        for code, (kind, value) in (usual | dict(tags)).items()
    ]
    options = {
        "photometric": "minisblack" if grey else "cfa",
        "byteorder": byteorder,
        "metadata": None,
    }
    tifffile.imwrite(path, np.asarray(counts, np.uint16), extratags=extras, **options)
    if grey:  # tifffile takes LinearRaw to have three colours
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags[262].overwrite(34892)


def opcodes(*parts):
    whole = [struct.pack(">I4BII", code, 1, minor, 0, 0, 0, len(b)) + b for code, minor, b in parts]
    return ("B", struct.pack(">I", len(parts)) + b"".join(whole))


@pytest.mark.slow
def test_a_card_is_developed_in_one_run(cli, shoot, small):
    for folder, name, ratio in (("100", "A", 7.7), ("100", "B", 1), ("101", "A", 1)):
        Path("card/DCIM", folder).mkdir(parents=True, exist_ok=True)
        plain = {"offset": 0, "read_noise": (6, 6), "white": (15000, 15000)} if ratio == 1 else {}
        shoot(f"card/DCIM/{folder}/{name}.DNG", small, ratio=ratio, **plain)
        Image.new("RGB", (32, 32)).save(f"card/DCIM/{folder}/{name}.JPG")
    Path("card/.Trashes").mkdir(), Path("card/.Trashes/C.DNG").write_text("gone")
    code, printed, errors = cli("reconstruct", "card", "-o", "card/out", *QUICK)
    assert (code, errors) == (0, []) and printed.count("has no pattern") == 2
    names = ["100_A.exr", "101_A.exr", "B.exr"]
    assert sorted(path.name for path in Path("card/out").iterdir()) == names
    for name in names:
        ratios = read_image(f"card/out/{name}").mean((2, 3)) / small.mean((2, 3))
        assert 0.9 < ratios.min() <= ratios.max() < 1.15
    assert "3 written" in cli("reconstruct", "card", "-o", "elsewhere", *QUICK)[1]


@pytest.mark.slow
def test_a_dark_frame_takes_away_warm_pixels_and_glow(shoot, small):
    rng, small = np.random.default_rng(1), gaussian_blur(small, 3) / 4
    warm = (rng.random((128, 192)) < 0.03) * rng.uniform(0.004, 0.02, (128, 192))
    leak = torch.from_numpy(warm + np.linspace(0, 0.004, 192)).float().expand(1, 3, -1, -1)
    shoot("clean.dng", small, border=32), shoot("warm.dng", small + leak, border=32)
    for seed in (1, 2, 3):
        shoot(f"dark{seed}.dng", leak, border=32, seed=seed)
    shoot("other.dng", 3 * leak, border=32, seed=4), shoot("lit.dng", small + 0.9, border=32)

    def score(name, **options):
        shot = read_raw(name, **options)
        return score_of(shot.develop(Interpolation(check=False)(shot.capture)), small)

    darks = [f"dark{seed}.dng" for seed in (1, 2, 3)]
    assert score("warm.dng") + 3 < score("warm.dng", dark=darks) > score("clean.dng") - 2.5
    with pytest.warns(InputWarning, match="same exposure time"):
        read_raw("warm.dng", dark="other.dng", phase=1, ratio=7.7)
    with pytest.raises(InputError, match="not dark"):
        read_raw("warm.dng", dark="lit.dng")


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--bayer", "none")])
def test_a_grey_sensor_s_dng_opens(cli, small, flags):
    scene = small.mean(1, keepdim=True)
    sensor = {"response": "linear", "bits": 12, "sensor_range": (0, 0.125), "black_level": 1 / 16}
    capture = CodedCamera(torch.tensor([[1, 1 / 8]]), psf=None, **sensor)(scene)
    write_dng("a.dng", (capture.image[0, 0] * 4095).round(), {50714: ("H", 256)}, grey=not flags)
    assert cli("reconstruct", "a.dng", "-o", "a.exr", "--preview", *QUICK, *flags)[::2] == (0, [])
    assert score_of(read_image("a.exr"), scene) > score_of(Interpolation()(capture), scene) - 0.3
    if flags:
        assert "give --bayer none" in cli("reconstruct", "a.dng", "-o", "a.exr", *QUICK)[2][0]


@pytest.mark.parametrize(
    ("space", "from_srgb"),
    [  # from ITU-R BT.2087, and from the ACES project's transforms
        ("rec2020", [[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.088, 0.8956]]),
        ("acescg", [[0.6131, 0.3395, 0.0474], [0.0702, 0.9164, 0.0135], [0.0206, 0.1096, 0.8698]]),
    ],
)
def test_a_wide_gamut_keeps_a_colour_outside_srgb(cli, shoot, space, from_srgb):
    blue = torch.tensor([-0.004, 0.01, 0.08])
    shoot("a.dng", blue.view(1, 3, 1, 1).expand(1, 3, 64, 96), ratio=1, offset=0)
    for name in (space, "srgb"):
        flags = ("--mask", "none", "--color-space", name, "--preview", *QUICK)
        assert cli("reconstruct", "a.dng", "-o", f"{name}.exr", *flags)[::2] == (0, [])
    stored = read_image(f"{space}.exr", convert_primaries=False).mean((0, 2, 3))
    torch.testing.assert_close(stored, torch.tensor(from_srgb) @ blue, rtol=0.02, atol=1e-4)
    assert "chromaticities" in OpenEXR.File(f"{space}.exr").header()
    torch.testing.assert_close(
        read_image(f"{space}.exr"), read_image("srgb.exr"), atol=2e-3, rtol=0
    )


def test_a_module_s_colours_are_stated_kept_and_told_to_a_dng(cli, small):
    import rawpy

    matrix, gains = np.array([[1.6, -0.4, -0.2], [-0.3, 1.5, -0.2], [0, -0.5, 1.5]]), [1.9, 1, 1.6]
    seen = torch.einsum("dc,bchw->bdhw", torch.tensor(matrix * gains).float().inverse(), small)
    options = {"psf": None, "response": "linear", "sensor_range": (0, 0.125), "bits": 12}
    capture = CodedCamera(Mask("interleaved", block=2), bayer="RGGB", **options)(seen)
    (capture.image * 4095).round().numpy().astype("<u2").tofile("a.raw")
    layout = ("reconstruct", "a.raw", "--raw-size", 192, 128, "--bits", 12, *QUICK)
    camera = "--mask dual-iso --bayer RGGB --psf none --response linear --sensor-range 0 0.125"
    colours = ("--white-balance", *gains, "--color-matrix", *matrix.ravel())
    first = (*layout, *camera.split(), *colours, "--save-calibration", "c.npz", "-o", "a.exr")
    assert cli(*first)[::2] == (0, [])
    assert read_calibration("c.npz").white_balance == tuple(gains)
    assert (read_image("a.exr") / small).flatten(2).median(2).values.sub(1).abs().max() < 0.01
    assert cli(*layout, "--calibration", "c.npz", "-o", "a.dng")[::2] == (0, [])
    with rawpy.imread("a.dng") as raw:
        np.testing.assert_allclose(raw.color_matrix[:, :3], matrix, atol=0.01)
        np.testing.assert_allclose(raw.camera_whitebalance[:3], gains, rtol=0.01)
    assert "sum to 3, 3, 3" in cli(*layout, "--color-matrix", *[1] * 9, "-o", "b.exr")[2][0]


ROWS, COLUMNS = np.indices((64, 96))


def hundredths(values):
    return [part for value in np.ravel(values) for part in (round(100 * value), 100)]


@pytest.mark.parametrize(
    ("black", "tags"),
    [
        (63.9 + 0 * ROWS, {50714: ("2I", hundredths(63.9))}),
        (256 + 30 * (ROWS // 2 % 2), {50713: ("H", (4, 1)), 50714: ("H", (256, 256, 286, 286))}),
        (200 + ROWS % 3 * 9, {50713: ("H", (3, 1)), 50714: ("H", (200, 209, 218))}),
        (
            256 + ROWS / 4 - COLUMNS / 2,
            {
                50714: ("H", 256),
                50715: ("2i", hundredths(-COLUMNS[0] / 2)),
                50716: ("2i", hundredths(ROWS[:, 0] / 4)),
            },
        ),
        (
            np.array([[250, 256], [260, 270]])[(ROWS - 1) % 2, (COLUMNS - 1) % 2],
            {
                50713: ("H", (2, 2)),
                50714: ("H", (250, 256, 260, 270)),
                50829: ("I", (1, 1, 63, 95)),
            },
        ),
    ],
    ids=["a fraction", "by row pairs", "by three rows", "by lines", "from an odd corner"],
)
def test_a_dng_s_black_levels_hold_in_full(black, tags):
    counts = 1000 + np.random.default_rng(0).integers(200, size=black.shape)
    write_dng("a.dng", counts, tags)
    capture = CaptureReader(ReadOptions()).as_stated((Path("a.dng"), None)).capture
    signal = (capture.image - capture.at_samples(capture.black))[0, 0] * 4095
    first = 2 * (50829 in tags)  # LibRaw starts on an even pixel
    expected = (counts - black)[first:, first:][: len(signal), : signal.shape[1]]
    np.testing.assert_allclose(signal, expected, atol=0.01)


def test_a_bad_constant_is_one_before_linearisation():
    counts = np.full((64, 96), 1)
    counts[10, 20] = 0
    table = ("H", (256, 256, *range(300, 900)))
    write_dng("a.dng", counts, {50712: table, 51008: opcodes((4, 3, bytes(8)))})
    assert np.argwhere(read_raw_frame("a.dng").development.opcodes.bad_pixels).tolist() == [
        [10, 20]
    ]


@pytest.mark.parametrize("order", "<>")
def test_our_dng_keeps_the_profile_and_only_opcodes_that_still_hold(cli, order):
    white = struct.pack(f"{order}H4I", 0, 4476, 10000, 4074, 10000)
    curve, crop = (0, 0, 0.25, 0.5, 1, 1), hundredths([0.1, 0.1, 0.9, 0.9])
    tags = {50936: ("s", "Standard"), 50940: ("f", curve), 51125: ("2I", crop), 52533: ("B", white)}
    polynomial = struct.pack(">9I2d", 0, 0, 64, 96, 0, 3, 1, 1, 1, 0.1, 0.9)
    tags[51022] = opcodes((14, 6, bytes(176)), (8, 3, polynomial))
    write_dng("a.dng", 500 + ROWS + COLUMNS, tags, order)
    code, _, errors = cli("reconstruct", "a.dng", "-o", "b.dng", "--mask", "none", *QUICK)
    assert code == 0 and "MapPolynomial" in errors[0]
    with tifffile.TiffFile("b.dng") as file:
        found = {
            t.code: t.value for page in (file.pages[0], *file.pages[0].pages) for t in page.tags
        }
    assert (found[50936], found[50940], found[51125]) == ("Standard", curve, tuple(crop))
    assert found[52533] == struct.pack("<H4I", 0, 4476, 10000, 4074, 10000)
    assert found[51022] == opcodes((14, 6, bytes(176)))[1]
    assert found[50706] == found[50707] == bytes((1, 6, 0, 0))


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ([(10, 3, struct.pack(">9If", 0, 0, 1, 200_000_000, 0, 1, 1, 1, 1, 0))], "past the limit"),
        ([(5, 3, struct.pack(">7I", 0, 0, 1, 0, 0, 2**32 - 1, 2**32 - 1))], "100% of its pixels"),
        ([(3, 3, struct.pack(">7d", 0.1, 0, 0, 0, 0, 0.5, 0.5))] * 65, "past the limit of 64"),
    ],
    ids=["a huge area", "all pixels bad", "too many"],
)
def test_opcodes_past_their_limits_are_refused(parts, cause):
    write_dng("a.dng", 500 + ROWS, {51009: opcodes(*parts)})
    with pytest.raises(InputError, match=cause):
        read_raw("a.dng")
