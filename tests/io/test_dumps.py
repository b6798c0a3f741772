"""Frames as drivers write them, packed here bit by bit."""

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
from csc_hdr.io import packings, read_capture, read_image
from csc_hdr.io.dump_layouts import settle
from csc_hdr.io.dumps import Dump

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
