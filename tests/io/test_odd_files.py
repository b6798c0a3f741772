"""Pictures and weights with unusual or false headers."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from csc_hdr import InputError, InputWarning
from csc_hdr.display import write_ultra_hdr
from csc_hdr.io import load_filters, read_image
from csc_hdr.io.weights import shipped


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
