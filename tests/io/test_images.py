import contextlib
import os
import struct
import zlib
from pathlib import Path

import cv2
import numpy as np
import OpenEXR
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from csc_hdr import InputError, InputWarning
from csc_hdr.io import read_image, write_image
from csc_hdr.io.files import writing
from csc_hdr.io.images import read_raster, to_pixels

sides = st.integers(1, 20)


def write_exr(path, channels, **header):
    OpenEXR.File({"type": OpenEXR.scanlineimage, **header}, dict(channels)).write(str(path))


@given(st.sampled_from(["exr", "PFM", "tif", "npy"]), st.sampled_from([1, 3]), sides, sides)
def test_float_formats_round_trip_exactly(suffix, channels, height, width):
    image = (torch.randn(1, channels, height, width) * 9).exp()
    write_image(f"снимок 画像.{suffix}", image)
    assert torch.equal(read_image(f"снимок 画像.{suffix}"), image)


@given(sides, sides)
def test_radiance_round_trips_and_opencv_agrees(height, width):
    image = (torch.randn(1, 3, height, width) * 3).exp()
    write_image("a.hdr", image)
    found = read_image("a.hdr")
    assert ((found - image).abs() <= image.amax(1, keepdim=True) / 250).all()
    assert np.array_equal(to_pixels(found), cv2.imread("a.hdr", -1)[..., ::-1])


@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [
        ("png", "uint16"),
        ("png", "uint8"),
        ("tif", "uint16"),
        ("tif", "float32"),
        ("pfm", "float32"),
    ],
)
def test_reads_what_opencv_writes(suffix, dtype):
    pixels = (
        np.random.default_rng(0)
        .integers(0, 256 if dtype == "uint8" else 65536, (7, 9, 3))
        .astype(dtype)
    )
    cv2.imwrite(
        f"a.{suffix}",
        pixels[..., ::-1],
        [cv2.IMWRITE_TIFF_COMPRESSION, 5] if suffix == "tif" else [],
    )
    assert np.array_equal(read_raster(f"a.{suffix}").pixels, pixels)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA"])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_grey_palette_and_alpha(mode, suffix):
    picture = Image.fromarray(
        np.random.default_rng(0).integers(0, 256, (8, 9, 3), np.uint8)
    ).convert(mode)
    picture.save(f"a.{suffix}")
    picture.convert("RGB").save("plain.png")
    torch.testing.assert_close(
        read_image(f"a.{suffix}").expand(1, 3, 8, 9), read_image("plain.png")
    )


def test_planar_and_big_endian_files():
    image = torch.rand(1, 3, 5, 6)
    tifffile.imwrite(
        "a.tif", image[0].numpy(), photometric="rgb", planarconfig="separate", byteorder=">"
    )
    Path("a.pfm").write_bytes(b"PF\n6 5\n1.0\n" + to_pixels(image)[::-1].astype(">f4").tobytes())
    np.save("a.npy", image[0].numpy().astype(">f8"))
    for name in ("a.tif", "a.pfm", "a.npy"):
        assert torch.equal(read_image(name), image)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_orientation_matches_pillow(orientation, suffix):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(np.arange(72, dtype=np.uint8).reshape(4, 6, 3)).save(f"a.{suffix}", exif=exif)
    with Image.open(f"a.{suffix}") as stored:
        ImageOps.exif_transpose(stored).save("upright.png")
    assert torch.equal(read_image(f"a.{suffix}"), read_image("upright.png"))


def test_radiance_exposure_and_orientation():
    Path("a.hdr").write_bytes(
        b"#?RGBE\r\nEXPOSURE=4\r\n\r\n+Y 2 +X 1\n" + bytes([128, 64, 0, 129, 128, 128, 128, 131])
    )
    assert to_pixels(read_image("a.hdr")).tolist() == [[[1, 1, 1]], [[0.25, 0.125, 0]]]


def test_exr_layers_mixed_types_and_odd_names():
    one = np.ones((3, 4), np.float32)
    layer = {"diffuse.R": one * 4, "diffuse.G": one * 5, "diffuse.B": one * 6}
    write_exr(
        "a.exr",
        {"R": one.astype(np.float16), "G": one * 2, "B": (one * 3).astype(np.uint32), "Z": one * 9}
        | layer,
    )
    write_exr("b.exr", layer)
    write_exr("c.exr", {"intensity": one * 7, "A": one})
    assert read_image("a.exr")[0, :, 0, 0].tolist() == [1, 2, 3]
    assert (
        read_image("a.exr", layer="diffuse")[0, :, 0, 0].tolist()
        == read_image("b.exr")[0, :, 0, 0].tolist()
        == [4, 5, 6]
    )
    assert read_image("c.exr")[0, :, 0, 0].tolist() == [7]
    with pytest.raises(InputError, match="named layers: diffuse"):
        read_image("a.exr", layer="specular")


