"""What users stored with a release opens in every later one. Never regenerate these fixtures."""

import shutil
from pathlib import Path

import pytest
import torch

import csc_hdr
from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, InputError, Mask, Response
from csc_hdr.camera.colour_array import named
from csc_hdr.camera.optics import blur
from csc_hdr.compression import decompress
from csc_hdr.io import load_filters, read_capture, read_image
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.learning import UnrolledLearner
from csc_hdr.methods.model_files import load_models
from csc_hdr.methods.readings.merging import load_step
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("mask", ["four-exposure", "gaussian", "uniform", "own_mask"])
def test_a_capture_s_calibration_still_explains_its_codes(mask):
    capture = read_capture(FIXTURES / f"capture_v1_{mask}.png")
    light = blur(read_image(FIXTURES / "scene.pfm"), capture.psf) * capture.mask
    light = named(capture.bayer).sample(light) if capture.bayer else light
    lo, hi = capture.sensor_range[0]
    expected = capture.response.encode(((light - lo) / (hi - lo)).clamp(0, 1))
    assert capture.bits == 12 and (capture.image - expected).abs().max() < 0.6 / 4095


def test_filter_bank():
    assert (load_filters(FIXTURES / "filters_v1.pt").weight * 32).flatten().tolist() == [*range(12)]


def test_a_bank_with_its_schedule():
    reconstructor = CSCHDRReconstructor(FIXTURES / "filters_v2.pt")
    result = reconstructor(read_capture(FIXTURES / "capture_v1_gaussian.png"))
    expected = read_image(FIXTURES / "filters_v2_result.pfm")
    torch.testing.assert_close(result, expected, rtol=1e-3, atol=1e-4)


