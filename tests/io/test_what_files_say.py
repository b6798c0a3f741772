"""Whatever a file says about its own pixels is honoured, or named in a warning."""

import struct
import sys
import zlib
from pathlib import Path

import cv2
import h5py
import imagecodecs
import numpy as np
import OpenEXR
import pytest
import tifffile
import torch
from PIL import Image

from csc_hdr import InputError, InputWarning
from csc_hdr.io import load_filters, read_capture, read_image, write_image
from csc_hdr.io.arrays import read_mask
from csc_hdr.io.images import to_pixels

pytestmark = pytest.mark.filterwarnings("error::csc_hdr.InputWarning")
FIVE = bytes([160, 160, 160, 131])


def colour(path, **options):
    return read_image(path, **options)[0, :, 0, 0].tolist()


def write_exr(values, **header):
    channels = {
        f"{layer}.{name}".lstrip("."): np.full((4, 4), value, np.float32)
        for (layer, names), value in values.items()
        for name in names
    }
    OpenEXR.File({"type": OpenEXR.scanlineimage, **header}, channels).write("a.exr")


@pytest.mark.parametrize(
    "layers",
    [
        {("View.AO", "RGB"): 1, ("View.Combined", "RGBA"): 5, ("View.DiffCol", "RGB"): 2},
        {("N", "XYZ"): 1, ("rgba", ("red", "green", "blue")): 5},
        {("albedo", "RGB"): 1, ("worldNormal", "RGB"): 2, ("shot", "RGB"): 5, ("", "Z"): 3},
        {("", "Y"): 5, ("diffuse", "RGB"): 1},
        {("", "RGB"): 5, ("beauty", "RGB"): 1},
    ],
)
def test_an_exr_s_picture_is_picked(layers):
    write_exr(layers)
    assert set(colour("a.exr")) == {5}


def test_an_unclear_choice_of_layer_is_said():
    write_exr({("diffuse", "RGB"): 1, ("specular", "RGB"): 2})
    with pytest.warns(
        InputWarning, match="layers diffuse, specular; 'diffuse' was read.*and `layer` picks"
    ):
        read_image("a.exr")
    assert colour("a.exr", layer="specular") == [2, 2, 2]
    write_exr({("N", "XYZ"): 0.5})
    with pytest.warns(InputWarning, match="'N' was read"):
        assert colour("a.exr") == [0.5] * 3


def test_an_exr_s_adopted_neutral_is_grey_and_odd_pixels_are_said():
    aces = (0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077, 0.32168, 0.33767)
    write_exr({("", "RGB"): 5}, chromaticities=aces, adoptedNeutral=np.float32(aces[6:]))
    assert colour("a.exr") == pytest.approx([5] * 3, rel=1e-4)
    write_exr({("", "RGB"): 5}, pixelAspectRatio=2.0)
    with pytest.warns(InputWarning, match="2 times as wide"):
        read_image("a.exr")


def test_subsampled_chroma():
    """The bytes are laid out here, so that the library cannot undo its own mistake."""

    def attribute(name, kind, value):
        return f"{name}\0{kind}\0".encode() + struct.pack("<I", len(value)) + value

    rows, columns = np.mgrid[:8, :12]
    rgb = np.stack([1 + 0.05 * columns, 1 + 0 * rows, 1 + 0.08 * rows])
    luminance = np.tensordot([0.2126, 0.7152, 0.0722], rgb, 1)
    planes = {
        "BY": (rgb[2] / luminance - 1, 2),
        "RY": (rgb[0] / luminance - 1, 2),
        "Y": (luminance, 1),
    }
    channels = b"".join(
        f"{n}\0".encode() + struct.pack("<4i", 1, 0, s, s) for n, (_, s) in planes.items()
    )
    window, one = struct.pack("<4i", 0, 0, 11, 7), struct.pack("<f", 1)
    header = b"v/1\1\2\0\0\0" + b"".join(
        attribute(*fields)
        for fields in [
            ("channels", "chlist", channels + b"\0"),
            ("compression", "compression", b"\0"),
            ("dataWindow", "box2i", window),
            ("displayWindow", "box2i", window),
            ("lineOrder", "lineOrder", b"\0"),
            ("pixelAspectRatio", "float", one),
            ("screenWindowCenter", "v2f", bytes(8)),
            ("screenWindowWidth", "float", one),
        ]
    )
    lines = [
        b"".join(p[y, ::s].astype("<f2").tobytes() for p, s in planes.values() if y % s == 0)
        for y in range(8)
    ]
    chunks = [struct.pack("<2i", y, len(line)) + line for y, line in enumerate(lines)]
    offsets = len(header) + 65 + np.cumsum([0, *map(len, chunks[:-1])])
    Path("a.exr").write_bytes(header + b"\0" + offsets.astype("<u8").tobytes() + b"".join(chunks))
    np.testing.assert_allclose(read_image("a.exr")[0, :, :-1, :-1], rgb[:, :-1, :-1], rtol=0.005)


