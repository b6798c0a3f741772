import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.metrics import structural_similarity

from csc_hdr import CodedCamera
from csc_hdr.baselines import Interpolation
from csc_hdr.evaluation.tables import markdown_table
from csc_hdr.io import read_image, write_image
from csc_hdr.io.images import to_pixels
from csc_hdr.metrics import score
from csc_hdr.metrics.scores import encode_pair, pu21_ssim_map


@pytest.mark.parametrize(
    ("name", "span", "paper", "pu21"),
    [("HallOfFame", 9.99, 41.93, 31.28), ("AmikeusBeaverDamPM2", 7.992, 43.51, 29.47)],
)
def test_scores_of_the_published_results(data, name, span, paper, pu21):
    estimate, truth = (
        read_image(data / "authors" / f"{name}{tag}.hdr") for tag in ("_published", "")
    )
    scores = score(estimate * span, truth)
    assert (scores["paper_psnr"], scores["pu21_psnr"]) == pytest.approx((paper, pu21), abs=0.02)


def test_ssim_matches_scikit_image(scene):
    noisy = scene * (1 + 0.2 * torch.rand_like(scene))
    first, second = (image[0].numpy() for image in encode_pair(noisy, scene))
    _, expected = structural_similarity(
        first,
        second,
        data_range=256,
        channel_axis=0,
        gaussian_weights=True,
        use_sample_covariance=False,
        full=True,
    )
    np.testing.assert_allclose(pu21_ssim_map(noisy, scene)[0], expected, atol=2e-3)


def test_linear_psnr_takes_the_reference_s_peak():
    truth = torch.linspace(0, 50, 64).view(1, 1, 8, 8)
    assert score(truth + 0.5, truth)["linear_psnr"] == pytest.approx(40)


def test_names_stay_text_in_a_table():
    assert r"\<b\>a\|b \[x\](y)" in markdown_table([{"scene": "<b>a|b\n[x](y)"}])


def results(folder):
    rows = json.loads(Path(folder, "results.json").read_text())["scenes"]
    return {(row["scene"], row["method"]): row["pu21_psnr"] for row in rows}, len(rows)


@pytest.fixture
def scenes(scene):
    Path("scenes").mkdir()
    for index in range(3):
        write_image(f"scenes/s{index}.exr", scene[..., :48, 30 * index : 30 * index + 48])


def test_fixed_captures_give_a_table_json_and_a_dashboard(script, dashboard, scenes):
    Path("captures").mkdir()
    truth = read_image("scenes/s1.exr")
    capture = CodedCamera("uniform")(truth)
    Image.fromarray((to_pixels(capture.image) * 255).round().astype(np.uint8)).save(
        "captures/s1_coded.png"
    )
    np.save("captures/s1_mask.npy", capture.mask[0, 0])
    Path("captures/sensor_ranges.json").write_text(
        json.dumps({"s1": capture.sensor_range[0].tolist()})
    )
    assert "PU21-SSIM" in script("eval/evaluate.py", ".", "-o", "out")
    expected = score(Interpolation()(capture), truth)["pu21_psnr"]
    assert results("out")[0]["s1", "interpolation"] == pytest.approx(expected, abs=1e-3)
    assert dashboard("out/interpolation").Scalars("mean/pu21_psnr")[0].value == pytest.approx(
        expected, abs=1e-3
    )
    assert {"scene s1/truth", "scene s1/unrolled", "scene s1/admm_error"} <= set(
        dashboard("out/pictures").Tags()["images"]
    )


@pytest.mark.slow
def test_two_processes_under_torchrun_score_as_one_does(script, python, root, scenes):
    flags = (
        "scenes",
        "--methods",
        "interpolation",
        "admm",
        "--iterations",
        2,
        "--noise",
        1e-4,
        1e-3,
    )
    script("eval/evaluate.py", *flags, "-o", "one")
    shutil.copy(root / "eval/evaluate.py", ".")
    launcher = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    )
    assert python(*launcher, "evaluate.py", *flags, "-o", "two").count("| PU21-PSNR") == 1
    (one, count), (two, shared_count) = results("one"), results("two")
    assert count == shared_count == 6 and two == pytest.approx(one, abs=1e-3)