def test_trained_model():
    reconstructor = CSCHDRReconstructor.pretrained(
        FIXTURES / "model_v1.pt", precision=torch.float32
    )
    result = reconstructor(read_capture(FIXTURES / "capture_v1_gaussian.png"))
    torch.testing.assert_close(
        result, read_image(FIXTURES / "model_v1_result.pfm"), rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("version", [2, 3])
def test_a_pair_of_trained_models(version, monkeypatch):
    """The stored results are for a floor that did not follow the capture's noise."""
    monkeypatch.setattr("csc_hdr.camera.measurements._LOWEST_FLOOR", 1e-3)
    reconstructor = CSCHDRReconstructor.pretrained(
        FIXTURES / f"model_v{version}.pt", precision=torch.float32, check=False
    )
    names = ("capture_v1_four-exposure.png", f"capture_v{version}.png")
    result = torch.cat([reconstructor(read_capture(FIXTURES / name)) for name in names], 3)
    expected = read_image(FIXTURES / f"model_v{version}_result.pfm")
    torch.testing.assert_close(result, expected, rtol=1e-3, atol=1e-4)


def test_a_state_dict_of_the_second_release_loads_over_a_model_of_this_one():
    models = load_models(FIXTURES / "model_v2.pt").values()
    state = {"camera.psf": CodedCamera().psf}
    for name, model in zip(("model", "mosaic_model"), models, strict=True):
        state |= model.state_dict(prefix=f"solver.{name}.")
    loaded = CSCHDRReconstructor.pretrained(
        UnrolledADMM(Architecture(1, 16, 8, 0)), precision=torch.float32, check=False
    )
    loaded.load_state_dict(state)
    names = ("capture_v1_four-exposure.png", "capture_v2.png")
    result = torch.cat([loaded(read_capture(FIXTURES / name)) for name in names], 3)
    expected = read_image(FIXTURES / "model_v2_result.pfm")
    torch.testing.assert_close(result, expected, rtol=1e-3, atol=1e-4)


def test_a_quad_sensor_as_a_capture_a_calibration_and_a_camera():
    capture, restored = read_capture(FIXTURES / "capture_v2.png"), CodedCamera()
    assert (capture.bayer, capture.bits, capture.response.name) == ("quad-GRBG", 12, "srgb")
    assert [capture.black.item(), capture.white.item()] == pytest.approx([0.02, 0.9])
    restored.load_state_dict(torch.load(FIXTURES / "camera_state_v1.pt"))
    assert restored.metering == "highlights"
    for camera in (restored, read_calibration(FIXTURES / "calibration_v2.npz").camera()):
        again = camera(read_image(FIXTURES / "scene.pfm"))
        torch.testing.assert_close(again.image, capture.image, rtol=0, atol=1.1 / 4095)


def test_a_timed_sensor_as_a_capture_a_calibration_and_a_camera():
    capture, restored = read_capture(FIXTURES / "capture_v3.png"), CodedCamera()
    assert capture.black.flatten()[:2].tolist() == pytest.approx([0.02, 0.03])
    restored.load_state_dict(torch.load(FIXTURES / "camera_state_v2.pt"))
    assert restored.align == "end"
    for camera in (restored, read_calibration(FIXTURES / "calibration_v3.npz").camera()):
        again = camera(read_image(FIXTURES / "scene.pfm"))
        assert again.coded_by == capture.coded_by == "time"
        torch.testing.assert_close(again.image, capture.image, rtol=0, atol=1.1 / 4095)


def test_a_capture_that_the_second_release_saved():
    saved, read = torch.load(FIXTURES / "capture_0.2.pt"), read_capture(FIXTURES / "capture_v2.png")
    model = CSCHDRReconstructor.pretrained(preset="fast", check=False)
    assert saved.coded_by == "attenuation" and torch.equal(model(saved), model(read))


@pytest.mark.parametrize("version", [1, 2])
def test_training_checkpoint(script, version):
    Path("run").mkdir()
    shutil.copy(FIXTURES / f"resume_v{version}.ckpt", "run/resume.ckpt")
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
    assert "earlier" not in output and torch.load("run/resume.ckpt")["steps"] == 2


@pytest.mark.parametrize("version", [1, 2])
def test_training_checkpoint_of_the_unrolled_stages(script, version):
    Path("run").mkdir()
    old = torch.load(shutil.copy(FIXTURES / f"resume_v{version}_unrolled.ckpt", "run/resume.ckpt"))
    scene = FIXTURES / "scene.pfm"
    flags = ("--crop-size", 16, "--steps", 3, "--data", scene, "--val", scene, "--run-dir", "run")
    script("train/train_unrolled.py", *flags, "--resume")
    new = torch.load("run/resume.ckpt")
    torch.testing.assert_close(
        new["state_dict"], old.get("state_dict") or old["state"], atol=2e-3, rtol=0
    )
    adam_steps = {s["step"] for s in new["optimizer_states"][0]["state"].values() if "step" in s}
    assert new["steps"] == 3 and adam_steps == {3}


def test_a_lightning_checkpoint_of_the_second_release():
    path = FIXTURES / "resume_v2_unrolled.ckpt"
    learner = UnrolledLearner.load_from_checkpoint(path)
    torch.testing.assert_close(learner.state_dict(), torch.load(path)["state_dict"], rtol=0, atol=0)


def test_state_dicts_of_the_first_release():
    stored, capture = (
        torch.load(FIXTURES / "state_dicts_0.1.pt"),
        torch.load(FIXTURES / "capture_0.1.pt"),
    )
    trained = CSCHDRReconstructor.pretrained(precision=torch.float32)
    trained.load_state_dict(stored["trained"])
    expected = read_image(FIXTURES / "model_v1_result.pfm")
    torch.testing.assert_close(trained(capture), expected, rtol=1e-3, atol=1e-4)

    bank = load_filters(FIXTURES / "filters_v1.pt")
    classical = CSCHDRReconstructor(FilterBank(torch.ones_like(bank.weight)))
    classical.load_state_dict(stored["classical"])
    assert torch.equal(classical.solver.filters, bank.weight)

    camera = CodedCamera(bits=12)
    camera.load_state_dict(stored["camera"])
    assert torch.equal(camera.mask, Mask("gaussian").render(*capture.shape[2:]))
    assert torch.equal(camera.psf, CodedCamera(psf=0.9).psf) and camera.bits == 12


def test_calibration():
    found = read_calibration(FIXTURES / "calibration_v1.npz")
    assert found.transmissivity.flatten().tolist() == [1, 0.5, 0.25, 0]
    assert found.dead.flatten().tolist() == [False, False, False, True]
    assert (found.black_level, found.shot_noise, found.read_noise) == (0.03, 1e-4, 2e-3)
    assert (found.response, found.bits, found.bayer) == (Response.parse("gamma:2.4"), 12, "RGGB")


def test_a_calibration_that_holds_tiles():
    found = read_calibration(FIXTURES / "calibration_v4.npz")
    assert found.transmissivity.shape == (1, 4, 4) and found.black_level == pytest.approx(-1 / 510)
    capture = found.camera().interpret(torch.zeros(1, 1, 21, 30))
    assert torch.equal(capture.mask[0, 0], Mask("zigzag").render(21, 30))


def test_a_sensor_with_white_pixels_in_each_of_its_forms():
    capture, restored = read_capture(FIXTURES / "capture_v4.png"), CodedCamera()
    assert (capture.bayer, capture.bits, float(capture.black)) == ("RGBW", 20, 0.03125)
    saved = torch.load(FIXTURES / "capture_v2.pt")
    assert len(saved.others) == 1 and saved.others[0].bayer == "RGBW"
    restored.load_state_dict(torch.load(FIXTURES / "camera_state_v3.pt"))
    for image in (saved.image, restored(read_image(FIXTURES / "scene.pfm")).image):
        torch.testing.assert_close(image, capture.image, rtol=0, atol=2**-19)
    found = read_calibration(FIXTURES / "calibration_v5.npz")
    assert found.stated.keys() == {"mask", "cfa", "black_level"}
    assert (found.bayer, found.mask, found.white_balance) == (
        "x-trans",
        Mask("zigzag"),
        (2, 1, 1.5),
    )


def test_a_step_for_several_readings():
    step = load_step(FIXTURES / "reading_step_v1.pt")
    weights = torch.nn.utils.parameters_to_vector(step.parameters())
    assert step.sizes == (2, 2, 1) and weights.equal(torch.arange(len(weights)) / 1024)


def test_compressed_image_with_the_shipped_bank():
    result = decompress((FIXTURES / "compressed_v1.csc").read_bytes())
    torch.testing.assert_close(
        result, read_image(FIXTURES / "compressed_v1_result.pfm"), rtol=1e-4, atol=1e-5
    )


def test_a_newer_version_asks_for_an_upgrade():
    torch.save(torch.load(FIXTURES / "filters_v1.pt") | {"version": 3}, "new.pt")
    with pytest.raises(InputError, match="new.pt: .* upgrade"):
        load_filters("new.pt")


def test_every_public_name_resolves():
    assert all(getattr(csc_hdr, name).__name__ == name for name in csc_hdr.__all__)
