import random
from pathlib import Path

import pytest
import torch

from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank
from csc_hdr.camera.kinds import KINDS, kind_of
from csc_hdr.camera.measurements import measure
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io import load_filters, write_image
from csc_hdr.learning import FilterLearner
from csc_hdr.learning.images import NormalisedCrops, bundled_photographs
from csc_hdr.learning.learner import Learner
from csc_hdr.learning.motion import views
from csc_hdr.learning.objective import fully_clipped_regions, perceptual_loss, training_loss
from csc_hdr.learning.scenes import Scene
from csc_hdr.learning.simulated_crops import Batch, SimulatedCrops
from csc_hdr.learning.subjects import add_subject
from csc_hdr.methods.classical.coding import coding_objective, sparse_code
from csc_hdr.methods.log_admm.schedule import initial_schedule

SMALL = ("--objective", "paper", "--filters", 8, "--size", 5, "--crop-size", 20)
SMALL_HDR = ("--filters", 3, "--size", 3, "--crop-size", 16, "--batch-size", 2)


@pytest.fixture(scope="module")
def unseen():
    """A photograph that the shipped filters were not learned from."""
    return NormalisedCrops([bundled_photographs()[0].with_name("ihc.png")], 3, 64)[0]


def objective(images, filters):
    filters = filters.detach()
    return coding_objective(images, sparse_code(images, filters, 1.0, 40), filters, 1.0)


def test_the_shipped_bank_codes_as_well_as_sporco_s(unseen):
    stock = (
        torch.from_numpy(pytest.importorskip("sporco.util").convdicts()["G:12x12x108"])
        .float()
        .permute(2, 0, 1)
    )
    ours = load_filters(preset="paper").weight
    assert ours.shape == (100, 11, 11) and ours.norm(dim=(1, 2)).max() <= 1 + 1e-5
    assert objective(unseen, ours) < 1.03 * objective(unseen, stock)
    assert objective(unseen, ours) < 0.8 * objective(unseen, FilterBank.random().weight)


@pytest.mark.slow
def test_learning_lowers_the_objective_and_fills_the_dashboard(script, dashboard, unseen):
    script("train/learn_filters.py", *SMALL, "--steps", 60)
    filters = load_filters("runs/filters/filters.pt").weight
    assert filters.norm(dim=(1, 2)).max() <= 1 + 1e-5
    assert objective(unseen, filters) < 0.9 * objective(unseen, FilterBank.random(8, 5).weight)
    tags = dashboard("runs/filters").Tags()
    assert {"train/objective", "train/nonzero_share", "val/pu21_psnr", "val/pu21_ssim"} <= set(
        tags["scalars"]
    )
    assert "filters" in tags["images"]


@pytest.mark.slow
def test_a_bank_learns_through_the_solver_beside_the_baselines_lines(script, dashboard, scene):
    write_image("scene.exr", scene)
    flags = ("--data", "scene.exr", "--val", "scene.exr", "--mask", "binary", "--steps", 90)
    script("train/learn_filters.py", *SMALL_HDR, *flags)
    bank, run = load_filters("runs/filters/filters.pt"), dashboard("runs/filters")
    assert bank.weight.norm(dim=(1, 2)).max() <= 1 + 1e-5 and bank.schedule is not None
    before, after = (event.value for event in run.Scalars("val/pu21_psnr"))
    assert after > before + 0.6 and {"filters", "val/reconstruction"} <= {*run.Tags()["images"]}
    for name in ("val/pu21_psnr", "val/pu21_ssim"):
        first, last = dashboard("runs/filters/interpolation").Scalars(name)
        assert first.value == last.value and (first.step, last.step) == (0, 90)
        shipped = dashboard("runs/filters/shipped bank").Scalars(name)
        assert shipped[0].value == shipped[1].value > run.Scalars(name)[0].value