@pytest.mark.filterwarnings("ignore::csc_hdr.InputWarning")
class TestSampleImages:
    @pytest.mark.parametrize(("name", "tolerance"), [("XYZ", 0.003), ("Rec709_YC", 0.03)])
    def test_one_picture_reads_alike(self, data, name, tolerance):
        reference, other = (
            read_image(data / "formats" / f"{stem}.exr") for stem in ("Rec709", name)
        )
        assert (other - reference).abs().mean() < tolerance * reference.mean()

    @pytest.mark.parametrize(
        ("name", "shape"),
        [
            ("BrightRingsNanInf", (3, 800, 800)),
            ("ColorCodedLevels", (3, 512, 512)),
            ("Garden", (1, 493, 874)),
            ("GrayRampsHorizontal", (1, 800, 800)),
            ("WideFloatRange", (1, 500, 500)),
            ("multipart.0001", (3, 876, 877)),
            ("t01", (3, 300, 400)),
            ("t07", (3, 300, 400)),
            ("t09", (3, 300, 400)),
        ],
    )
    def test_reads(self, data, name, shape):
        image = read_image(data / "formats" / f"{name}.exr")
        assert (
            image.shape[1:] == shape and image.isfinite().all() and image.min() >= 0 < image.max()
        )

    def test_deep_is_refused(self, data):
        with pytest.raises(InputError, match="Trunks.exr: deep"):
            read_image(data / "formats" / "Trunks.exr")


def test_bad_pixels_are_repaired_and_counted():
    np.save("a.npy", np.array([[np.nan, np.inf, -np.inf, -1, -2, 5]]))
    with pytest.warns(InputWarning, match="1 NaN, 2 infinite, 2 negative"):
        assert read_image("a.npy").flatten().tolist() == [0, 5, 0, 0, 0, 5]


def test_half_never_overflows_silently():
    with pytest.raises(InputError, match="a.exr: .* overflows half"):
        write_image("a.exr", torch.full((3, 2, 2), 7e4), half=True)
    assert os.listdir() == []


def test_a_failed_write_keeps_the_old_file():
    Path("a.exr").write_text("old")
    with pytest.raises(KeyboardInterrupt), writing("a.exr") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert os.listdir() == ["a.exr"] and Path("a.exr").read_text() == "old"


@pytest.mark.parametrize("suffix", ["exr", "hdr", "pfm", "tif", "npy", "png", "jpg"])
class TestEveryFormat:
    @pytest.mark.parametrize("kept", [0, 0.02, 0.6])
    def test_truncation_is_one_quiet_error(self, scene, suffix, kept, capfd, cli):
        path = Path(f"a.{suffix}")
        write_image(path, scene)
        path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
        with pytest.raises(InputError, match=f"^a.{suffix}: .*(empty|truncated)"):
            read_image(path)
        # OpenEXR prints by itself, and only the command may redirect file descriptors.
        assert capfd.readouterr() == ("", "") or suffix == "exr"
        code, output, errors = cli("simulate", path, "-o", "coded.png")
        assert code and not output and len(errors) == 1

    def test_the_pixel_limit_is_adjustable(self, scene, suffix, monkeypatch):
        write_image(f"a.{suffix}", scene)
        monkeypatch.setenv("CSC_HDR_MAX_PIXELS", "1000")
        with pytest.raises(InputError, match="past the limit"):
            read_image(f"a.{suffix}")

    def test_mislabelled(self, scene, suffix):
        write_image(f"a.{suffix}", scene)
        wrong = Path(f"a.{suffix}").rename("b.png" if suffix == "exr" else "b.exr")
        with pytest.raises(InputError, match="mislabelled"):
            read_image(wrong)


def test_a_huge_image_is_refused_from_its_header():
    header = b"IHDR" + struct.pack(">IIBBBBB", 90000, 90000, 8, 2, 0, 0, 0)
    Path("a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    )
    with pytest.raises(InputError, match="90000×90000 is past the limit"):
        read_image("a.png")


@pytest.mark.filterwarnings("ignore::csc_hdr.InputWarning")
@pytest.mark.parametrize("suffix", ["hdr", "pfm", "png"])
@given(st.integers(0, 90), st.integers(0, 6), st.binary(max_size=6))
def test_fuzzed_headers_read_or_fail_cleanly(suffix, start, length, noise):
    path = Path(f"a.{suffix}")
    write_image(path, torch.rand(3, 9, 9))
    content = path.read_bytes()
    path.write_bytes(content[:start] + noise + content[start + length :])
    with contextlib.suppress(InputError):
        assert read_image(path).isfinite().all()
