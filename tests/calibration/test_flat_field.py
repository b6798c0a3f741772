"""Calibrating a simulation of the paper's prototype (§5.1)."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import read_image
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.images import to_pixels
from csc_hdr.metrics.scores import pu21_psnr

SIZE = (128, 192)
SENSOR = {
    "response": "linear",
    "bits": 12,
    "sensor_range": (0, 1),
    "shot_noise": 1e-4,
    "read_noise": 6e-4,
    "black_level": 0.03,
}
FLAGS = ("--response", "linear", "--bits", 12)
HOT, COLD = (20, 30), (70, 111)


@pytest.fixture(scope="module")
def mask():
    """Gaussian in 8×8 blocks; blurred, shifted, vignetted, tinted and of lower contrast."""
    ideal = Mask("gaussian", block=8).render(*SIZE).numpy()
    optical = 0.15 + 0.85 * ndimage.shift(
        ndimage.gaussian_filter(ideal, 0.8), (1.3, -2.4), order=1, mode="nearest"
    )
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in SIZE), indexing="ij")
    real = torch.tensor(
        np.multiply.outer([0.9, 1, 0.8], optical * (1 - 0.2 * (x**2 + y**2)))
    ).float()
    return real / real.max()


def photograph(path, mask, scene):
    codes = (to_pixels(CodedCamera(mask, **SENSOR)(scene).image) * 4095).round().astype(np.uint16)
    codes[HOT], codes[COLD] = 4095, 123
    Path(path).parent.mkdir(exist_ok=True)
    cv2.imwrite(path, codes[..., ::-1])


@pytest.fixture
def calibrated(cli, mask):
    for index, level in enumerate([0.3] * 2 + [0.85] * 6 + [1.5] * 4):
        photograph(f"flats/{index}.png", mask, torch.full((1, 3, *SIZE), level))
        photograph(f"darks/{index}.png", mask, torch.zeros(1, 3, *SIZE))
    assert cli(
        "calibrate", "--flats", "flats", "--darks", "darks/*.png", "-o", "camera.npz", *FLAGS
    )[::2] == (0, [])
    return read_calibration("camera.npz")


def test_measures_the_camera(calibrated, mask):
    assert calibrated.dead.any(0).nonzero().tolist() == [list(HOT), list(COLD)]
    ratio = (calibrated.transmissivity / mask)[~calibrated.dead]
    assert ratio.mean() == pytest.approx(1, abs=0.02) and ratio.std() < 0.01
    assert calibrated.black_level == pytest.approx(0.03, abs=1e-4)
    assert (calibrated.shot_noise, calibrated.read_noise) == pytest.approx((1e-4, 6e-4), rel=0.1)


def test_a_sensor_with_a_pedestal_is_linear_and_any_other_is_asked(cli, calibrated):
    command = ("calibrate", "--flats", "flats", "--darks", "darks", "--bits", 12, "-o")
    assert cli(*command, "found.npz")[::2] == (0, [])
    assert torch.equal(read_calibration("found.npz").transmissivity, calibrated.transmissivity)
    for path in Path("darks").iterdir():
        cv2.imwrite(str(path), np.zeros((*SIZE, 3), np.uint16))
    code, _, errors = cli(*command, "refused.npz")
    assert code == 1 and "give --response" in errors[-1] and not Path("refused.npz").exists()


def test_comes_within_a_decibel_of_the_true_mask(cli, calibrated, mask):
    scene = demo_scene(*SIZE).sqrt() / 16
    photograph("shot.png", mask, scene)
    flags = ("--calibration", "camera.npz", "--psf", "gaussian:0.6")
    assert cli("reconstruct", "shot.png", *flags, "-o", "out.exr")[::2] == (0, [])
    ideal = CSCHDRReconstructor.pretrained()(CodedCamera(mask, **SENSOR)(scene))
    assert pu21_psnr(read_image("out.exr"), scene) > pu21_psnr(ideal, scene) - 1


def test_fine_tuning_takes_the_calibration(script, calibrated, scene):
    np.save("scene.npy", to_pixels(scene))
    script(
        "train/train_unrolled.py",
        "--data",
        "scene.npy",
        "--calibration",
        "camera.npz",
        "--fine-tune",
        "--steps",
        2,
        "--batch-size",
        2,
        "--crop-size",
        32,
    )
    tuned, shipped = (
        CSCHDRReconstructor.pretrained(weights).solver.model.bank.weight
        for weights in ("runs/unrolled/unrolled.pt", None)
    )
    assert 0 < (tuned - shipped).abs().max() < 0.01


@pytest.mark.parametrize(
    ("level", "cause"), [(0.0, "no brighter"), (9.0, "saturated in every flat")]
)
def test_useless_flats_are_refused(cli, mask, level, cause):
    for index in range(2):
        photograph(f"flats/{index}.png", mask, torch.full((1, 3, *SIZE), level))
        photograph(f"darks/{index}.png", mask, torch.zeros(1, 3, *SIZE))
    code, _, errors = cli(
        "calibrate", "--flats", "flats", "--darks", "darks", "-o", "camera.npz", *FLAGS
    )
    assert code == 1 and len(errors) == 1 and cause in errors[0]
