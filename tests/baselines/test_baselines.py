import numpy as np
import pytest
import torch
import torch.nn.functional as F

from csc_hdr import CodedCamera, Mask
from csc_hdr.baselines import Hajisharif, Interpolation, NayarMitsunaga, PatchSparseCoding
from csc_hdr.baselines.omp import orthogonal_matching_pursuit
from csc_hdr.baselines.polynomial import fit_local_polynomial
from csc_hdr.camera.measurements import measure
from csc_hdr.evaluation.cases import find_cases
from csc_hdr.metrics.scores import pu21_psnr


@pytest.mark.slow
def test_interpolation_is_as_strong_as_the_published_baseline(data):
    pairs = (case.load() for case in find_cases(data / "test", {}))
    assert (
        np.mean([pu21_psnr(Interpolation()(capture), truth) for capture, truth in pairs]) >= 27.65
    )


def test_a_local_fit_reproduces_a_quadratic_through_holes():
    y, x = torch.meshgrid(torch.arange(20.0).double(), torch.arange(24.0).double(), indexing="ij")
    surface = (3 + 0.2 * x - 0.1 * y + 0.03 * x * y - 0.02 * y**2)[None, None]
    weights = torch.rand_like(surface) * (torch.rand_like(surface) > 0.3)
    fitted, _ = fit_local_polynomial(surface.where(weights > 0, 99), weights, 1.5, 2, 1e-12)
    torch.testing.assert_close(fitted, surface, atol=1e-5, rtol=0)


def test_omp_recovers_sparse_codes_from_part_of_the_samples():
    atoms = F.normalize(torch.randn(80, 100))
    codes = torch.zeros(30, 80).scatter(
        1, torch.rand(30, 80).argsort()[:, :3], torch.rand(30, 3) + 1
    )
    weights = (torch.rand(30, 100) > 0.2).float()
    found = orthogonal_matching_pursuit(atoms, (codes @ atoms).where(weights > 0, 99), weights, 5)
    torch.testing.assert_close(found, codes, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("method", "camera"),
    [
        (Hajisharif, CodedCamera(Mask("interleaved", block=2), shot_noise=2e-3, read_noise=2e-3)),
        (PatchSparseCoding, CodedCamera()),
    ],
)
def test_each_beats_plain_interpolation_on_its_own_camera(method, camera):
    y, x = torch.meshgrid(torch.arange(64.0), torch.arange(96.0), indexing="ij")
    scene = (x / 14 + 0.5 * torch.sin(x / 1.5 + y / 2.5)).exp()[None, None]
    capture = camera(scene)
    assert pu21_psnr(method()(capture), scene) > pu21_psnr(Interpolation()(capture), scene)


def test_nayar_beats_the_aggregation_that_its_paper_compares_with(scene):
    scene = scene.sqrt()
    capture = CodedCamera("fixed")(scene)
    samples = measure(capture)
    weights = samples.unclipped * samples.exposure
    total, weight = (
        F.avg_pool2d(F.pad(part, (0, 1, 0, 1)), 2, 1) for part in (samples.value * weights, weights)
    )
    aggregated = (total / weight).nan_to_num(64) * capture.sensor_range[0, 1]
    assert pu21_psnr(NayarMitsunaga()(capture), scene) > pu21_psnr(aggregated, scene) + 2
