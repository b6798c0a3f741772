"""The README's figures, and what each shipped file scores on one small scene."""

from statistics import mean

import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, Mask, moving_clip, self_calibrate
from csc_hdr.camera.moving_clips import film
from csc_hdr.camera.timing import pan
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.evaluation.cases import find_cases
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import load_filters, read_capture, read_image
from csc_hdr.metrics.scores import pu21_psnr
from studies.real_sensors import Bracket

ROW_PAIRS = Mask("interleaved", (1, 1 / 8), 2)
RAW = {"response": "linear", "bits": 12, "black_level": 1 / 16, "sensor_range": (0, 0.25)}
RAW |= {"psf": None, "shot_noise": 1e-4, "read_noise": 3e-4}
SENSORS = {
    "": {"mask": Mask("interleaved", (1, 1 / 8))},
    "_bayer": {"mask": ROW_PAIRS, "bayer": "RGGB"},
    "_mosaic": {"mask": Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16)), "bayer": "quad-RGGB"},
}
SMALL = {
    "filters": 35.01,
    "filters_hdr": 42.48,
    "patch_dictionary": 31.64,
    "readings": 34.45,
    "readings_fast": 33.98,
    "schedule": 42.67,
    "unrolled": 33.79,
    "unrolled_bayer": 30.77,
    "unrolled_bayer_timed": 29.78,
    "unrolled_fast": 31.82,
    "unrolled_fast_bayer": 30.62,
    "unrolled_fast_bayer_timed": 29.06,
    "unrolled_fast_mosaic": 32.09,
    "unrolled_fast_mosaic_timed": 29.03,
    "unrolled_fast_timed": 28.10,
    "unrolled_mosaic": 32.76,
    "unrolled_mosaic_timed": 29.40,
    "unrolled_timed": 28.15,
}


def pinned(figure, margin=0.1):
    return pytest.approx(figure, abs=margin)


@pytest.fixture(scope="module")
def trained():
    return CSCHDRReconstructor.pretrained(check=False)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "top"), [("HallOfFame", 10), ("AmikeusBeaverDamPM2", 8)])
def test_the_authors_captures(data, headline, trained, name, top):
    folder = data / "authors"
    capture = read_capture(
        folder / f"{name}_coded.png",
        mask=folder / "uniform_4e_6stops.mat",
        psf=folder / "psf.mat",
        response="gamma:2.2",
        sensor_range=(top / 1000, top),
    )
    truth = read_image(folder / f"{name}.hdr")
    assert pu21_psnr(trained(capture), truth) == pinned(headline(name))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["default", "fast", "log-admm"])
def test_the_held_out_captures(data, headline, solver):
    figure = {"default": headline("held-out"), "fast": 34.47, "log-admm": 35.40}[solver]
    options = (
        {"method": solver} if solver == "log-admm" else {"method": "unrolled", "preset": solver}
    )
    solve = make_reconstructor(**options, check=False)
    pairs = (case.load() for case in find_cases(data / "test", {}))
    assert mean(pu21_psnr(solve(capture), truth) for capture, truth in pairs) == pinned(figure)


@pytest.mark.slow
def test_the_held_out_scenes_metered_for_highlights(data, headline, trained):
    camera = CodedCamera(metering="highlights")
    scenes = map(read_image, sorted((data / "test/scenes").iterdir()))
    scores = [pu21_psnr(trained(camera(scene)), scene) for scene in scenes]
    assert mean(scores) == pinned(headline("highlights"))


@pytest.mark.slow
def test_the_real_brackets(data, headline, trained):
    scores = []
    for bracket in (Bracket.read(data / "real/brackets" / name) for name in ("01", "02")):
        for _, layout in bracket.layouts():
            nominal = bracket.capture(layout, true=False)
            found = self_calibrate(nominal, keep=("psf", "response"), find_mask=True)
            scores.append(bracket.score(trained(found), layout))
    assert mean(scores) == pinned(headline("brackets"))


def small_score(file):
    """Score a drawing under the kind of sensor that a file of checkpoints/ is for."""
    scene = demo_scene(96, 144).sqrt()
    scene = scene / scene.quantile(0.99)
    preset = "fast" if "_fast" in file else "default"
    trained = CSCHDRReconstructor.pretrained(preset=preset, precision=torch.float32, check=False)
    if file.startswith("readings"):
        frames = moving_clip(scene, 3)
        clip = film(frames, 1.0, ROW_PAIRS)
        return pu21_psnr(trained(clip[1].with_readings(clip[0], clip[2])), frames[1:2])
    if file.endswith("_timed"):
        camera = CodedCamera(**sensor_for(file), **RAW, coded_by="time")
        stack = pan(scene, 4, 2, "start")
        return pu21_psnr(trained(camera.photograph(stack)), camera.shortest_view(stack))
    if file.startswith("unrolled"):
        return pu21_psnr(trained(CodedCamera(**sensor_for(file), **RAW)(scene)), scene)
    solvers = {
        "filters_hdr": lambda: CSCHDRReconstructor(check=False),
        "schedule": lambda: CSCHDRReconstructor(load_filters().weight.detach(), check=False),
        "filters": lambda: make_reconstructor("admm", iterations=10, check=False),
        "patch_dictionary": lambda: make_reconstructor("patches", check=False),
    }
    return pu21_psnr(solvers[file]()(CodedCamera()(scene)), scene)


def sensor_for(file):
    return SENSORS[file.removeprefix("unrolled").removeprefix("_fast").removesuffix("_timed")]


def test_every_shipped_file_is_pinned(root):
    assert {path.stem for path in root.glob("checkpoints/*.pt")} == set(SMALL)


@pytest.mark.parametrize("file", SMALL)
def test_a_shipped_file_scores_as_it_did(file):
    assert small_score(file) == pinned(SMALL[file], 0.05)
