"""`csc_hdr.evaluate`, and the scores that HDR papers report."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch.utils.data import Dataset, TensorDataset

from csc_hdr import CodedCamera, InputError, evaluate
from csc_hdr.baselines import Interpolation
from csc_hdr.io import write_image
from csc_hdr.metrics import ColorVideoVDP, DeltaEITP, PSNRMu, SSIMMu, score

CAMERA = CodedCamera("fixed", psf=None, bayer="RGGB", shot_noise=1e-4)


@pytest.fixture
def small(scene):
    return scene[..., 24:56, 40:88].clone()


def dim(capture):
    capture.image.zero_()  # which must not reach the other methods
    return torch.full(capture.scene_shape[1:], 0.01).numpy()


class Files(Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return f"scenes/{index}.exr"


@pytest.mark.slow
def test_any_callables_on_scenes_of_any_form(small, dashboard):
    both = torch.cat([small, small.flip(3)])
    Path("scenes").mkdir()
    for index, image in enumerate(both):
        write_image(f"scenes/{index}.exr", image)
    forms = ["scenes", both, [*both], Files(), TensorDataset(both, torch.arange(2))]
    methods = {"../dim | 1": dim, "ours": Interpolation(check=False), "named": "nayar"}
    tables = [evaluate(methods, scenes, CAMERA) for scenes in forms]
    figures = [[(row["scene"], row["method"], row["pu21_psnr"]) for row in t] for t in tables]
    assert len(figures[0]) == 6 and all(own == figures[0] for own in figures)
    means = tables[0].means
    assert means["ours"]["pu21_psnr"] > means["../dim | 1"]["pu21_psnr"] + 10
    assert "../dim \\| 1" in str(tables[0]) and sorted(map(str, Path("runs").iterdir())) == [
        "runs/evaluate"
    ]
    (event,) = dashboard("runs/evaluate/ours").Scalars("mean/psnr_mu")
    assert event.value == pytest.approx(means["ours"]["psnr_mu"])


def test_pairs_are_scored_as_they_are(small):
    capture, method = CAMERA(small), Interpolation(check=False)
    (row,) = evaluate(method, {"mine": (capture, small[0])})
    assert (row["scene"], row["method"]) == ("mine", "Interpolation") and method.training
    assert score(method(capture), small).items() <= row.items()


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda capture: capture.image, "cannot compare"),
        (lambda capture: capture.image.expand(-1, 3, -1, -1) * torch.nan, "NaN"),
        ("no.such:thing", "cannot be imported"),
        ("sharpen", "unknown method"),
    ],
)
def test_a_bad_method_is_named(small, method, cause):
    with pytest.raises(InputError, match=cause):
        evaluate([method], small, CAMERA)


def test_the_script_takes_a_method_of_your_own(script, small, monkeypatch):
    monkeypatch.syspath_prepend("nowhere")  # so that the path is restored
    Path("my_method.py").write_text("from csc_hdr.baselines import Interpolation as Net\n")
    write_image("scene.exr", small)
    script("eval/evaluate.py", "scene.exr", "--methods", "my_method:Net", "interpolation")
    mine, ours = json.loads(Path("runs/evaluate/results.json").read_text())["means"]
    assert mine["method"] == "my_method:Net" and mine["pu21_psnr"] == ours["pu21_psnr"]


@pytest.fixture
def noisy(scene):
    return scene * (0.1 * torch.randn_like(scene)).exp()


@pytest.mark.parametrize("peak", [None, 1.0])
def test_the_mu_law_scores_match_scikit_image(scene, noisy, peak):
    first, second = (
        np.log(1 + 5000 * (x[0].double().numpy() / (peak or float(scene.max()))).clip(0, 1))
        / np.log(5001)
        for x in (noisy, scene)
    )
    found = score(noisy, scene, mu_peak=peak)
    assert found["psnr_mu"] == pytest.approx(peak_signal_noise_ratio(second, first), abs=1e-3)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "full": True}
    ssim = structural_similarity(first, second, data_range=1, channel_axis=0, **options)[1].mean()
    assert found["ssim_mu"] == pytest.approx(ssim, abs=3e-4)


def test_delta_e_itp_matches_colour_science(scene, noisy):
    colour = pytest.importorskip("colour")
    gain = 1000 / np.percentile(scene, 99.9)
    wide = (
        colour.RGB_to_RGB(x[0].permute(1, 2, 0).numpy() * gain, "ITU-R BT.709", "ITU-R BT.2020")
        for x in (noisy, scene)
    )
    expected = colour.delta_E(*map(colour.RGB_to_ICtCp, wide), method="ITP").mean()
    assert score(noisy, scene)["delta_e_itp"] == pytest.approx(expected, rel=0.005)


def test_color_video_vdp_is_the_package_s_own(scene, noisy):
    metric = pytest.importorskip("pycvvdp").cvvdp("standard_hdr_linear", quiet=True)
    pair = (
        x[0].permute(1, 2, 0).numpy() * np.float32(1000 / np.percentile(scene, 99.9))
        for x in (noisy, scene)
    )
    expected = float(metric.predict(*pair, dim_order="HWC")[0])
    assert score(noisy, scene, cvvdp=True)["cvvdp"] == pytest.approx(expected, abs=0.01)
    assert expected < 9.99 < ColorVideoVDP()(scene, scene)


def test_the_new_scores_run_as_torchmetrics(scene, noisy):
    found = score(noisy, scene)
    for name, metric in (("psnr_mu", PSNRMu), ("ssim_mu", SSIMMu), ("delta_e_itp", DeltaEITP)):
        assert metric()(noisy, scene) == pytest.approx(found[name])