def write_png(codes, **chunks):
    content = imagecodecs.png_encode(np.full((2, 2, 3), codes, np.uint16))
    extra = b"".join(
        struct.pack(">I", len(body))
        + kind.encode()
        + body
        + struct.pack(">I", zlib.crc32(kind.encode() + body))
        for kind, body in chunks.items()
    )
    Path("a.png").write_bytes(content[:33] + extra + content[33:])


@pytest.mark.parametrize(
    ("chunks", "code", "expected"),
    [
        ({"gAMA": struct.pack(">I", 100000)}, 0.5, 0.5),
        ({"gAMA": struct.pack(">I", 55556)}, 0.5, 0.5**1.8),
        ({"gAMA": struct.pack(">I", 45455)}, 0.5, 0.21404),
        ({"gAMA": struct.pack(">I", 100000), "sRGB": b"\0"}, 0.5, 0.21404),
        ({"sRGB": b"\0", "cICP": bytes([1, 8, 0, 1])}, 0.5, 0.5),
        ({"cICP": bytes([1, 8, 0, 0])}, 235 * 256 / 65535, 1),
        ({"cICP": bytes([9, 16, 0, 1])}, 0.7518, 1000 / 203),
        ({"cICP": bytes([9, 18, 0, 1])}, 0.5, 1 / 12 / 0.26496),
        ({"cICP": bytes([1, 1, 0, 1])}, 0.409, 0.18),
    ],
)
def test_a_png_s_curve(chunks, code, expected):
    write_png(round(code * 65535), **chunks)
    assert colour("a.png") == pytest.approx([expected] * 3, rel=1e-3)


def test_a_png_s_primaries_and_what_is_not_followed():
    p3 = struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000)
    for chunks in ({"cHRM": p3}, {"cICP": bytes([12, 13, 0, 1])}):
        write_png([65535, 0, 0], **chunks)
        assert colour("a.png") == pytest.approx([1.2249, 0, 0], abs=1e-3)
    write_png(40000, cICP=bytes([1, 17, 0, 1]))
    with pytest.warns(InputWarning, match="unknown transfer curve 17"):
        read_image("a.png")
    write_png(40000, gAMA=struct.pack(">I", 100000))
    decoded = read_capture("a.png").response.decode(torch.tensor(0.3))
    assert decoded == pytest.approx(0.3, abs=1e-4)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_an_icc_profile(suffix):
    picture = Image.new("RGB", (8, 8), (200, 120, 120))
    picture.save(f"a.{suffix}", icc_profile=imagecodecs.cms_profile("adobergb"))
    red, grey = (np.array([200, 120]) / 255) ** (563 / 256)
    assert colour(f"a.{suffix}") == pytest.approx(
        [1.3984 * red - 0.3984 * grey, grey, grey], rel=0.03
    )
    picture.save(f"a.{suffix}", icc_profile=imagecodecs.cms_profile("srgb"))
    picture.save(f"b.{suffix}")
    assert colour(f"a.{suffix}") == colour(f"b.{suffix}")
    picture.save(f"a.{suffix}", icc_profile=b"not a profile")
    with pytest.warns(InputWarning, match="ICC profile"):
        read_image(f"a.{suffix}")


@pytest.mark.parametrize("layout", ["marked", "unmarked", "sub-directory"])
def test_a_tiff_s_thumbnail_is_passed_over(layout):
    with tifffile.TiffWriter("a.tif") as file:
        small = np.zeros((4, 4, 3), np.uint8)
        file.write(
            small,
            photometric="rgb",
            subfiletype=int(layout != "unmarked"),
            subifds=int(layout == "sub-directory"),
        )
        file.write(np.full((16, 16, 3), 5, np.float32), photometric="rgb")
    assert colour("a.tif") == [5, 5, 5]


