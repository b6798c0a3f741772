"""Designing a mask for a sensor, and learning for it or from its real captures."""

import random
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from csc_hdr import Capture, CodedCamera, CSCHDRReconstructor, InputError, InputWarning, Mask
from csc_hdr.baselines import Interpolation
from csc_hdr.calibration import Calibration
from csc_hdr.camera.colour_array import named
from csc_hdr.core.distributed import Hardware
from csc_hdr.io import write_capture, write_image
from csc_hdr.learning import BankLearner, UnrolledData, UnrolledLearner, design_mask
from csc_hdr.learning.mask_design import Crops, MaskLoss, chequerboard
from csc_hdr.learning.simulated_crops import _window_of
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw.dual_iso import DualISO

SENSOR = {"bayer": "RGGB", "psf": None, "response": "linear", "bits": 12, "dynamic_range": 1e6}
SENSOR |= {"shot_noise": 1e-4, "read_noise": 3e-4, "black_level": 0.06}


def fit(learner, data, steps=1):
    options = {"limit_val_batches": 1, "num_sanity_val_steps": 1, "enable_progress_bar": False}
    Hardware("cpu").trainer(max_steps=steps, **options).fit(learner, data)
    return learner


def test_where_samples_clip_the_design_s_gradient_is_the_score_s(scene):
    scene = scene[..., :48, 48:].clone()
    sensor = SENSOR | {"sensor_range": (0, 0.2 * float(scene.quantile(0.6)))}
    stops, method = (
        chequerboard(CodedCamera(**sensor), 1 / 4).render(4, 4).log2() - 0.5,
        Interpolation(check=False),
    )
    loss, crops = MaskLoss(CodedCamera(**sensor), method), Crops.of(scene, random.Random(0))
    generator, dark = torch.Generator().manual_seed(0), (stops < -1).float()
    slope = torch.stack([loss.gradient(stops, crops, generator) for _ in range(12)]).mean(0)
    lower, higher = (
        pu21_psnr(method(CodedCamera(2 ** (stops + side * dark / 4), **sensor)(scene)), scene)
        for side in (-1, 1)
    )
    assert lower > higher + 0.2  # less light is better here, as clipping counts
    assert float((slope * dark).sum()) == pytest.approx((lower - higher) / 0.5, rel=0.35)


def test_a_designed_tile_is_no_worse_than_the_chequerboard(scene):
    camera, method = CodedCamera(**SENSOR, metering="highlights"), Interpolation(check=False)
    tile = design_mask(camera, scene, steps=4, reconstructor=method)
    ours, usual = (
        pu21_psnr(method(CodedCamera(mask, **SENSOR, metering="highlights")(scene)), scene)
        for mask in (tile, chequerboard(camera))
    )
    assert tile.shape == (4, 4) and tile.max() == 1 and ours > usual - 0.1


@pytest.mark.parametrize(("coded_by", "kind"), [("attenuation", "bayer"), ("time", "timed-bayer")])
def test_fine_tuning_starts_from_the_weights_for_the_data(scene, coded_by, kind):
    camera = CodedCamera(Mask("interleaved", block=2), coded_by=coded_by, **SENSOR)
    data = UnrolledData(scene, scene[..., :32, :32], camera=camera, crop_size=32, batch_size=1)
    learner = fit(UnrolledLearner("fast", fine_tune=True, learning_rate=1e-9), data)
    shipped = CSCHDRReconstructor.pretrained(preset="fast", kind=kind)
    for ours, theirs in zip(learner.parameters(), shipped.parameters(), strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


@pytest.mark.parametrize("tiled", [True, False])
def test_a_dual_iso_calibration_s_levels_go_with_its_mask(scene, tiled):
    sensor = DualISO(1, 8.0, 9.0, (15000, 14000), (0.4, 3.2), (6.0, 9.0), 2048)
    capture = Capture(torch.zeros(1, 1, 100, 140), sensor.calibration(15000, named("RGGB")))
    camera = CodedCamera(**Calibration.of(capture).arguments(tiled=tiled))
    data = UnrolledData(scene, scene[..., :40, :40], camera=camera, crop_size=16, batch_size=4)
    for index in range(4):
        samples = data.batches[index].measurements
        assert samples.deviation.isfinite().all()

    for seed in range(6):
        window = _window_of(camera, random.Random(seed), 16).interpret(torch.zeros(1, 1, 16, 16))
        assert (window.mask > 2).equal(window.at_samples(window.shot_noise) > 1 / 16383)
    fit(BankLearner(4), data)


def test_a_camera_that_should_learn_is_refused(scene):
    with pytest.raises(InputError, match="would not learn here"):
        UnrolledData(scene, camera=CodedCamera(torch.nn.Parameter(torch.ones(4, 4))))


@pytest.fixture
def pairs(scene):
    camera = CodedCamera(Mask("interleaved", block=2), **SENSOR, sensor_range=(0, 9))
    return [(camera(part), part) for part in (scene[..., :40, :56], scene[..., 40:80, 8:64])]


@pytest.mark.slow
@pytest.mark.parametrize("loader", [False, True])
@pytest.mark.parametrize(
    "make", [lambda: BankLearner(4), lambda: UnrolledLearner("fast")], ids=["bank", "stages"]
)
def test_both_learners_learn_from_pairs(pairs, make, loader):
    def score():
        return sum(pu21_psnr(learner.reconstructor(check=False)(c), truth) for c, truth in pairs)

    learner = make()
    before, options = score(), {"crop_size": 32, "batch_size": 2}
    fit(learner, DataLoader(8 * pairs, 2) if loader else UnrolledData(pairs, **options), 8)
    assert score() > before + 0.1


def test_pairs_that_do_not_fit_are_named(pairs):
    capture, truth = pairs[0]
    with pytest.warns(InputWarning, match="pair 0, photographed again"):
        UnrolledData([(capture, 4 * truth)], crop_size=32)
    with pytest.raises(InputError, match="truth is"):
        UnrolledData([(capture, truth[..., 1:])])
    with pytest.warns(InputWarning, match='give kind="bayer"'):
        fit(UnrolledLearner("fast", fine_tune=True), DataLoader([(capture, truth)]))


@pytest.mark.parametrize("name", ["learn_filters", "train_unrolled"])
def test_the_scripts_take_fixed_captures(script, pairs, name):
    Path("real").mkdir()
    write_capture("real/a_coded.png", pairs[0][0]), write_image("real/a.exr", pairs[0][1])
    flags = ("--data", "real", "--fine-tune", "--steps", 1, "--crop-size", 32, "-o", "own.pt")
    script(f"train/{name}.py", *flags, *(("--preset", "fast") * (name == "train_unrolled")))
    make = CSCHDRReconstructor if name == "learn_filters" else CSCHDRReconstructor.pretrained
    assert pu21_psnr(make("own.pt")(pairs[0][0]), pairs[0][1]) > 20
