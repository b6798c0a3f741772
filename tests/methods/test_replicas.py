"""`nn.DataParallel`, its replicas and `functional_call`, where a parameter is a plain tensor."""

import copy
import pickle
import sys

import pytest
import torch
from torch import nn
from torch.nn.parallel._functions import Gather, Scatter

from csc_hdr import CodedCamera, CSCHDRReconstructor


@pytest.fixture
def crops(scene):
    return torch.cat([scene[..., 30:54, left : left + 32] for left in (0, 40, 80)])


@pytest.fixture(autouse=True)
def two_devices_that_are_the_cpu(monkeypatch):
    def copies(tensors, devices, detach=False):
        return [[t.detach() if detach else t.clone() for t in tensors] for _ in devices]

    home = sys.modules["torch.nn.parallel.replicate"]
    monkeypatch.setattr(home, "_broadcast_coalesced_reshape", copies)
    monkeypatch.setattr(Scatter, "apply", lambda to, _, dim, whole: whole.chunk(len(to), dim))
    monkeypatch.setattr(Gather, "apply", lambda _, dim, *parts: torch.cat(parts, dim))


def in_parallel(wrapper, *inputs, **options):
    """`DataParallel.forward`, without its threads."""
    wrapper.dim = 0
    shares, keywords = wrapper.scatter(inputs, options, [0, 1])
    replicas = wrapper.replicate(wrapper.module, [0, 1])
    calls = zip(replicas, shares, keywords, strict=True)
    return wrapper.gather([replica(*share, **own) for replica, share, own in calls], 0)


@pytest.mark.parametrize(
    "remade", [lambda w: w, copy.deepcopy, lambda w: pickle.loads(pickle.dumps(w))]
)
def test_each_device_gets_its_share_of_a_capture(remade, crops):
    model = CSCHDRReconstructor.pretrained(preset="fast", precision=torch.float32)
    capture, wrapper = CodedCamera()(crops), remade(nn.DataParallel(model))
    for result in (in_parallel(wrapper, capture), in_parallel(wrapper, coded=capture)):
        torch.testing.assert_close(result, model(capture), rtol=1e-3, atol=1e-4)
    shares, options = wrapper.scatter((capture, crops), {"name": "a"}, [0, 1])
    assert [(len(c), len(c.psf), len(truth)) for c, truth in shares] == [(2, 1, 2), (1, 1, 1)]
    assert options == ({"name": "a"},) * 2


def test_captures_are_gathered(crops):
    whole, joined = CodedCamera()(crops), in_parallel(nn.DataParallel(CodedCamera()), crops)
    assert torch.equal(joined.image, whole.image)
    assert torch.equal(joined.sensor_range, whole.sensor_range)


def test_pytorch_is_left_as_it_was():
    from torch.nn.parallel import scatter_gather

    own = (scatter_gather.scatter, scatter_gather.gather, nn.parallel.scatter, nn.parallel.gather)
    for function in (*own, nn.DataParallel.scatter, nn.DataParallel.gather):
        assert "csc_hdr" not in function.__code__.co_filename
    wrapper = nn.DataParallel(nn.Identity())
    assert torch.equal(in_parallel(wrapper, torch.arange(3)), torch.arange(3))
    assert not {"scatter", "gather"} & vars(wrapper).keys()
    assert b"csc_hdr" not in pickle.dumps(wrapper)


class CountsImages(nn.Module):
    def forward(self, capture):
        return torch.tensor([len(capture)])


def test_a_user_s_own_module_gets_its_share_of_a_capture(crops):
    assert in_parallel(nn.DataParallel(CountsImages()), CodedCamera()(crops)).tolist() == [2, 1]


def test_importing_needs_no_private_call(python):
    python(
        "-c",
        "import torch\n"
        "del torch._C._are_functorch_transforms_active\n"
        "for name in [n for n in vars(torch.cpu) if n.startswith(('_is_', 'get_capab'))]:\n"
        "    delattr(torch.cpu, name)\n"
        "from csc_hdr import CodedCamera, CSCHDRReconstructor\n"
        "CSCHDRReconstructor.pretrained(preset='fast')(CodedCamera()(torch.rand(1, 3, 8, 8)))",
    )


@pytest.mark.parametrize("gradients", [True, False])
def test_a_learned_psf_sums_to_one_wherever_it_is_called(gradients, crops):
    psf = nn.Parameter(torch.ones(3, 3))
    camera = CodedCamera(psf=psf)
    with torch.set_grad_enabled(gradients):
        expected = camera(crops)
        replica = nn.parallel.replicate(camera, [0, 1], detach=not gradients)[1]
        plain = {"psf": psf * 1 if gradients else psf.detach()}
        for capture in (replica(crops), torch.func.functional_call(camera, plain, (crops,))):
            assert capture.psf.sum().item() == pytest.approx(1)
            assert torch.equal(capture.image, expected.image)
            if gradients:
                assert torch.autograd.grad(capture.image.square().sum(), psf)[0].abs().sum() > 0


def test_a_learned_beta_gets_the_same_gradient_in_replicas(crops):
    beta = nn.Parameter(torch.tensor(0.01))
    model = CSCHDRReconstructor(torch.randn(4, 3, 3) / 3, method="admm", iterations=3, beta=beta)
    capture = CodedCamera()(crops)
    expected, found = (
        torch.autograd.grad(result.sum(), beta)[0]
        for result in (model(capture), in_parallel(nn.DataParallel(model), capture))
    )
    assert expected != 0 and found.item() == pytest.approx(expected.item(), rel=1e-3)


def test_weight_decay_under_ddp_leaves_the_unused_models_alone(crops, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        model = CSCHDRReconstructor.pretrained(preset="fast", differentiable=True, check=False)
        before, wrapper = copy.deepcopy(model), nn.parallel.DistributedDataParallel(model)
        optimiser = torch.optim.AdamW(wrapper.parameters(), weight_decay=0.5)
        for bayer in (None, "RGGB", None):
            optimiser.zero_grad()
            wrapper(CodedCamera(bayer=bayer)(crops)).mean().backward()
            optimiser.step()
    finally:
        torch.distributed.destroy_process_group()
    moved = {
        kind
        for kind, own in model.solver.models.items()
        if not own.bank.weight.equal(before.solver.models[kind].bank.weight)
    }
    assert moved == {"colour", "mosaic"}
