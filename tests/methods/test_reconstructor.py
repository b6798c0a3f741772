import warnings
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.data import default_collate

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.camera.masks import DEFAULT_LEVELS
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.methods.names import METHODS
from csc_hdr.metrics.scores import pu21_psnr


def quick(method, **options):
    return make_reconstructor(method, iterations=3, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (2, 1, 5, 2), (1, 3, 17, 23)])
@pytest.mark.parametrize("level", [0.0, 1.0, None])
def test_output_is_finite_and_non_negative(method, shape, level):
    coded = CodedCamera()(torch.rand(shape)) if level is None else torch.full(shape, level)
    result = quick(method)(coded)
    assert result.shape == shape and result.isfinite().all() and result.min() >= 0


@pytest.mark.parametrize("method", METHODS)
def test_scaling_the_scene_scales_the_result(method, scene):
    scene, reconstructor = scene[..., :40, 50:90], quick(method)
    plain, scaled = (reconstructor(CodedCamera()(scene * gain)) / gain for gain in (1, 2.0**-20))
    torch.testing.assert_close(scaled, plain)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_equals_its_images(method, scene):
    crops = (scene[..., :32, :32], scene[..., 20:52, 80:112])
    captures = [
        CodedCamera(Mask(seed=seed), psf=0.6 + seed)(crop) for seed, crop in enumerate(crops)
    ]
    reconstructor = quick(method)
    for together, capture in zip(reconstructor(default_collate(captures)), captures, strict=True):
        assert pu21_psnr(together[None], reconstructor(capture)) > 40


@pytest.mark.parametrize("filters", [(1, 1, 1), (3, 4, 4), (5, 7, 2), (2, 15, 15)])
@pytest.mark.parametrize("bayer", [None, "BGGR"])
@pytest.mark.parametrize("method", ["admm", "log-admm"])
def test_any_filter_shape_recovers_a_flat_scene(filters, bayer, method):
    flat = torch.tensor([0.3, 0.5, 0.2]).view(1, 3, 1, 1).expand(1, 3, 13, 10)
    model = CSCHDRReconstructor(torch.randn(filters) / 8, method=method)
    result = model(CodedCamera(bayer=bayer, bits=12)(flat))
    torch.testing.assert_close(result, flat, rtol=0.03, atol=0)


@pytest.mark.slow
def test_admm_beats_interpolation_and_the_paper(scene):
    capture = CodedCamera()(scene)
    admm, paper, plain = (
        pu21_psnr(make_reconstructor(name)(capture), scene)
        for name in ("admm", "paper", "interpolation")
    )
    assert admm > max(paper, plain) + 1.4


@pytest.mark.parametrize("method", ["paper", "admm", "log-admm", "unrolled"])
def test_borders_do_not_wrap_around(method):
    scene = torch.full((1, 1, 48, 96), 0.02)
    scene[..., -6:] = 20
    result = make_reconstructor(method)(CodedCamera(sensor_range=(0.001, 1))(scene))
    assert (result[..., :4] / 0.02 - 1).abs().mean() < 0.1


def test_plain_tensors_use_the_given_camera(scene):
    camera = CodedCamera("uniform", bits=10, sensor_range=(0.01, 10))
    capture, reconstructor = camera(scene), Interpolation(camera=camera)
    for coded in (capture.image, (capture.image * 1023).round().to(torch.int16)):
        torch.testing.assert_close(reconstructor(coded), reconstructor(capture))
    metered = CodedCamera()(scene)
    torch.testing.assert_close(
        Interpolation()(metered.image) * metered.sensor_range[0, 1], Interpolation()(metered)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in DEFAULT_LEVELS if kind != "binary"])
def test_only_a_wrong_mask_gets_a_warning(scene, kind):
    capture = CodedCamera(kind)(scene)
    with warnings.catch_warnings(action="error"):
        Interpolation()(capture)
    with pytest.warns(InputWarning, match="mask does not explain"):
        Interpolation()(replace(capture, mask=Mask(seed=5).render(96, 144)))


def test_solve_gives_maps_that_rebuild_the_image(scene):
    bank, seen = FilterBank.random(6, 5), []
    solution = CSCHDRReconstructor(bank, method="admm", iterations=7).solve(
        CodedCamera()(scene[:, :1]), lambda step, _: seen.append(step)
    )
    assert seen == [1, 2, 3, 4, 5, 6, 7] and solution.residuals.shape == (7, 2)
    rebuilt = (
        torch.nn.functional.conv2d(solution.maps[:, 0], bank.weight.flip(1, 2)[None])
        + solution.offset[..., 2:-2, 2:-2]
    )
    torch.testing.assert_close(
        rebuilt.clamp_min(0), solution.radiance[..., 2:-2, 2:-2], atol=1e-3, rtol=1e-3
    )


