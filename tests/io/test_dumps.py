"""Frames as drivers write them, packed here bit by bit."""

import io
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage.data import astronaut

from csc_hdr import CodedCamera, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.display import write_ultra_hdr
from csc_hdr.io import load_filters, packings, read_capture, read_image
from csc_hdr.io.arrays import read_bad_pixels, read_psf
from csc_hdr.io.camera_texts import parse_response
from csc_hdr.io.dump_layouts import settle
from csc_hdr.io.dumps import Dump
from csc_hdr.io.weights import shipped

QUAD = {"mask": Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "bayer": "quad-RGGB", "psf": None}
QUAD |= {"response": "linear", "sensor_range": (0, 1), "black_level": 0.06}
FLAGS = (
    "--mask 2x2:1,1/4,1/4,1/16 --bayer quad-RGGB --psf none --response linear --black-level 0.06"
)
FLAGS += " --sensor-range 0 1 --method interpolation --no-self-calibration"


@pytest.fixture(scope="module")
def light(scene):
    return torch.cat([scene, scene.flip(3)]).sqrt() / 8


def shoot(light, bits):
    capture = CodedCamera(bits=bits, **QUAD)(light)
    return capture, (capture.image[:, 0] * (2**bits - 1)).round().numpy().astype(int)


def mipi(row, bits):
    """High bytes first; then the other bits of those pixels, the first pixel's lowest."""
    group, packed = 2 if bits == 12 else 4, b""
    for first in range(0, len(row), group):
        words = [f"{value:0{bits}b}" for value in row[first : first + group]]
        low = "".join(word[8:] for word in reversed(words))
        packed += bytes(int(word[:8], 2) for word in words) + int(low, 2).to_bytes(
            len(low) // 8, "little"
        )
    return packed


@pytest.mark.parametrize(("frames", "spare"), [(1, 0), (1, 12), (2, 0), (2, 44)])
@pytest.mark.parametrize(
    "layout", ["8 u1", "10 <u2", "12 >u2", "16 >u2", "10 mipi", "12 mipi", "14 mipi"]
)
def test_a_dump_s_layout_is_inferred(light, layout, frames, spare):
    bits, kind = int(layout.split()[0]), layout.split()[1]
    capture, codes = shoot(light[:frames], bits)
    rows = [
        mipi(r, bits) if kind == "mipi" else r.astype(kind).tobytes()
        for r in codes.reshape(-1, 144)
    ]
    Path("a.raw").write_bytes(b"".join(row + bytes(spare) for row in rows))
    packing = {"raw_packing": "mipi"} if kind == "mipi" else {}
    for stated in ({"bits": bits}, {"bits": bits, "raw_stride": len(rows[0]) + spare}, {}):
        found = read_capture("a.raw", raw_size=(144, 96), **packing, **stated, **QUAD)
        assert found.bits == bits and torch.allclose(found.image, capture.image)


def settled(light, size, **stated):
    shoot(light.expand(1, 3, -1, -1), 10)[1].astype("<u2").tofile("a.raw")
    return settle(Dump(size, 10, **stated), "a.raw")[0].size


def test_a_swapped_width_and_height_are_refused_unless_the_stride_is_stated():
    photo = torch.from_numpy(astronaut()[:216, :384]).permute(2, 0, 1) / 255
    assert settled(photo, (384, 216)) == (384, 216)
    with pytest.raises(InputError, match="width of 384.*`raw_size`.*`raw_stride`"):
        settled(photo, (216, 384))
    assert settled(photo, (216, 384), stride=432) == (216, 384)


@pytest.mark.parametrize("period", [6.4, 9, 16, 21.3, 32])
def test_slanting_stripes_are_not_taken_for_a_swapped_size(period):
    down, across = torch.arange(256)[:, None], torch.arange(192)
    for slope in (0.5, 1, 2, 4):
        stripes = 0.4 + 0.3 * torch.sin(2 * torch.pi * (across + slope * down) / period)
        assert settled(stripes, (192, 256)) == (192, 256)


