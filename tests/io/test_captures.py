import contextlib
import json
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from csc_hdr import CodedCamera, InputError, InputWarning, Mask, Response
from csc_hdr.camera.interop import TENSORS
from csc_hdr.io import read_capture, read_image, write_capture
from csc_hdr.io.formats import png
from csc_hdr.io.images import read_raster, to_pixels


@given(
    st.integers(8, 16),
    st.sampled_from([None, "GBRG"]),
    st.sampled_from(["srgb", "gamma:2.4", Response.from_table([0, 0.7, 1])]),
    st.sampled_from([Mask("gaussian", block=2, seed=3), None]),
)
def test_a_capture_round_trips(bits, bayer, response, recipe):
    camera = CodedCamera(
        recipe or torch.rand(3, 7, 9),
        psf=torch.rand(3, 3, 3),
        bits=bits,
        bayer=bayer,
        response=response,
        shot_noise=1e-4,
        read_noise=1e-3,
        black_level=0.02,
    )
    capture = camera(torch.rand(1, 3, 7, 9) * 40)
    write_capture("a.png", capture, mask=recipe)
    found = read_capture("a.png")
    for name in TENSORS:
        torch.testing.assert_close(getattr(found, name), getattr(capture, name))
    assert (found.bits, found.bayer, found.response) == (bits, bayer, capture.response)
    assert not found.calibration.unknown
    np.testing.assert_allclose(
        np.atleast_3d(cv2.imread("a.png", -1))[..., ::-1] / (255 if bits == 8 else 65535),
        to_pixels(capture.image),
        atol=2e-5,
    )


@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("layout", ["low", "high", "stretched"])
@pytest.mark.parametrize("stated", [False, True])
def test_fewer_bits_stored_in_sixteen(scene, bits, layout, stated):
    image = CodedCamera(bits=bits)(scene).image
    factor = {"low": 1, "high": 2 ** (16 - bits), "stretched": 65535 / (2**bits - 1)}[layout]
    cv2.imwrite(
        "a.png",
        ((to_pixels(image)[..., ::-1] * (2**bits - 1)).round() * factor).round().astype(np.uint16),
    )
    torch.testing.assert_close(
        read_capture("a.png", **{"bits": bits} if stated else {}).image, image, atol=2e-5, rtol=0
    )


@pytest.mark.parametrize(
    ("black", "stated", "outcome"),
    [
        (256, {"black_level": 256 / 4095}, "12 bits"),
        (1024, {"black_level": 1024 / 16383}, "refused"),
        (0, {"read_noise": 1e-3}, "refused"),
        (0, {"response": "srgb"}, "refused"),
        (0, {"response": "gamma:2.2"}, "scaled"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_depth_is_guessed_only_if_it_shows_or_merely_scales_the_result(black, stated, outcome):
    np.save("a.npy", (black + torch.rand(40, 40) ** 3 * 2500).numpy().astype(np.uint16))
    expected = {
        "12 bits": contextlib.nullcontext(),
        "refused": pytest.raises(InputError, match="state `bits`"),
        "scaled": pytest.warns(InputWarning, match="12 bits are assumed"),
    }
    with expected[outcome]:
        assert read_capture("a.npy", mask="interleaved", **stated).bits == 12


def test_an_orientation_tag_turns_the_result_not_the_capture(cli, scene):
    exif = Image.Exif()
    exif[0x0112] = 6
    picture = Image.fromarray(
        (to_pixels(CodedCamera()(scene).image) * 255).round().astype(np.uint8)
    )
    picture.save("plain.png")
    picture.save("tagged.png", exif=exif)
    for name in ("plain", "tagged"):
        assert cli("reconstruct", f"{name}.png", "--mask", "four-exposure", "-o", f"{name}.exr")[
            ::2
        ] == (0, [])
    assert torch.equal(read_image("tagged.exr"), read_image("plain.exr").rot90(-1, (2, 3)))


def test_a_jpeg_capture_gets_a_warning():
    Image.new("RGB", (8, 8)).save("a.JPG")
    with pytest.warns(InputWarning, match="JPEG"):
        read_capture("a.JPG")


def rewrite(**changes):
    write_capture("a.png", CodedCamera()(torch.rand(1, 3, 6, 6)), mask=Mask())
    raster = read_raster("a.png")
    png.write(Path("a.png"), raster.pixels, 8, json.dumps(json.loads(raster.calibration) | changes))


@pytest.mark.parametrize(
    ("changes", "cause"), [({"version": 5}, "upgrade"), ({"size": [9, 9]}, "cropped")]
)
def test_a_calibration_that_cannot_apply_is_refused(changes, cause):
    rewrite(**changes)
    with pytest.raises(InputError, match=cause):
        read_capture("a.png")


junk = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["kind", "shape", "data", "block", "gamma"]), inner)
    ),
    max_leaves=5,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "field", ["mask", "psf", "sensor_range", "response", "bits", "bayer", "black_level"]
)
@given(junk)
def test_fuzzed_calibrations_read_or_fail_cleanly(field, value):
    rewrite(**{field: value})
    with contextlib.suppress(InputError):
        assert read_capture("a.png").image.shape == (1, 3, 6, 6)