def test_a_stated_camera_goes_on_from_the_shipped_bank(script, scene):
    write_image("scene.exr", scene[..., :32, :48])
    flags = ("--data", "scene.exr", "--val", "scene.exr", "--crop-size", 16, "--steps", 1)
    assert "the shipped bank" in script("train/learn_filters.py", *flags, "--bayer", "RGGB")
    change = load_filters("runs/filters/filters.pt").weight - load_filters(preset="hdr").weight
    assert 0 < change.abs().max() < 0.01
    script("train/learn_filters.py", *flags, "--bayer", "RGGB", "--objective", "paper", code=1)


def test_the_general_schedule_s_script(script, scene):
    write_image("scene.exr", scene[..., :32, :48])
    flags = ("--data", "scene.exr", "--val", "scene.exr", "--crop-size", 16, "--steps", 2)
    script("train/learn_schedule.py", *flags)
    change = torch.load("runs/schedule/schedule.pt")["schedule"] - initial_schedule()
    assert 0 < change.abs().max() < 0.01


def test_dead_filters_are_restarted(unseen):
    learner = FilterLearner(FilterBank.random(4, 5))
    learner.energy[:] = torch.tensor([1, 2, 0.01, 1])
    before = learner.bank.weight.clone()
    assert learner.restart_dead(unseen) == 1
    assert (learner.bank.weight != before).flatten(1).any(1).tolist() == [False, False, True, False]
    assert learner.bank.weight[2].norm().item() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "flags"),
    [
        ("train/learn_filters.py", SMALL),
        ("train/learn_filters.py", SMALL_HDR),
        ("train/train_unrolled.py", ("--crop-size", 16, "--batch-size", 2, "--preset", "fast")),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(script, monkeypatch, dashboard, scene, path, flags):
    write_image("scene.exr", scene)
    flags = (
        *flags,
        "--data",
        "scene.exr",
        "--val",
        "scene.exr",
        "--steps",
        5,
        "--validate-every",
        2,
    )
    script(path, *flags, "--run-dir", "whole")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Learner, "on_validation_end", lambda own: 1 / (own.global_step - 4))
        script(path, *flags, "--run-dir", "broken")
    assert torch.load("broken/resume.ckpt")["steps"] == 2
    script(path, *flags, "--run-dir", "broken", "--resume")
    torch.testing.assert_close(
        *(torch.load(f"{folder}/resume.ckpt")["state_dict"] for folder in ("whole", "broken"))
    )
    for folder in ("whole", "broken"):
        assert [event.step for event in dashboard(folder).Scalars("val/pu21_psnr")] == [0, 2, 4, 5]
    assert "batch_size" in Path("whole/hparams.yaml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "flags", "banks"),
    [
        ("train/learn_filters.py", (*SMALL, "--steps", 80), "bank.weight"),
        ("train/learn_filters.py", (*SMALL_HDR, "--steps", 3), "solver.bank.weight"),
        (
            "train/train_unrolled.py",
            ("--crop-size", 16, "--batch-size", 1, "--steps", 3, "--preset", "fast"),
            "model.bank.weight",
        ),
    ],
)
def test_two_processes_keep_equal_filters(python, monkeypatch, root, scene, path, flags, banks):
    if "unrolled" in path:  # one SLURM task must start the second process itself
        for name, value in {"NTASKS": "1", "PROCID": "0", "JOB_NAME": "a", "JOB_ID": "7"}.items():
            monkeypatch.setenv(f"SLURM_{name}", value)
    write_image("scene.exr", scene)
    Path("spied.py").write_text(
        "import runpy, sys, torch\n"
        f"sys.path.insert(0, {str(root / 'train')!r})\n"
        "from csc_hdr.learning.learner import Learner\n"
        "Learner.on_train_end = lambda t: torch.save(t.state_dict(), f'rank{t.global_rank}.pt')\n"
        f"runpy.run_path({str(root / path)!r})['main']()\n"
    )
    python("spied.py", *flags, "--data", "scene.exr", "--val", "scene.exr", "--devices", 2)
    first, second = torch.load("rank0.pt"), torch.load("rank1.pt")
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first[banks].flatten(1).norm(dim=1).max() <= 1 + 1e-5