def bit_stream(values, bits, first):
    text = "".join(f"{value:0{bits}b}"[:: 1 if first == "msb" else -1] for value in values)
    return np.packbits([*map(int, text)], bitorder="big" if first == "msb" else "little").tobytes()


def gige(row, bits):
    low = 2 ** (bits - 8)
    pairs = zip(row[::2], row[1::2], strict=True)
    return bytes(n for a, b in pairs for n in (a // low, a % low + b % low * 16, b // low))


@pytest.mark.parametrize(
    ("packing", "bits"),
    [
        ("gige", 10),
        ("gige", 12),
        *((first, n) for first in ("lsb", "msb") for n in (10, 11, 12, 14)),
    ],
)
@pytest.mark.parametrize("width", [144, 142])
def test_other_packings(light, packing, bits, width):
    codes = shoot(light, bits)[1][..., :width]
    pack = (
        partial(gige, bits=bits)
        if packing == "gige"
        else partial(bit_stream, bits=bits, first=packing)
    )
    # By rows that each start on a byte, and with no such gaps.
    for lines in (codes.reshape(-1, width), codes.reshape(2, -1)):
        Path("a.raw").write_bytes(b"".join(map(pack, lines)))
        found = read_capture("a.raw", raw_size=(width, 96), raw_packing=packing, bits=bits, **QUAD)
        assert np.array_equal((found.image[:, 0] * (2**bits - 1)).round(), codes)


def test_the_raspberry_pi_s_compression():
    words = [
        0 | 330 << 2 | 60 << 11 | 0 << 18 | 127 << 25,  # steps of 16, and of 32 past level 320
        1 | 10 << 2 | 70 << 11 | 5 << 18 | 9 << 25,
        2 | 500 << 2 | 3 << 11 | 1 << 18 | 2 << 25,
        3 | (5 | (176 * 2 + 93) << 4) << 2 | (15 | (176 * 10 + 100) << 4) << 17,
    ]
    even = [[270 * 16, 174 * 32, 170 * 32, 233 * 32], [385 * 128, 500 * 128, 387 * 128, 325 * 128]]
    odd = [[5 * 64, 10 * 64, 16 * 64, 9 * 64], [37 * 256, 93 * 256, 128 * 512, 53 * 512]]
    rows = np.array([words], "<u4").view(np.uint8)
    expected = (np.stack([even, odd], 2).ravel() + 2048).clip(None, 65535)
    assert packings.unpack(rows, 16, 16, "pisp")[0].tolist() == expected.tolist()


@given(
    st.sampled_from(["8 u1", "10 <u2", "12 >u2", "10 mipi", "12 mipi"]),
    st.integers(1, 12),
    st.sampled_from([0, 0, 0, 8, 12, 60]),
    st.sampled_from([0, 0, 0, 8]),
    st.sampled_from([0.05, 1, 20]),
    st.booleans(),
)
def test_no_valid_file_is_scrambled(light, layout, frames, spare, spare_rows, gain, junk):
    bits, kind = int(layout.split()[0]), layout.split()[1]
    rng, scene = np.random.default_rng(frames), light[:1, :, 24:72, 40:104] * gain
    scene[..., :10, :] = 99  # a blown sky
    camera = CodedCamera(bits=bits, read_noise=2 / 2**bits, **QUAD)
    codes = (camera(scene.expand(frames, -1, -1, -1)).image[:, 0] * (2**bits - 1)).round().int()
    content = b""
    for frame in codes.numpy():
        rows = [mipi(r, bits) if kind == "mipi" else r.astype(kind).tobytes() for r in frame]
        content += b"".join(row + (rng.bytes if junk else bytes)(spare) for row in rows)
        content += bytes(spare_rows * (len(rows[0]) + spare) * (spare == 0))
    Path("a.raw").write_bytes(content)
    dump, count = settle(Dump((64, 48), bits, "mipi" if kind == "mipi" else None), "a.raw")
    assert np.array_equal([dump.read("a.raw", n).pixels[..., 0] for n in range(count)], codes)


def test_a_cut_frame_loses_only_itself_and_a_header_is_asked_for(light):
    capture, codes = shoot(light, 10)
    content, options = codes.astype("<u2").tobytes(), {"raw_size": (144, 96), "bits": 10, **QUAD}
    for cut in (100, 288 * 48, len(content) // 2 - 10):
        Path("a.raw").write_bytes((2 * content)[:-cut])
        with pytest.warns(InputWarning, match="are no whole frame"):
            assert read_capture("a.raw", **options).image.allclose(capture.image[[0, 1, 0]])
    for head in (b"BRCM".ljust(4096, b"\0"), np.random.default_rng(0).bytes(4096)):
        Path("a.raw").write_bytes(head + content)
        with pytest.raises(InputError, match="give `raw_offset`"):
            read_capture("a.raw", **options)
        assert read_capture("a.raw", raw_offset=4096, **options).image.allclose(capture.image)


def test_a_dark_frame_of_words_has_its_own_byte_order():
    codes = np.random.default_rng(0).integers(60, 70, (32, 32))
    codes.astype(">u2").tofile("a.raw")
    found = read_capture("a.raw", raw_size=(32, 32), bits=10)
    assert np.array_equal((found.image[0, 0] * 1023).round(), codes)


def test_what_a_dump_leaves_open_or_has_too_much_of_is_refused():
    Path("a.raw").write_bytes(bytes(2**20))
    with pytest.raises(InputError, match="give `bits`"):
        read_capture("a.raw", raw_size=(64, 64))
    with pytest.raises(InputError, match="frames are past the limit"):
        read_capture("a.raw", raw_size=(2, 2), bits=8)
    Path("a.raw").write_bytes(np.random.default_rng(0).bytes(2**13))
    with pytest.raises(InputError, match="give `raw_byte_order`"):
        read_capture("a.raw", raw_size=(64, 64), bits=16)


def test_a_sequence_has_one_crop_and_a_blown_sky_is_no_padding(cli, light):
    scene = light[:1].repeat(3, 1, 1, 1)
    for index, rows in enumerate((8, 20, 96)):
        scene[index, :, :rows] = 99
    np.pad(shoot(scene, 10)[1], ((0, 0), (0, 0), (8, 0))).astype("<u2").tofile("a.raw")
    flags = ("--raw-size", 152, 96, "--bits", 10, *FLAGS.split())
    code, printed, errors = cli("reconstruct", "a.raw", "-o", "out", *flags)
    assert code == 0 and "--raw-stride 304; 3 frames" in printed
    assert all(error.endswith("8 columns at the left; see --crop") for error in errors)
    assert {read_image(path).shape[2:] for path in Path("out").iterdir()} == {(96, 144)}


@pytest.mark.slow
def test_a_file_of_several_frames_is_a_sequence(cli, light):
    capture, codes = shoot(light, 10)
    codes.astype("<u2").tofile("a.bin")
    Path("b.pgm").write_bytes(
        b"".join(b"P5 144 96 1023\n" + c.astype(">u2").tobytes() for c in codes)
    )
    size = ("--raw-size", 144, 96, "--bits", 10, *FLAGS.split())
    assert "must be a folder" in cli("reconstruct", "a.bin", "-o", "a.exr", *size)[2][0]
    for name in ("a.bin", "b.pgm"):
        assert "2 written" in cli("reconstruct", name, "-o", "out", *size)[1]
        last = read_image(f"out/{name[0]}_000001.exr")
        torch.testing.assert_close(last, Interpolation()(capture[1]))
    assert "2 already done" in cli("reconstruct", "a.bin", "-o", "out", *size)[1]


def test_a_dump_without_its_size_or_with_a_wrong_one_is_explained(cli, light):
    shoot(light, 10)[1].astype("<u2").tofile("a.raw")
    (error,) = cli("reconstruct", "a.raw", "-o", "a.exr")[2]
    assert "--raw-size" in error and "damaged" not in error
    with pytest.raises(InputError, match="a.raw: its 55,296 bytes are no whole frames of 140×101"):
        read_capture("a.raw", raw_size=(140, 101))


@pytest.mark.parametrize(("mode", "name"), [("L", "a.pgm"), ("RGB", "a.ppm"), ("I;16", "a.pgm")])
def test_netpbm_reads_as_the_png_of_the_same_pixels(mode, name):
    values = np.random.default_rng(0).integers(2**16, size=(5, 7, 3))
    pixels = values[..., 0].astype(np.uint16) if mode == "I;16" else values.astype(np.uint8)
    picture = Image.fromarray(pixels[..., 0] if mode == "L" else pixels)
    picture.save(name), picture.save("a.png")
    assert torch.equal(read_image(name), read_image("a.png"))
    Path(name).write_bytes(Path(name).read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        read_image(name)


def test_netpbm_as_text_with_comments_and_an_odd_largest_value():
    Path("a.pgm").write_bytes(b"P2\r\n# made by hand\r\n3 1\r\n1000\r\n0 250 # two\r\n1000\r\n")
    assert read_capture("a.pgm").image.flatten().tolist() == pytest.approx([0, 0.25, 1], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("margins", "value"), [(((0, 0), (0, 24)), 0), (((3, 1), (5, 0)), 65535)])
def test_padding_is_left_out_and_the_phases_count_from_the_file(light, margins, value):
    whole, codes = shoot(light[:1], 10)
    (top, _), (left, _) = margins
    Image.fromarray(
        np.pad(codes[0, top:, left:], margins, constant_values=value).astype("u2")
    ).save("a.png")
    expected = whole.crop(slice(top, None), slice(left, None))
    with pytest.warns(InputWarning, match="a.png: constant padding is left out: .* columns at the"):
        found = read_capture("a.png", bits=10, **QUAD)
    cropped = read_capture("a.png", bits=10, crop=(left, top, 144 - left, 96 - top), **QUAD)
    own = QUAD | {"mask": expected.mask[0], "bayer": expected.bayer}
    calibrated = read_capture("a.png", bits=10, crop=(left, top, 144 - left, 96 - top), **own)
    for capture in (found, cropped, calibrated):
        assert torch.equal(Interpolation()(capture), Interpolation()(expected))


def test_clipped_rows_are_no_padding():
    rows = CodedCamera(Mask("interleaved", block=2), sensor_range=(0, 1))(
        2 + torch.rand(1, 1, 64, 64)
    )
    Image.fromarray((rows.image[0, 0] * 255).round().byte().numpy()).save("a.png")
    assert read_capture("a.png").shape == rows.shape


@pytest.mark.parametrize(
    "text",
    [
        "3 1\n0 2\n",
        "3 1 # a very hot one\n0 2\n",
        "3 1 1136073600\n0 2 0\n",
        "row,column\n1,3\n2,0\n",
        "# row col\n1 3\n2 0\n",
        "# A 6x4 sensor\n# (y, x)\n1 3\n2 0\n",
        "Bad pixels of camera A\n3,1\n0,2\n",
        ",x,y\n0,3,1\n1,0,2\n",
        ",0,1\n0,3,1\n1,0,2\n",
        "ID,PosX,PosY\n1,3,1\n2,0,2\n",
        "No. Y (px) X (px)\n1 1 3\n2 2 0\n",
        "id;row;col;value\n1;1;3;255\n2;2;0;255\n",
        None,
    ],
)
def test_bad_pixels_come_as_a_list_or_a_picture(text):
    bad = np.zeros((4, 6), bool)
    bad[1, 3] = bad[2, 0] = True
    Image.fromarray(bad).save("bad.png")
    Path("bad.csv").write_text(text or "")
    Image.new("L", (6, 4), 99).save("a.png")
    found = read_capture("a.png", bad_pixels="bad.csv" if text else "bad.png")
    assert np.array_equal(found.mask[0, 0] == 0, bad)
    with pytest.raises(InputError, match="bad pixel at 6, 1 is not one of 6×4"):
        read_capture("a.png", bad_pixels=np.array([[6, 1]]))


@pytest.mark.parametrize(
    "text", ["Zeile;Spalte\n1;3\n", "1 3 1\n2 0 2\n", "# i row\n1 3\n", "i,j\n1,3"]
)
def test_a_list_whose_columns_are_unclear_is_refused(text):
    Path("bad.txt").write_text(text)
    with pytest.raises(InputError, match="header that names them x and y"):
        read_bad_pixels("bad.txt")


@pytest.mark.parametrize(
    "rows",
    [
        "code,linear 0,0 512,512 2560,16384 3840,1048575",
        "linear;code 0;0 512;512 16.384;2.560 1.048.575;3.840",
        'code,linear 0,0 512,512 "2,560","16,384" "3,840","1,048,575"',
        "code;linear 0;0 512;512 2'560;16'384 3'840;1'048'575",
        "0;0 512;512 2\xa0560;16\xa0384 3\xa0840;1\xa0048\xa0575",
    ],
)
def test_a_table_of_codes_is_not_stretched_to_full_scale(rows):
    Path("t.csv").write_text(rows.replace(" ", "\n"))
    response = parse_response("inverse:t.csv")
    linear = response.decode(torch.tensor([512, 2560, 3840, 4095]) / 4095) * 1048575
    assert linear.tolist() == pytest.approx([512, 16384, 1048575, 1048575], rel=1e-4)
    assert float(response.encode(torch.tensor(1.0))) == pytest.approx(3840 / 4095)


def test_a_psf_past_the_limit_is_refused_unless_its_rim_is_empty():
    with pytest.raises(InputError, match="501×501 pixels is past the limit"):
        CodedCamera(psf=torch.ones(501, 501))
    assert CodedCamera(psf=torch.nn.functional.pad(torch.ones(3, 3), (249,) * 4)).psf.shape[2] == 3


@pytest.mark.parametrize(
    ("header", "first"),
    [
        ("0,1,2", None),
        ("PSF of lens A,,\n,,\n0,1,2", None),
        (",0,1,2", 0),
        (" ,X0,X1,X2", 1),
        ('"","V1","V2","V3"', 1),
        ("", 0),
        ("0,1,2,3", 1),
    ],
)
def test_counting_labels_are_no_part_of_a_table(header, first):
    kernel = np.array([[1, 2, 1], [2, 4, 3], [1, 2, 1]]) / 17
    labels = [""] * 3 if first is None else [f"{first + index}," for index in range(3)]
    rows = [label + ",".join(map(str, row)) for label, row in zip(labels, kernel, strict=True)]
    Path("k.csv").write_text("\n".join([header, *rows]))
    np.testing.assert_allclose(read_psf("k.csv")[0, 0], kernel, rtol=1e-6)


def test_labelled_rows_may_end_in_a_separator():
    Path("k.csv").write_text(",0,1,2,\n0,1,2,1,\n1,2,4,2,\n2,1,2,1,\n")
    assert (16 * read_psf("k.csv")).flatten().tolist() == [1, 2, 1, 2, 4, 2, 1, 2, 1]


def test_a_decompanding_table_is_named_as_one_or_warned_of(cli, scene):
    np.savetxt("table.txt", (np.linspace(0, 1, 256) ** 2.5 * 2**20).round())
    response = parse_response("inverse:table.txt")
    assert response.decode(torch.tensor(0.5)).item() == pytest.approx(0.5**2.5, rel=1e-3)
    capture = CodedCamera(response=response, sensor_range=(0.001, 1))(scene.sqrt() / 4)
    Image.fromarray((capture.image[0].permute(1, 2, 0) * 255).round().byte().numpy()).save("a.png")
    command = (
        "reconstruct",
        "a.png",
        "-o",
        "a.exr",
        "--mask",
        "four-exposure",
        "--method",
        "nayar",
    )
    assert cli(*command, "--response", "inverse:table.txt")[::2] == (0, [])
    assert "--response inverse:FILE" in cli(*command, "--response", "table.txt")[2][0]


def test_a_jpeg_that_claims_too_much_is_refused_at_once():
    file = io.BytesIO()
    Image.new("RGB", (16, 16)).save(file, "JPEG")
    content = file.getvalue()
    size = content.index(b"\xff\xc0") + 5
    Path("a.jpg").write_bytes(content[:size] + (20000).to_bytes(2, "big") * 2 + content[size + 4 :])
    with pytest.raises(InputError, match="too short for the size"):
        read_image("a.jpg")
    Image.new("L", (4000, 4000)).save("even.jpg", optimize=True, progressive=True, quality=1)
    assert read_image("even.jpg").shape[2:] == (4000, 4000)


def test_weights_with_a_bad_checksum_are_refused():
    content = bytearray(shipped("filters.pt").read_bytes())
    with zipfile.ZipFile(shipped("filters.pt")) as archive:
        content[max(archive.infolist(), key=lambda part: part.file_size).header_offset + 400] ^= 1
    Path("bank.pt").write_bytes(content)
    with pytest.raises(InputError, match="bank.pt: damaged: .* checksum"):
        load_filters("bank.pt")


def test_an_ultra_hdr_picture_that_decoders_refuse_is_warned_of():
    with pytest.warns(InputWarning, match="over 8192 pixels"):
        write_ultra_hdr("a.jpg", torch.rand(1, 3, 8, 8200))


@pytest.mark.parametrize("gamma", [1.0, 2.2, None])
def test_a_float_tiff_follows_its_profile_s_curve(gamma):
    import imagecodecs
    import tifffile

    profile = (
        imagecodecs.cms_profile("gray", gamma=gamma) if gamma else imagecodecs.cms_profile("srgb")
    )
    pixels = np.array([[0.2, 0.5, 1.0, 2.0]], np.float32)
    tifffile.imwrite(
        "a.tif",
        pixels if gamma else np.dstack([pixels] * 3),
        iccprofile=profile,
        photometric="minisblack" if gamma else "rgb",
    )
    expected = pixels**gamma if gamma else ((pixels + 0.055) / 1.055) ** 2.4
    np.testing.assert_allclose(read_image("a.tif")[0, 0, :, :3], expected[:, :3], rtol=0.01)
    assert read_image("a.tif")[0, 0, 0, 3] == pytest.approx(expected[0, 3], rel=0.03)


@pytest.mark.parametrize(
    "primaries",
    [
        (0.713, 0.293, 0.165, 0.83, 0.128, 0.044, 0.32168, 0.33767),
        (0.7347, 0.2653, 0.1596, 0.8404, 0.0366, 0.0001, 0.3457, 0.3585),
    ],
    ids=["ACEScg", "ProPhoto"],
)
def test_grey_in_an_exr_of_another_white_stays_grey(primaries):
    import OpenEXR

    header = {"type": OpenEXR.scanlineimage, "chromaticities": primaries}
    OpenEXR.File(header, {"RGB": np.full((2, 2, 3), 0.18, np.float32)}).write("a.exr")
    torch.testing.assert_close(
        read_image("a.exr"), torch.full((1, 3, 2, 2), 0.18), rtol=1e-3, atol=0
    )
