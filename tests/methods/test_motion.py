"""The shipped weights on sensors that code by time. SciPy moves the scenes."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.metrics.scores import pu21_psnr

SENSOR = {"response": "linear", "bits": 12, "black_level": 1 / 16, "psf": None, "coded_by": "time"}
SENSOR |= {"shot_noise": 1e-4, "read_noise": 3e-4}
LAYOUTS = {
    "row pairs": (Mask("interleaved", (1, 1 / 8), 2), "RGGB"),
    "quad colours": (Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "quad-RGGB"),
}
each_layout = pytest.mark.parametrize("layout", LAYOUTS)
MISSED = {
    "fast-row pairs",
    "fast-quad colours",
    "fast-centre-row pairs",
    "fast-centre-quad colours",
    "fast-end-quad colours",
}


@pytest.fixture(scope="module", params=["fast"])
def solve(request):
    return CSCHDRReconstructor.pretrained(preset=request.param, check=False)


@pytest.fixture(scope="module")
def room():
    scene = demo_scene(96, 144).sqrt()
    return scene / scene.quantile(0.99)


@pytest.fixture
def allow_missed(request, expect_a_miss):
    missed = request.node.callspec.id in MISSED
    return lambda: missed and expect_a_miss("these weights fall short")


def camera_of(layout, align="start"):
    mask, bayer = LAYOUTS[layout]
    return CodedCamera(mask, bayer=bayer, align=align, sensor_range=(0, 0.25), **SENSOR)


def as_instant(capture):
    return replace(capture, coded_by="attenuation")


@each_layout
def test_a_still_drawing_loses_under_half_a_decibel_to_the_flag(solve, room, layout, allow_missed):
    """It has lines of one pixel, which the shortest exposure may miss as if they had moved."""
    capture = camera_of(layout)(room)
    loss = pu21_psnr(solve(as_instant(capture)), room) - pu21_psnr(solve(capture), room)
    assert loss < 1
    allow_missed()
    assert loss < 0.5


@each_layout
@pytest.mark.parametrize("align", ["start", "centre", "end"])
def test_a_pan_beats_ignoring_it_and_the_shortest_exposure(
    solve, room, layout, align, allow_missed
):
    shifts = [(0, 0, 6 * moment, 10 * moment) for moment in np.linspace(0, 1, 32)]
    frames = [ndimage.shift(room.numpy(), shift, order=1, mode="reflect") for shift in shifts]
    camera, stack = camera_of(layout, align), torch.from_numpy(np.stack(frames, 1))
    capture, truth = camera(stack), camera.shortest_view(stack)
    shortest = replace(capture, mask=capture.mask * (capture.mask == capture.mask.min()))
    ours, ignoring, alone = (
        pu21_psnr(solve(one), truth) for one in (capture, *map(as_instant, (capture, shortest)))
    )
    assert ours > ignoring + 2 and ours > alone
    allow_missed()
    assert ours > ignoring + 3


@each_layout
@pytest.mark.parametrize("later", [0.1, 3])
def test_a_flickering_lamp_is_as_the_shortest_exposure_saw_it(solve, layout, later):
    stack = torch.full((1, 16, 3, 96, 96), 0.01)
    stack[..., 24:72, 24:72] = 0.05 * later
    stack[:, :2, :, 24:72, 24:72] = 0.05
    lamp = solve(camera_of(layout)(stack))[..., 32:64, 32:64]
    each_place_in_the_mask = F.pixel_unshuffle(lamp, 4).mean((2, 3))
    assert (each_place_in_the_mask / 0.05 - 1).abs().max() < 0.1