def simulated(batch_size, options=None, **shares):
    scenes = [Scene(demo_scene(96, 144)[0].sqrt())]
    return SimulatedCrops(scenes, batch_size=batch_size, size=32, shares=shares, **options or {})


def test_simulated_crops_are_varied_and_repeatable():
    crops, again = (simulated(8, colour=0.7, mosaic=0.3) for _ in range(2))
    assert len({crops[index].measurements.psf.shape for index in range(12)}) >= 3
    assert torch.equal(crops[3].measurements.value, again[3].measurements.value)
    echoed = simulated(8, {"echo": True}, colour=0.7, mosaic=0.3)
    values = [echoed[index].measurements.value.sum() for index in (129, 255, 3)]
    assert values[0] == values[2] != values[1]
    assert crops[129].measurements.value.sum() != values[0]


def test_unmasked_cameras_expose_all_pixels_alike():
    samples = simulated(8, {"unmasked_share": 1}, bayer=1)[0].measurements
    assert samples.cfa.name == "RGGB" and (samples.exposure[samples.present] == 1).all()


def test_exposures_taken_apart_are_shifted_but_as_sharp_as_the_shortest():
    crop = gaussian_blur(torch.rand(1, 3, 64, 64), 1.5) + 1
    shares, draws = torch.tensor([1 / 8, 1]), [random.Random(seed) for seed in range(30)]
    seen = [views(crop, crop.clone, shares, rng, apart_share=1) for rng in draws]
    moved = torch.stack([pair for pair in seen if (pair[1] - pair[0]).abs().max() > 0.02])
    assert len(moved) > 10
    torch.testing.assert_close(moved[:, 0], crop.expand_as(moved[:, 0]))
    assert moved[:, 1].std((2, 3)).min() > 0.8 * crop.std()


@pytest.fixture
def runs(monkeypatch):
    """The runs that a script starts. Each only writes a model whose weights count the runs."""
    started, model = [], CSCHDRReconstructor.pretrained(preset="fast", kind="mosaic")

    def train(args):
        started.append(args)
        for weight in model.parameters():
            weight.detach().fill_(len(started) / 100)
        args.output.parent.mkdir(parents=True, exist_ok=True)
        model.save(args.output)

    monkeypatch.setattr("train_unrolled.train", train)
    return started


def test_the_fast_mosaic_model_goes_a_share_of_its_last_run(script, runs):
    script("train/train_shipped.py", "unrolled_fast_mosaic", "--data", "a", "--val", "b")
    weight = next(CSCHDRReconstructor.pretrained(runs[-1].output).parameters())
    assert weight.mean().item() == pytest.approx((len(runs) - 0.3) / 100)


def test_each_shipped_recipe_parses_and_starts_from_its_forerunner(script, runs):
    for kind in ("", "_mosaic", "_bayer"):
        for stem in ("unrolled", "unrolled_fast"):
            runs.clear()
            script("train/train_shipped.py", f"{stem}{kind}_timed", "--data", "a", "--val", "b")
            assert [run.fine_tune for run in runs] == [None, *(str(r.output) for r in runs[:-1])]
            own = kind[1:] or "colour"
            assert [*dict.fromkeys(run.kind for run in runs)] == [None, own, f"timed-{own}"]
            assert runs[0].preset == ("fast" if "fast" in stem else "default")


@pytest.mark.parametrize("kind", KINDS)
def test_simulated_crops_are_of_their_kind_and_show_their_truth(kind):
    crops = simulated(8, **{kind: 1})
    for index in range(4):
        samples, truth, unit, counted, _ = crops[index]
        assert kind_of(samples) == kind
        samples = samples.by_filter()
        assert ((samples.value * unit / truth)[samples.unclipped].median() - 1).abs() < 0.05
        assert not (samples.present & (counted == 0)).any()