def test_tolerance_stops_early(scene):
    solver = CSCHDRReconstructor(
        FilterBank.random(6, 5), method="admm", iterations=500, tolerance=5e-3
    )
    residuals = solver.solve(CodedCamera()(scene[:, :1])).residuals
    assert len(residuals) < 500 and residuals[-1].max() < 5e-3 <= residuals[-2].max()


def test_progress_is_shown(scene, capsys):
    quick("admm", progress=True)(CodedCamera()(scene[..., :16, :16]))
    assert "reconstructing" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["admm", "log-admm", "unrolled"])
def test_a_graph_is_recorded_only_when_wanted(method, scene):
    scene = scene[..., :24, :24]
    assert not quick(method)(CodedCamera()(scene)).requires_grad
    reconstructor = quick(method, differentiable=True)
    reconstructor(CodedCamera()(scene)).sum().backward()
    assert all(p.grad.isfinite().all() for p in reconstructor.parameters() if p.grad is not None)
    assert next(reconstructor.parameters()).grad.abs().sum() > 0
    radiance = scene.clone().requires_grad_()
    quick(method)(CodedCamera()(radiance)).sum().backward()
    assert radiance.grad.isfinite().all() and radiance.grad.abs().sum() > 0


@pytest.mark.parametrize("method", ["paper", "admm"])
def test_gradcheck(method):
    capture = CodedCamera("gaussian", response="linear", sensor_range=(0, 1))(
        torch.rand(1, 1, 5, 4).double() * 0.6 + 0.2
    )

    def solve(filters, image):
        return CSCHDRReconstructor(filters, method=method, iterations=3, beta=1e-6)(
            replace(capture, image=image)
        )

    inputs = (
        torch.randn(2, 3, 2).double().requires_grad_(),
        capture.image.clone().requires_grad_(),
    )
    assert torch.autograd.gradcheck(solve, inputs)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["paper", "admm", "log-admm", "unrolled", "interpolation"])
@pytest.mark.parametrize("bayer", [None, "RGGB"])
def test_everything_stays_on_the_device(method, bayer, fake_cuda):
    reconstructor, camera = quick(method), CodedCamera(bayer=bayer, shot_noise=1e-4)
    with FakeTensorMode(allow_non_fake_inputs=True):
        state = {
            name: torch.empty(t.shape, device="cuda")
            for name, t in reconstructor.state_dict().items()
        }
        capture = camera(torch.rand(2, 3, 24, 24, device="cuda"))
        result = torch.func.functional_call(reconstructor, state, (capture,))
    assert result.device.type == "cuda" and result.shape == (2, 3, 24, 24)


def test_the_documented_cuda_call_moves_a_cpu_capture(scene, fake_cuda):
    reconstructor, capture = (
        CSCHDRReconstructor(torch.randn(4, 5, 5), iterations=2),
        CodedCamera()(scene),
    )
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert reconstructor.cuda()(capture).device.type == "cuda"


def test_autocast_changes_nothing(scene):
    reconstructor = quick("unrolled")
    with torch.autocast("cpu", torch.bfloat16):
        result = reconstructor(CodedCamera()(scene))
    assert torch.equal(result, reconstructor(CodedCamera()(scene)))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("method", METHODS)
def test_cuda_matches_the_cpu(method, scene):
    capture = CodedCamera()(scene)
    result = quick(method).cuda()(capture)
    assert result.is_cuda
    assert pu21_psnr(result.cpu(), scene) == pytest.approx(
        pu21_psnr(quick(method)(capture), scene), abs=0.1
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "magic"}, "unknown method"),
        ({"iterations": 0}, "at least one"),
        ({"beta": -1, "method": "admm"}, "beta"),
        ({"filters": torch.ones(3, 3)}, "K, h, w"),
        ({"memory_budget": 0}, "budget"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        CSCHDRReconstructor(**options)


def test_imports_stay_light(python):
    python(
        "-c",
        "import sys, csc_hdr.cli.main; assert 'torch' not in sys.modules; "
        "from csc_hdr import *; assert not {'lightning', 'matplotlib'} & set(sys.modules)",
    )