def test_further_tiff_pages_are_said():
    tifffile.imwrite("a.tif", np.ones((2, 8, 8), np.float32), photometric="minisblack")
    with pytest.warns(InputWarning, match="page 1 was read"):
        read_image("a.tif")


def test_logluv_from_opencv():
    image = (torch.rand(1, 3, 9, 11) + 0.5) * 2 ** (20 * torch.rand(9, 11) - 10)
    cv2.imwrite("a.tif", to_pixels(image)[..., ::-1].copy(), [cv2.IMWRITE_TIFF_COMPRESSION, 34676])
    torch.testing.assert_close(read_image("a.tif"), image, rtol=0.06, atol=0)


@pytest.mark.parametrize(
    ("tag", "value"), [("PhotometricInterpretation", 6), ("Compression", 32809)]
)
def test_a_valid_tiff_that_cannot_be_decoded_is_not_called_damaged(tag, value):
    tifffile.imwrite("a.tif", np.ones((8, 8, 3), np.uint8), extratags=[(530, "H", 2, (2, 2))])
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages.first.tags[tag].overwrite(value)
    with pytest.raises(InputError, match="^a.tif: [^(]* is not supported"):
        read_image("a.tif")


def write_radiance(header, *lines, columns=8):
    size = f"#?RADIANCE\n{header}\n-Y {len(lines)} +X {columns}\n"
    Path("a.hdr").write_bytes(size.encode() + b"".join(lines))


def test_radiance_corrections_pile_up_and_its_own_primaries_keep_grey():
    write_radiance("COLORCORR= 2 1 0.5\nEXPOSURE=5\nCOLORCORR=1 2 1\n", FIVE * 8)
    assert colour("a.hdr") == [0.5, 0.5, 2]
    write_radiance("PRIMARIES= 0.640 0.330 0.290 0.600 0.150 0.060 0.333 0.333\n", FIVE * 8)
    assert colour("a.hdr") == pytest.approx([5] * 3)


def test_every_kind_of_radiance_scanline_in_one_file():
    ten = FIVE[:3] + b"\x84"
    old = ten + FIVE + bytes([1, 1, 1, 298 % 256, 1, 1, 1, 1])
    runs = [bytes([255, v, 255, v, 128 + 45, v]) for v in FIVE]
    packed = b"\2\2\1\x2c" + b"".join(
        bytes([1, first]) + run for first, run in zip(ten, runs, strict=True)
    )
    for lines in ((old, packed, ten + FIVE * 299), (packed, old, packed)):
        write_radiance("", *lines, columns=300)
        assert to_pixels(read_image("a.hdr")).tolist() == [[[10] * 3] + [[5] * 3] * 299] * 3
    write_radiance("", FIVE + bytes([1, 1, 1, 9]))
    with pytest.raises(InputError, match="damaged"):
        read_image("a.hdr")


def test_a_radiance_round_trip_is_unbiased():
    image = torch.rand(1, 3, 64, 64) * 7
    write_image("a.hdr", image)
    assert (read_image("a.hdr").mean() / image.mean()).item() == pytest.approx(1, abs=2e-4)


def test_matlab_7_3(monkeypatch):
    mask, filters = np.random.default_rng(0).random((5, 7)), np.arange(18.0).reshape(3, 3, 2)
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for name, array, kind in (
            ("mask", mask, "double"),
            ("d", filters, "single"),
            ("note", np.uint16([[72, 105]]), "char"),
        ):
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_(kind)
    with open("a.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_allclose(read_mask("a.mat")[0], mask, rtol=1e-6)
    np.testing.assert_array_equal(load_filters("a.mat").weight[1].detach(), filters[..., 1])
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match="pip install h5py"):
        read_mask("a.mat")


def test_a_file_from_matlab_itself():
    import scipy.io

    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy ships no sample files")
    np.testing.assert_allclose(read_mask(path)[0], np.pi / 4 * np.arange(9)[None], rtol=1e-6)


def test_the_faulty_samples(data):
    for path in (data / "faults/formats").iterdir():
        expected = {"colorcorr": [2.5, 5, 10], "linear": [0.5] * 3}.get(path.stem, [5] * 3)
        np.testing.assert_allclose(
            to_pixels(read_image(path)) / expected, 1, rtol=1e-4, err_msg=path.name
        )