def test_drawn_subjects_are_light_with_detail_in_it():
    rng, generator, ground = random.Random(0), torch.Generator(), torch.full((3, 64, 64), 50.0)
    drawn = torch.stack([add_subject(ground, rng, generator) for _ in range(60)])
    assert drawn.isfinite().all() and drawn.min() > 0
    assert (drawn.log().diff().abs().amax((1, 2, 3)) > 0.2).float().mean() > 0.8


def test_texture_costs_more_where_nothing_was_measured():
    truth = torch.full((1, 3, 32, 32), 10.0)
    truth[..., 16:] = 5000
    samples, unit = measure(CodedCamera(sensor_range=(0.02, 20))(truth)), torch.tensor(20.0)
    fixed = (truth, unit, torch.ones(1, 1, 32, 32), torch.tensor(False))
    blind = fully_clipped_regions(Batch(samples, *fixed))
    assert blind[..., 18:].all() and not blind[..., :18].any()
    for columns, costs_more in ((slice(2, 10), False), (slice(20, 28), True)):
        estimate = truth.clone()
        estimate[..., ::2, columns] *= 1.1
        extra = training_loss(estimate, *fixed, blind) - perceptual_loss(estimate, truth, unit)
        assert (extra > 0.01) == costs_more


def test_twins_show_one_crop_and_what_differs_between_them_costs_more():
    crops = simulated(4, colour=1)
    assert [crops[index].twinned for index in range(3)] == [False, False, True]
    samples, truth, unit, *_ = crops[2]
    assert torch.equal(truth[0::2], truth[1::2].flip(2, 3))
    assert not torch.equal(samples.exposure[0::2], samples.exposure[1::2].flip(2, 3))

    def extra(*gains):
        estimate = truth * torch.tensor(gains).view(4, 1, 1, 1)
        twinned, plain = (perceptual_loss(estimate, truth, unit / 1000, t) for t in (True, False))
        return twinned - plain

    assert extra(1.1, 1.1, 0.9, 0.9).abs() < 1e-4 and extra(1.1, 0.9, 1.1, 0.9) > 1


def test_the_patch_dictionary_script(script):
    script("train/learn_patch_dictionary.py", "--atoms", 12, "--size", 4, "--rounds", 2)
    torch.testing.assert_close(
        load_filters("patch_dictionary.pt").weight.norm(dim=(1, 2)), torch.ones(12)
    )


def test_the_mask_example_moves_the_mask(script):
    from csc_hdr import Mask
    from csc_hdr.io.arrays import read_mask

    flags = ("--steps", 2, "--preset", "fast", "--bayer", "RGGB", "--noise", 1e-4, 3e-4)
    assert "random four-exposure" in script("train/learn_mask.py", *flags)
    cell = read_mask("runs/mask/cell.npy")[0]
    assert not torch.allclose(cell, Mask().render(4, 4)) and 1 / 64 <= cell.min() <= cell.max() <= 1
    assert (
        CSCHDRReconstructor.pretrained("runs/mask/unrolled.pt")(
            CodedCamera(cell, bayer="RGGB")(torch.ones(1, 3, 20, 20))
        )
        .isfinite()
        .all()
    )


def test_gradients_stay_finite_through_black_and_blown_out_areas():
    truth = torch.zeros(1, 3, 48, 96)
    truth[..., 48:] = 1e6
    mask = torch.nn.Parameter(torch.rand(48, 96) + 0.01)
    estimate = CSCHDRReconstructor.pretrained()(CodedCamera(mask, sensor_range=(0.1, 100))(truth))
    perceptual_loss(estimate, truth, torch.tensor(0.1)).backward()
    assert mask.grad.isfinite().all()
