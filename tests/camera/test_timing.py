"""Coding by exposure time, against sums written out by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils.data import default_collate

from csc_hdr import CodedCamera, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.calibration import Calibration
from csc_hdr.io import (
    read_calibration,
    read_capture,
    write_calibration,
    write_capture,
    write_image,
)

QUAD = Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16))
EXACT = {"psf": None, "response": "linear", "bits": None, "sensor_range": (0, 1)}
FLAGS = "--mask 2x2:1,1/4,1/4,1/16 --psf none --response linear --bits 16 --sensor-range 0 1"
WINDOWS = {"start": (0, 8, 0, 2), "end": (24, 32, 30, 32), "centre": (12, 20, 15, 17)}


@pytest.mark.parametrize("align", WINDOWS)
def test_each_pixel_sums_the_sub_frames_of_its_own_exposure(align):
    stack, camera = (
        torch.rand(2, 32, 3, 4, 6),
        CodedCamera(QUAD, coded_by="time", align=align, **EXACT),
    )
    middle, shortest = slice(*WINDOWS[align][:2]), slice(*WINDOWS[align][2:])
    image = camera(stack).image
    for row, column, frames in ((0, 0, slice(None)), (0, 1, middle), (1, 1, shortest)):
        expected = stack[:, frames, :, row::2, column::2].sum(1) / 32
        torch.testing.assert_close(image[..., row::2, column::2], expected)
    torch.testing.assert_close(camera.shortest_view(stack), stack[:, shortest].mean(1))


def test_an_exposure_may_end_inside_a_sub_frame():
    stack = torch.tensor([0.9, 0.3]).view(1, 2, 1, 1, 1).expand(1, 2, 1, 1, 3)
    image = CodedCamera(torch.tensor([[1, 0.75, 0.1]]), coded_by="time", **EXACT)(stack).image
    assert image.flatten().tolist() == pytest.approx([0.6, 0.45 + 0.075, 0.09])


def test_filters_and_still_scenes_see_no_difference():
    stack, options = torch.rand(1, 5, 3, 8, 8), {"bayer": "RGGB", "bits": None}
    torch.testing.assert_close(*(CodedCamera(**options)(x).image for x in (stack, stack.mean(1))))
    still = stack[:, :1].expand_as(stack)
    timed = CodedCamera(coded_by="time", **options)
    torch.testing.assert_close(timed(still).image, CodedCamera(**options)(stack[:, 0]).image)


def test_gradients_of_the_stack_the_mask_and_the_psf_match_finite_differences():
    def shoot(stack, mask, psf):
        camera = CodedCamera(
            mask, psf=psf, bits=None, coded_by="time", align="centre", bayer="GRBG"
        )
        return camera(stack).image

    inputs = (torch.rand(1, 3, 3, 4, 4) + 0.2, torch.rand(4, 4) + 0.1, torch.rand(3, 3))
    assert torch.autograd.gradcheck(shoot, [x.double().requires_grad_() for x in inputs])


def test_the_coding_is_kept_everywhere():
    camera = CodedCamera(QUAD, coded_by="time", align="end")
    capture, restored = camera(torch.rand(1, 3, 8, 8)), CodedCamera()
    write_capture("a.png", capture)
    write_calibration("a.npz", Calibration.of(capture))
    restored.load_state_dict(camera.state_dict())
    torch.save(capture, "a.pt")
    kept = (
        restored,
        read_capture("a.png"),
        read_calibration("a.npz").camera(),
        torch.load("a.pt"),
        pickle.loads(pickle.dumps(camera)),
        pytree.tree_map(torch.Tensor.double, capture),
        default_collate([capture, capture])[1].crop(slice(1, 5), slice(0, 4)),
    )
    assert {holder.coded_by for holder in kept} == {"time"} and restored.align == "end"
    restored.load_state_dict(CodedCamera().state_dict())
    assert restored.coded_by == read_capture("a.png", coded_by="attenuation").coded_by != "time"
    with pytest.raises(InputError, match="coding"):
        default_collate([capture, replace(capture, coded_by="attenuation")])


def test_levels_may_differ_from_row_to_row():
    black, read = (
        torch.tensor([[0.1], [0.2]]).repeat(32, 1),
        torch.tensor([[0], [0.01]]).repeat(32, 1),
    )
    camera = CodedCamera(torch.ones(64, 64), black_level=black, read_noise=read, **EXACT)
    write_calibration("a.npz", Calibration.of(camera(torch.zeros(1, 1, 64, 64))))
    restored = CodedCamera(nn.Parameter(torch.ones(1, 1)))
    restored.load_state_dict(camera.state_dict())
    for same in (camera, restored, read_calibration("a.npz").camera()):
        rows = (
            same(torch.zeros(1, 1, 64, 64))
            .image.detach()
            .view(32, 2, 64)
            .transpose(0, 1)
            .flatten(1)
        )
        assert rows.mean(1).tolist() == pytest.approx([0.1, 0.2], abs=1e-3)
        assert rows.std(1).tolist() == pytest.approx([0, 0.01], abs=1e-3)
    with pytest.raises(InputError, match="black_level of shape"):
        CodedCamera(black_level=black)(torch.zeros(1, 1, 8, 8))


@pytest.mark.parametrize("wrong", [{"coded_by": "gain"}, {"align": "middle"}])
def test_an_unknown_name_is_refused(wrong):
    with pytest.raises(InputError, match=f"unknown .* {next(iter(wrong.values()))!r}"):
        CodedCamera(**wrong)


def test_a_method_that_ignores_motion_says_so():
    with pytest.warns(InputWarning, match="one instant"):
        Interpolation()(CodedCamera(coded_by="time")(torch.rand(1, 3, 8, 8)))


def test_simulate_takes_numbered_frames_as_one_exposure(cli):
    stack = torch.rand(1, 16, 3, 8, 12)
    for index in range(16):
        write_image(f"f_{index + 2}.exr", stack[:, index])
    command = ("simulate", "f_%d.exr", "-o", "a.png", "--coded-by", "time", *FLAGS.split())
    assert cli(*command, "--align", "end")[::2] == (0, [])
    expected = CodedCamera(QUAD, coded_by="time", align="end", **EXACT)(stack).image
    torch.testing.assert_close(read_capture("a.png").image, expected, rtol=0, atol=1e-5)
    write_image("f_9.exr", stack[:, 0, :, :4])
    assert "f_9.exr: differs in size" in cli(*command)[2][0]


def test_simulate_pans_as_scipy_shifts(cli):
    scene = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 48)), 1).astype("f4")
    write_image("a.exr", torch.from_numpy(scene)[None, None])
    flags = ("--coded-by", "time", "--pan", 8, -4, *FLAGS.split())
    assert cli("simulate", "a.exr", "-o", "a.png", *flags)[::2] == (0, [])
    moments = (np.arange(64) + 0.5) / 64
    frames = np.stack(
        [ndimage.shift(scene, (-4 * t, 8 * t), order=1, mode="reflect") for t in moments]
    )
    image = read_capture("a.png").image[0, 0].numpy()
    np.testing.assert_allclose(image[::2, ::2], frames.mean(0)[::2, ::2], atol=2e-3)
    np.testing.assert_allclose(16 * image[1::2, 1::2], frames[:4].mean(0)[1::2, 1::2], atol=8e-3)
