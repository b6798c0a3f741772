"""The public layers against SciPy and dense linear algebra."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage, optimize
from torch import nn

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, layers
from csc_hdr.baselines import Interpolation
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.layers import (
    ADMMIteration,
    ADMMStack,
    DataStep,
    FilterBank,
    LogDataStep,
    Problem,
    SampleStep,
    SpectralSolve,
    StridedBank,
)
from csc_hdr.metrics import PU21PSNR, PU21SSIM, PU21Loss, score


def test_synthesis_is_a_periodic_convolution():
    bank, maps = FilterBank.random(3, 5).double(), torch.randn(1, 1, 3, 7, 8).double()
    pairs = zip(maps[0, 0].numpy(), bank.weight.detach().numpy(), strict=True)
    expected = sum(ndimage.convolve(*pair, mode="wrap") for pair in pairs)
    np.testing.assert_allclose(bank.synthesise(maps)[0, 0].detach(), expected, atol=1e-12)


@pytest.mark.parametrize(("bank", "planes"), [(FilterBank.random(3, 4), 3), (StridedBank(5), 12)])
def test_analysis_is_the_adjoint_and_projection_holds_the_norm(bank, planes):
    image = torch.randn(2, planes, 6, 7)
    maps = torch.randn_like(bank.analyse(image))
    torch.testing.assert_close(
        (bank.analyse(image) * maps).sum(), (image * bank.synthesise(maps)).sum()
    )
    bank.weight.data[0] *= 9
    bank.weight.data[1] *= 0.1
    small = bank.weight[1].clone()
    bank.project()
    assert bank.weight[0].norm().item() == pytest.approx(1) and torch.equal(bank.weight[1], small)


@torch.no_grad()
def test_the_spectral_solve_matches_a_dense_one():
    bank, solve, rho = FilterBank.random(3, 3).double(), SpectralSolve(), 0.3
    image, target = torch.randn(1, 1, 5, 6).double(), torch.randn(1, 1, 3, 5, 6).double()
    dense = bank.synthesise(torch.eye(90).double().view(90, 1, 3, 5, 6)).flatten(1).T
    system = dense.T @ dense + rho * torch.eye(90).double()
    expected = torch.linalg.solve(system, dense.T @ image.flatten() + rho * target.flatten())
    residual = solve(image - bank.synthesise(target), solve.invert(bank.gram((5, 6)), rho))
    torch.testing.assert_close((target + bank.analyse(residual)).flatten(), expected)


def test_the_data_step_minimises_its_objective():
    low, high = torch.tensor([[1.0, 1, -1e30], [1, 1e30, 1]]).double().view(2, 1, 1, 1, 3)
    problem = Problem(None, None, low=low, high=high, weight=torch.full_like(low, 2), start=low * 0)
    for guess in (0.2, 3.0):
        found = DataStep()(torch.full_like(low, guess), problem, 0.5).flatten()
        for ours, a, b in zip(found, low.flatten().tolist(), high.flatten().tolist(), strict=True):

            def objective(u, a=a, b=b, guess=guess):
                return (u - np.clip(u, a, b)) ** 2 + 0.25 * (u - guess) ** 2

            assert ours.item() == pytest.approx(optimize.minimize_scalar(objective).x, abs=1e-6)


def test_log_data_steps_alone_deblur(scene):
    scene = scene[..., :48, :48].sqrt()
    capture = CodedCamera("gaussian", bits=16, sensor_range=(0, 2 * scene.max().item()))(scene)
    unit = capture.sensor_range[0, 1] / capture.mask.max()
    truth, step = F.pixel_unshuffle((scene / unit + 1e-3).log(), 2), LogDataStep()
    samples, estimate = step.prepare(capture), truth + 0.3 * torch.randn_like(truth)
    for _ in range(200):
        estimate = estimate + step(estimate, samples).step
    assert (estimate - truth)[..., 2:-2, 2:-2].std() < 0.04


def test_the_default_iteration_is_the_admm_method(scene):
    capture, bank = CodedCamera()(scene[..., :40, :40]), FilterBank.random(6, 5)
    problem = Problem.of(capture, bank, margin=26)
    ours = problem.radiance(ADMMStack.of(ADMMIteration(), 4)(problem))
    expected = CSCHDRReconstructor(bank, method="admm", iterations=4)(capture)
    torch.testing.assert_close(ours, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", ["admm", "log-admm", "unrolled"])
def test_every_solver_is_built_from_the_layers(method):
    kinds = {getattr(layers, name) for name in layers.__all__}
    used = {type(module) for module in make_reconstructor(method).modules()} & kinds
    assert {SpectralSolve, layers.Shrinkage} < used and (ADMMStack in used or method == "log-admm")
    assert used & {DataStep, SampleStep} and used & {FilterBank, StridedBank}


@pytest.mark.parametrize(
    ("learn", "shared", "count"), [((), False, 0), (["beta"], True, 1), (["beta", "rho"], False, 6)]
)
def test_weights_are_shared_or_separate_and_fixed_or_learned(scene, learn, shared, count):
    stack = ADMMStack.of(ADMMIteration(0.01, learn=learn), 3, shared=shared)
    bank, states = FilterBank.random(4, 3), []
    problem = Problem.of(CodedCamera()(scene[..., :24, :24]), bank)
    problem.radiance(stack(problem, callback=states.append)).sum().backward()
    assert len(states) == 3 and len(list(stack.parameters())) == count
    assert all(weight.grad.abs().sum() > 0 for weight in [*stack.parameters(), bank.weight])


def test_gradients_of_learned_weights_match_finite_differences():
    capture = CodedCamera("gaussian")(torch.rand(1, 1, 4, 5).double() + 0.3)
    problem = Problem.of(capture, torch.randn(2, 3, 3).double() / 3, margin=0)

    def solve(beta, rho):
        return problem.radiance(ADMMStack.of(ADMMIteration(beta, rho), 3)(problem))

    weights = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.002, 3.0)]
    assert torch.autograd.gradcheck(solve, weights)


def test_a_denoiser_as_the_prior_gives_plug_and_play_admm(scene):
    from skimage.restoration import denoise_tv_chambolle

    class Denoiser(nn.Module):
        def forward(self, picture):
            assert picture.ndim == 4 and 0.2 < picture.max() < 1.5
            return torch.from_numpy(denoise_tv_chambolle(picture[0].numpy(), 0.01, channel_axis=0))[
                None
            ]

    scene = scene.sqrt()
    capture = CodedCamera(shot_noise=1e-3, read_noise=2e-3, black_level=0.01)(scene)
    problem = Problem.of(capture)
    result = problem.radiance(ADMMStack.of(ADMMIteration(rho=1.0, prior=Denoiser()), 10)(problem))
    plain = Interpolation()(capture)
    assert score(result, scene)["pu21_psnr"] > score(plain, scene)["pu21_psnr"] + 9.7


def test_a_prior_on_the_maps_learns_and_must_keep_their_shape(scene):
    problem = Problem.of(CodedCamera()(scene[..., :16, :16]), FilterBank.random(4, 3))
    prior = nn.Conv2d(12, 12, 1)
    problem.radiance(ADMMIteration(prior=prior)(problem)).sum().backward()
    assert prior.weight.grad.abs().sum() > 0
    with pytest.raises(InputError, match="keep its input's shape"):
        ADMMIteration(prior=nn.AvgPool2d(2))(problem)


@pytest.mark.parametrize("options", [{"rho": 0}, {"beta": -1}, {"learn": ["gamma"]}])
def test_bad_weights_are_named(options):
    with pytest.raises(InputError, match="rho|beta|gamma"):
        ADMMIteration(**options)


def test_the_loss_is_the_score_s_error_and_reaches_past_its_ends(scene):
    truth = scene.sqrt()
    noisy = truth * (1 + 0.1 * torch.randn_like(truth))
    psnr = 10 * torch.log10(256**2 / PU21Loss()(noisy, truth))
    assert psnr.item() == pytest.approx(score(noisy, truth)["pu21_psnr"], abs=1e-3)
    assert PU21Loss(log=True)(scene, scene) == pytest.approx(0, abs=1e-6)
    for wrong in (-1.0, 0.0, 1e9):
        estimate = torch.full_like(truth, wrong, requires_grad=True)
        PU21Loss(white=3.0)(estimate, truth).backward()
        assert (estimate.grad * (wrong - truth) > 0).all()


def test_the_metrics_average_each_image_s_score(scene):
    from torchmetrics import MetricCollection

    truths = torch.cat([scene, scene.flip(3) * 50, scene.sqrt()])
    noisy = truths * (1 + torch.rand_like(truths) * torch.tensor([0.1, 0.3, 1]).view(3, 1, 1, 1))
    metrics = MetricCollection({"pu21_psnr": PU21PSNR(), "pu21_ssim": PU21SSIM()})
    metrics.update(noisy[:2], truths[:2])
    metrics(noisy[2:], truths[2:])
    scores = [score(*pair) for pair in zip(noisy.split(1), truths.split(1), strict=True)]
    for name, value in metrics.compute().items():
        assert value.item() == pytest.approx(np.mean([one[name] for one in scores]), rel=1e-5)


@pytest.mark.parametrize("psf", [None, 0.6])
@pytest.mark.parametrize("bayer", [None, "RGGB", "quad-RGGB"])
def test_sample_steps_reach_a_scene_that_the_capture_allows(bayer, psf):
    camera = CodedCamera("fixed", psf=psf, bayer=bayer, bits=None, sensor_range=(0, 1))
    capture = camera(torch.linspace(0.1, 0.4, 16).expand(1, 3, 16, 16))
    samples, estimate = SampleStep.prepare(capture), torch.full((1, 12, 8, 8), -1.0)
    for _ in range(60):
        estimate = estimate + SampleStep()(estimate, samples).step
    again = camera(torch.pixel_shuffle(estimate.exp() - 1e-3, 2)).image
    torch.testing.assert_close(
        again[..., 3:-3, 3:-3], capture.image[..., 3:-3, 3:-3], atol=5e-3, rtol=0
    )
    with pytest.raises(InputError, match="even sides"):
        SampleStep.prepare(capture.crop(slice(0, 15), slice(0, 16)))
