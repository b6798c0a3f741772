"""Any periodic colour array."""

import numpy as np
import pytest
import tifffile
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
from csc_hdr.camera.colour_array import named
from csc_hdr.io import read_capture, read_image, write_capture
from csc_hdr.metrics.scores import pu21_psnr

NAMES = ["x-trans", "nona-RGGB", "4x4-RGGB", "RGBW", "RCCB", "RYYCy"]
SENSOR = {
    "psf": None,
    "response": "linear",
    "bits": 12,
    "sensor_range": (0, 1),
    "black_level": 0.06,
}
COLOUR = torch.tensor([0.2, 0.1, 0.05]).view(1, 3, 1, 1)


@pytest.mark.parametrize("solver", ["bank", "fast"])
@pytest.mark.parametrize("name", NAMES)
def test_a_flat_colour_comes_back(name, solver):
    make = CSCHDRReconstructor
    model = make(check=False) if solver == "bank" else make.pretrained(preset="fast", check=False)
    camera = CodedCamera(Mask("interleaved", (1, 1 / 4), 2), bayer=name, **SENSOR)
    result = model(camera(COLOUR.expand(1, 3, 48, 48)))[..., 8:-8, 8:-8]
    assert (result / COLOUR - 1).abs().mean() < 0.03


def test_a_tile_says_what_each_pixel_passes_and_is_kept_in_a_file():
    tile = torch.tensor([[[1, 0.5], [0, 0.9]], [[0, 1], [0.2, 0.9]], [[0, 0], [1, 0.9]]])
    capture = CodedCamera(Mask("interleaved", (1,)), bayer=tile, **SENSOR)(
        COLOUR.expand(1, 3, 8, 8)
    )
    expected = (tile * COLOUR[0]).sum(0) + 0.06
    torch.testing.assert_close(capture.image[0, 0, :2, :2], expected, atol=2e-4, rtol=0)
    write_capture("a.png", capture)
    torch.testing.assert_close(read_capture("a.png").bayer, tile)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "numbers"), [("x-trans", (0, 1, 2)), ("RGBW", (0, 1, 2, 6))])
def test_a_dng_brings_its_own_pattern(cli, scene, name, numbers):
    truth, cfa = (scene / scene.max()) ** 0.4 / 4, named(name)
    capture = CodedCamera(Mask("interleaved", (1,)), bayer=name, **SENSOR)(truth)
    filters = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 1)]
    cell = [numbers[filters.index(cfa.filters[site])] for site in np.ravel(cfa.cell)]
    tags = [
        (50706, 1, 4, (1, 4, 0, 0)),
        (33421, 3, 2, (cfa.period,) * 2),
        (33422, 1, len(cell), cell),
    ]
    tags += [(50714, 3, 1, 246), (50717, 3, 1, 4095)]
    counts = (capture.image[0, 0] * 4095).round().numpy().astype("u2")
    tifffile.imwrite("a.dng", counts, photometric="cfa", extratags=tags)
    flags = ("--mask", "none", "--method", "log-admm", "--color-space", "camera")
    assert cli("reconstruct", "a.dng", "-o", "a.exr", *flags)[::2] == (0, [])
    expected = CSCHDRReconstructor(check=False)(capture)
    assert pu21_psnr(read_image("a.exr") * 0.94, expected) > 45
