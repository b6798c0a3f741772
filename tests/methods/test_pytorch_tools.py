"""Cameras, captures and reconstructors under PyTorch's own tools."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader

from csc_hdr import (
    CodedCamera,
    CSCHDRReconstructor,
    FilterBank,
    InputError,
    InputWarning,
    Mask,
    Response,
)
from csc_hdr.camera.interop import TENSORS
from csc_hdr.io import save_filters
from csc_hdr.metrics.scores import pu21_psnr

SOLVERS = {
    "classical": lambda **options: CSCHDRReconstructor(
        FilterBank.random(4, 3), method="admm", iterations=2, **options
    ),
    "log-admm": lambda **options: CSCHDRReconstructor(
        FilterBank.random(4, 3), iterations=2, **options
    ),
    "trained": lambda **options: CSCHDRReconstructor.pretrained(
        preset="fast", precision=torch.float32, **options
    ),
}
each_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


@pytest.fixture
def crops(scene):
    return torch.cat([scene[..., 30:54, left : left + 32] for left in (0, 40, 80)]).sqrt()


def assert_same_capture(first, second):
    assert (first.response, first.bits, first.bayer) == (second.response, second.bits, second.bayer)
    for name in TENSORS:
        torch.testing.assert_close(
            *torch.broadcast_tensors(getattr(first, name), getattr(second, name))
        )


@each_solver
def test_training_without_a_graph_warns_once(make, crops):
    pipeline = nn.Sequential(CodedCamera(), make(), nn.Conv2d(3, 1, 1))
    with warnings.catch_warnings(record=True, action="always") as caught:
        pipeline(crops)
        with torch.no_grad():
            pipeline.train()(crops)
        nn.Sequential(CodedCamera(), make(differentiable=False)).train()(crops)
        nn.Sequential(CodedCamera(), make().requires_grad_(False)).train()(crops)
        assert not caught
        pipeline(crops), pipeline.eval().train()(crops)
    assert [warning.category for warning in caught] == [InputWarning]
    assert "differentiable=" in str(caught[0].message)


def test_a_parameter_as_beta_learns(crops):
    beta = nn.Parameter(torch.tensor(0.01))
    reconstructor = CSCHDRReconstructor(
        torch.randn(4, 3, 3) / 3, method="admm", iterations=3, beta=beta
    )
    assert [id(weight) for weight in reconstructor.parameters()] == [id(beta)]
    reconstructor(CodedCamera()(crops)).sum().backward()
    assert beta.grad != 0


def test_a_mask_and_a_psf_learn_and_stay_physical(crops):
    options = {"response": "linear", "bits": 16, "sensor_range": (0, 20)}
    wanted = CodedCamera(torch.ones(24, 32), psf=0.4, **options)(crops).image
    mask, psf = nn.Parameter(torch.full((24, 32), 0.7)), nn.Parameter(torch.ones(3, 3))
    camera = CodedCamera(mask, psf=psf, **options)
    optimiser = torch.optim.Adam(camera.parameters(), 0.02)
    for _ in range(150):
        optimiser.zero_grad()
        (camera(crops).image / wanted - 1).square().mean().backward()
        optimiser.step()
        camera.project()
        assert 0 <= mask.min() <= mask.max() <= 1 and psf.min() >= 0
    assert psf.sum().item() == pytest.approx(1) and psf[1, 1] > 0.75 and mask.mean() > 0.97


@pytest.mark.slow
@each_solver
@pytest.mark.parametrize(
    "camera", [{}, {"mask": "gaussian", "bayer": "quad-RGGB", "metering": "highlights"}], ids=str
)
def test_a_pipeline_compiles_as_one_graph(make, camera, crops):
    pipeline = nn.Sequential(CodedCamera(**camera), make(progress=True))
    torch.compiler.reset()
    compiled = torch.compile(pipeline, fullgraph=True, backend="eager")
    assert pu21_psnr(compiled(crops), pipeline(crops)) > 70


@pytest.mark.slow
def test_the_trained_model_compiles_with_no_option_given(crops):
    model, capture = CSCHDRReconstructor.pretrained(), CodedCamera()(crops)
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    expected = pu21_psnr(model(capture), crops)
    assert pu21_psnr(compiled(capture), crops) == pytest.approx(expected, abs=0.05)


@pytest.mark.slow
def test_the_compiler_draws_the_same_mask(crops):
    camera = CodedCamera(Mask(seed=7), psf=None, sensor_range=(0.01, 10))
    assert torch.equal(torch.compile(camera, fullgraph=True)(crops).mask, camera(crops).mask)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_trained_model_exports_with_a_dynamic_batch(crops):
    model, camera = SOLVERS["trained"](), CodedCamera()
    example, shapes = camera(crops[:2]), torch.export.ShapesCollection()
    shapes[example.image] = shapes[example.sensor_range] = {0: torch.export.Dim.DYNAMIC}
    torch.export.save(torch.export.export(model, (example,), dynamic_shapes=shapes), "model.pt2")
    exported = torch.export.load("model.pt2").module()
    for batch in (crops, crops[:1]):
        assert pu21_psnr(exported(camera(batch)).detach(), model(camera(batch))) > 70


@each_solver
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_func_transforms_agree_with_autograd(make, crops):
    pipeline = nn.Sequential(CodedCamera(), make())

    def brightness(scene):
        return pipeline(scene[None]).mean()

    leaves = crops.clone().requires_grad_()
    sum(map(brightness, leaves)).backward()
    slopes = torch.func.vmap(torch.func.grad(brightness))(crops)
    assert (slopes - leaves.grad).norm() < 1e-2 * leaves.grad.norm()
    with torch.no_grad():
        assert pu21_psnr(torch.func.vmap(pipeline)(crops[:, None])[:, 0], pipeline(crops)) > 70
    weights = dict(pipeline.named_parameters())
    slopes = torch.func.grad(lambda w: torch.func.functional_call(pipeline, w, (crops,)).mean())(
        weights
    )
    assert sum(slope.abs().sum() for slope in slopes.values()) > 0


def test_a_capture_is_a_pytree_that_a_default_load_reads(crops):
    capture = CodedCamera(response=Response.from_table([0, 0.7, 1]), bayer="GBRG")(crops)
    doubled = pytree.tree_map(torch.Tensor.double, capture)
    assert (doubled.shape, doubled.dtype, doubled.device) == (
        (3, 1, 24, 32),
        torch.float64,
        crops.device,
    )
    torch.save({"batch": capture}, "a.pt")
    assert_same_capture(torch.load("a.pt")["batch"], capture)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
@pytest.mark.parametrize("method", SOLVERS)
def test_lightning_s_true_precisions(method, precision, scene):
    from lightning.pytorch import LightningModule

    from csc_hdr.core.distributed import Hardware

    class Predictor(LightningModule):
        def predict_step(self, batch):
            return self.reconstructor(batch)

    module, capture = Predictor(), CodedCamera()(scene)
    module.reconstructor = SOLVERS[method]()
    expected = pu21_psnr(module.reconstructor(capture), scene)
    trainer = Hardware("cpu").trainer(precision=precision, enable_progress_bar=False)
    (result,) = trainer.predict(module, DataLoader([capture]))
    assert pu21_psnr(result.float(), scene) == pytest.approx(expected, abs=0.3)
    assert capture.dtype == torch.float32


def test_half_precision_that_loses_codes_is_warned_of(crops):
    with pytest.warns(InputWarning, match="cannot hold 12-bit"):
        SOLVERS["classical"]()(CodedCamera(bits=12)(crops).to(torch.bfloat16))


def test_a_torchvision_transform_refuses_a_capture(crops):
    from torchvision import tv_tensors
    from torchvision.transforms import v2

    for transform in (v2.RandomHorizontalFlip(1), v2.Compose([v2.RandomCrop(8)])):
        for truth in (crops, tv_tensors.Image(crops)):
            with pytest.raises(InputError, match="before the camera"):
                transform(CodedCamera()(crops), truth)


def test_a_camera_s_state_restores_all_of_it(crops):
    cameras = [
        CodedCamera(
            Mask("uniform", block=2, seed=4),
            psf=1.3,
            response="srgb",
            bits=11,
            metering="highlights",
        ),
        CodedCamera(
            torch.rand(24, 32), psf=None, bayer="BGGR", sensor_range=(0.1, 9), white_level=0.9
        ),
        CodedCamera(
            nn.Parameter(torch.rand(3, 24, 32)), psf=nn.Parameter(torch.rand(2, 3)), read_noise=0.01
        ),
        CodedCamera(response=Response.from_table([0, 0.7, 1]), dynamic_range=300, black_level=0.1),
    ]
    for source in cameras:
        torch.save(source.state_dict(), "camera.pt")
        for target in copy.deepcopy(cameras):
            target.load_state_dict(torch.load("camera.pt"))
            shots = (c(crops, generator=torch.Generator().manual_seed(0)) for c in (source, target))
            assert_same_capture(*shots)


@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_fine_tuned_weights_are_saved_and_loaded(bayer, crops):
    capture, tuned = (
        CodedCamera(bayer=bayer)(crops),
        CSCHDRReconstructor.pretrained(differentiable=True),
    )
    before = tuned(capture)
    before.mean().backward()
    torch.optim.Adam(tuned.parameters(), 1e-3).step()
    tuned.project()
    tuned.save("tuned.pt")
    other = CSCHDRReconstructor.pretrained(preset="fast")
    with pytest.warns(InputWarning, match="optimiser that was made before"):
        other.load_state_dict(tuned.state_dict())
    held = [*other.parameters()]
    with warnings.catch_warnings(action="error"):
        other.load_state_dict(tuned.state_dict())
    assert all(a is b for a, b in zip(held, other.parameters(), strict=True))
    with torch.no_grad():
        for loaded in (CSCHDRReconstructor.pretrained("tuned.pt"), other):
            assert torch.equal(loaded(capture), tuned(capture))
        assert pu21_psnr(tuned(capture), before) < 70


def test_arrays_and_paths_work_or_are_named(crops):
    bank, capture = FilterBank.random(4, 3), CodedCamera()(crops.numpy())
    save_filters("bank.pt", bank)
    expected = CSCHDRReconstructor(bank, iterations=2)(capture)
    for filters in ("bank.pt", bank.weight.detach().numpy().astype(">f8")):
        torch.testing.assert_close(CSCHDRReconstructor(filters, iterations=2)(capture), expected)
    plain = CSCHDRReconstructor(bank, iterations=2)
    assert torch.equal(plain(capture.image.numpy()), plain(capture.image))
    for wrong in ("missing.pt", np.ones((3, 3)), {"filters": 1}):
        with pytest.raises(InputError, match="missing.pt|filters"):
            CSCHDRReconstructor(wrong)
