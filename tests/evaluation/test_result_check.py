"""A result that is wrong for its capture is said to be, and a right one is not."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, Mask, check_result
from csc_hdr.baselines import Interpolation
from csc_hdr.core.tensors import repeat_to
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_image, write_capture
from csc_hdr.metrics.scores import pu21_psnr

RAW = {"response": "linear", "bits": 10, "psf": None, "black_level": 1 / 16, "read_noise": 1e-3}
ZIGZAG = CodedCamera(Mask("zigzag"), bayer="GRBG", **RAW)


@pytest.fixture(scope="module")
def truth():
    return demo_scene(192, 256).sqrt()


@pytest.fixture(scope="module")
def fast():
    return CSCHDRReconstructor.pretrained(preset="fast", check=False)


@pytest.mark.slow
@pytest.mark.parametrize("camera", [CodedCamera(), CodedCamera(psf=1.5), ZIGZAG])
def test_right_results_pass(camera, truth, fast):
    capture = camera(truth)
    for result in (truth, fast(capture), Interpolation(check=False)(capture)):
        assert check_result(capture, result).passed


@pytest.mark.parametrize("tile", [[[1, -1], [-1, 1]], [[1], [0], [-1]], [[1, 1, 1, 0, -1, -1, -1]]])
def test_the_pattern_is_the_contrast_that_was_put_in(tile, truth):
    wave = 0.1 * repeat_to(torch.tensor(tile), 192, 256)
    camera = CodedCamera(2 ** (torch.tensor(tile) - 1.0), metering="highlights")
    report = check_result(camera(truth), truth * wave.exp())
    assert 0.4 < report.pattern / wave.std() < 1.2 and "pattern" in str(report)
    assert not check_result(CodedCamera()(truth), truth * (4 * wave).exp()).passed


def test_the_misfit_is_the_error_that_was_put_in(truth):
    capture = CodedCamera(bits=14, sensor_range=(0, float(truth.max())))(truth)
    assert check_result(capture, 0.7 * truth).misfit == pytest.approx(0.3, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        {"mask": Mask("interleaved", (1, 1 / 16), 2).render(4, 1)},
        {"mask": Mask("zigzag", (1, 1 / 8)).render(4, 4)},
        {"black": torch.zeros(1, 1, 1, 1)},
    ],
    ids=["layout", "ratio", "black"],
)
def test_a_wrong_calibration_fails(wrong, truth, fast):
    capture = replace(ZIGZAG(truth), **wrong)
    assert not check_result(capture, fast(capture)).passed


def test_a_batch_reports_its_worst_and_bad_input_is_named(truth):
    capture = CodedCamera()(truth.expand(2, -1, -1, -1))
    assert "not finite" in str(check_result(capture, torch.cat([truth, truth * torch.nan])))
    with pytest.raises(InputError, match=r"\(2, 3, 192, 256\)"):
        check_result(capture, truth)
    with pytest.raises(InputError, match="takes a Capture"):
        check_result(capture.image, truth)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["--preset=fast", "--method=interpolation"])
def test_each_frame_with_a_wrong_stored_calibration_is_mended_or_refused(cli, truth, method):
    Path("shots").mkdir()
    right = ZIGZAG(truth)
    wrong = replace(right, mask=Mask("zigzag", (1, 1 / 4)).render(4, 4))
    for name, capture in {"a": wrong, "b": right, "c": wrong}.items():
        write_capture(f"shots/{name}.png", capture)

    code, printed, _ = cli("reconstruct", "shots", "-o", "all", method)
    assert code == 0 and printed.count("is calibrated anew") == 2
    assert pu21_psnr(read_image("all/c.exr"), read_image("all/b.exr")) > 40

    code, _, errors = cli("reconstruct", "shots", "-o", "exact", method, "--no-self-calibration")
    assert code == 1 and [path.name for path in Path("exact").iterdir()] == ["b.exr"]
    assert [line.split(": ")[1] for line in errors[:2]] == ["shots/a.png", "shots/c.png"]
    assert all("--mask" in line for line in errors[:2])


def test_one_row_that_is_not_finite_fails(truth):
    capture = CodedCamera()(truth)
    for row, value in ((0, torch.nan), (191, torch.inf)):
        assert "not finite" in str(
            check_result(capture, truth.index_fill(2, torch.tensor(row), value))
        )


@pytest.mark.parametrize(
    "wrong", [{"mask": torch.ones(1, 1)}, {"psf": CodedCamera(psf=1.5).psf}], ids=["mask", "psf"]
)
def test_a_result_that_fits_a_wrong_statement_still_fails(wrong, truth, fast):
    capture = replace(ZIGZAG(truth), **wrong)
    assert not check_result(capture, fast(capture)).passed
