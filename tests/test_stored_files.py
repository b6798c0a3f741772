"""What users stored with a release opens in every later one. Never regenerate these fixtures."""

import shutil
from pathlib import Path

import pytest
import torch

import csc_hdr
from csc_hdr import CSCHDRReconstructor, InputError, Response
from csc_hdr.camera.mosaic import mosaic
from csc_hdr.camera.optics import blur
from csc_hdr.compression import decompress
from csc_hdr.io import load_filters, read_capture, read_image
from csc_hdr.io.calibrations import read_calibration

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("mask", ["four-exposure", "gaussian", "uniform", "own_mask"])
def test_a_capture_s_calibration_still_explains_its_codes(mask):
    capture = read_capture(FIXTURES / f"capture_v1_{mask}.png")
    light = blur(read_image(FIXTURES / "scene.pfm"), capture.psf) * capture.mask
    light = mosaic(light, capture.bayer) if capture.bayer else light
    lo, hi = capture.sensor_range[0]
    expected = capture.response.encode(((light - lo) / (hi - lo)).clamp(0, 1))
    assert capture.bits == 12 and (capture.image - expected).abs().max() < 0.6 / 4095


def test_filter_bank():
    assert (load_filters(FIXTURES / "filters_v1.pt").weight * 32).flatten().tolist() == [*range(12)]


def test_trained_model():
    reconstructor = CSCHDRReconstructor.pretrained(
        FIXTURES / "model_v1.pt", precision=torch.float32
    )
    result = reconstructor(read_capture(FIXTURES / "capture_v1_gaussian.png"))
    torch.testing.assert_close(
        result, read_image(FIXTURES / "model_v1_result.pfm"), rtol=1e-3, atol=1e-4
    )


def test_training_checkpoint(script):
    Path("run").mkdir()
    shutil.copy(FIXTURES / "resume_v1.ckpt", "run/resume.ckpt")
    scene, sizes = FIXTURES / "scene.pfm", ("--filters", 2, "--size", 3, "--crop-size", 8)
    output = script(
        "train/learn_filters.py",
        *sizes,
        "--steps",
        2,
        "--data",
        scene,
        "--val",
        scene,
        "--run-dir",
        "run",
        "--resume",
    )
    assert "1/1" in output and torch.load("run/resume.ckpt")["steps"] == 2


def test_calibration():
    found = read_calibration(FIXTURES / "calibration_v1.npz")
    assert found.transmissivity.flatten().tolist() == [1, 0.5, 0.25, 0]
    assert found.dead.flatten().tolist() == [False, False, False, True]
    assert (found.black_level, found.shot_noise, found.read_noise) == (0.03, 1e-4, 2e-3)
    assert (found.response, found.bits, found.bayer) == (Response.parse("gamma:2.4"), 12, "RGGB")


def test_compressed_image_with_the_shipped_bank():
    result = decompress((FIXTURES / "compressed_v1.csc").read_bytes())
    torch.testing.assert_close(
        result, read_image(FIXTURES / "compressed_v1_result.pfm"), rtol=1e-4, atol=1e-5
    )


def test_a_newer_version_asks_for_an_upgrade():
    torch.save(torch.load(FIXTURES / "filters_v1.pt") | {"version": 2}, "new.pt")
    with pytest.raises(InputError, match="new.pt: .* upgrade"):
        load_filters("new.pt")


def test_every_public_name_resolves():
    assert all(getattr(csc_hdr, name).__name__ == name for name in csc_hdr.__all__)
