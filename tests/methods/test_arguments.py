"""What a caller passes is used, or is refused or warned of by its own name."""

import numpy as np
import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, InputWarning, Response
from csc_hdr.io import read_capture


def fast(**options):
    return CSCHDRReconstructor.pretrained(preset="fast", **options)


def test_a_response_s_name_is_parsed_or_refused():
    assert Response("gamma:2.2") == Response.parse("gamma:2.2") == Response("gamma", 2.2)
    assert Response("sRGB") == Response("srgb")
    for name in ("log", "table", "gamma:fast"):
        with pytest.raises(InputError, match="response"):
            Response(name)


@pytest.mark.parametrize(
    "names", ["solver.model.", "solver.bayer_model.", "solver.model.bank", "camera."]
)
@pytest.mark.parametrize("nested", [False, True])
def test_a_part_of_a_state_dict_changes_only_that_part(names, nested):
    model = torch.nn.Sequential(fast()) if nested else fast()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    part = {n: v * (1 + n.endswith("weight")) for n, v in before.items() if names in n}
    missing, unexpected = model.load_state_dict(part, strict=False)
    after = model.state_dict()
    assert all(after[name].equal(value) for name, value in (before | part).items())
    assert not unexpected and {n for n in before.keys() - part.keys() if "weight" in n} <= {
        *missing
    }


def test_one_kind_s_state_dict_is_a_part_or_the_whole():
    state, model = fast(kind="colour").state_dict(), fast()
    assert model.load_state_dict(state, strict=False).missing_keys and len(model.solver.models) == 6
    with pytest.warns(InputWarning, match="no networks for mosaic, bayer"):
        model.load_state_dict(state)


@pytest.mark.parametrize("option", [{"method": "admm"}, {"iterations": 3}, {"beta": 0.1}], ids=str)
def test_options_that_are_not_for_the_trained_stages_are_refused(option):
    with pytest.raises(InputError, match=f"{next(iter(option))}.* not for the trained"):
        fast(**option)


def test_one_kind_is_one_network_and_all_of_it_learns(scene):
    capture = CodedCamera(bayer="RGGB", psf=None)(scene[..., :32, :32])
    model = fast(kind="bayer", differentiable=True, check=False)
    torch.testing.assert_close(model(capture), fast(differentiable=True, check=False)(capture))
    model(capture).log1p().sum().backward()
    assert np.mean([w.grad is not None and bool(w.grad.any()) for w in model.parameters()]) > 0.9
    with pytest.warns(InputWarning, match="trained on bayer"):
        model(CodedCamera()(scene[..., :16, :16]))


@pytest.mark.parametrize("bits", [8, None])
def test_shot_noise_learns_with_no_read_noise(bits):
    camera = CodedCamera(bits=bits, shot_noise=torch.nn.Parameter(torch.tensor(1e-3)))
    camera(torch.rand(1, 3, 16, 16).round()).image.square().sum().backward()
    assert camera.shot_noise.grad.isfinite() and camera.shot_noise.grad != 0


def test_numbers_may_come_as_tensors():
    scene = torch.rand(1, 3, 8, 8)
    capture = CodedCamera(psf=0.75)(scene)
    again = CodedCamera(sensor_range=capture.sensor_range, psf=torch.tensor(0.75))(scene)
    assert again.image.equal(capture.image)
    for bad in (torch.rand(2, 2), 1.0, torch.nn.Parameter(torch.arange(2.0))):
        with pytest.raises(InputError, match="sensor_range"):
            CodedCamera(sensor_range=bad)


def test_a_repr_is_one_line_that_says_what_it_is():
    camera = CodedCamera(torch.ones(4, 4), bayer="RGGB", shot_noise=1e-4)
    said = {
        camera: "mask=<4×4>, psf=<1×1×5×5>, shot_noise=0.0001, bayer",
        camera(torch.rand(2, 3, 6, 8)): "Capture(image=<2×1×6×8>, bits=8, bayer='RGGB'",
        CSCHDRReconstructor(): "(log-admm, 16 filters of 5×5, 10 iterations)",
        CSCHDRReconstructor(method="paper"): "(paper, 100 filters of 11×11, 100 iterations)",
        fast(kind="timed-bayer"): "(trained stages for timed-bayer captures;",
    }
    assert all(text in repr(thing) and "\n" not in repr(thing) for thing, text in said.items())


def test_python_s_errors_name_arguments_and_the_command_s_name_flags(cli):
    np.zeros(128, "u1").tofile("a --b.raw")
    with pytest.raises(InputError, match=r"^a --b.raw: .* give `bits`$"):
        read_capture("a --b.raw", raw_size=(8, 8))
    assert cli("reconstruct", "a --b.raw", "-o", "a.exr", "--raw-size", 8, 8)[2][0].endswith(
        "--bits"
    )
