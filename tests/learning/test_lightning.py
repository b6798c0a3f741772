"""The learners under a user's own Trainer, and runs that are repeated, stopped or requeued."""

import os
import signal
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from csc_hdr import CodedCamera, CSCHDRReconstructor, InputError, InputWarning
from csc_hdr.core.distributed import Hardware
from csc_hdr.io import load_filters, write_image
from csc_hdr.io.earlier_runs import occupying
from csc_hdr.learning import BankLearner, FilterData, FilterLearner, UnrolledData, UnrolledLearner
from csc_hdr.learning.optimiser import MuonAdam

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}
SMALL = ("--filters", 2, "--size", 3, "--crop-size", 8, "--data", "scene.exr", "--val", "scene.exr")
SMALL += ("--objective", "paper")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|logging interval|not empty|ended before)"
)


@pytest.fixture
def small(scene):
    write_image("scene.exr", scene[..., :32, :48])
    return scene[..., :32, :48]


def pair(kind, scene, **options):
    sizes = {"batch_size": 2, "crop_size": 16, "steps_per_epoch": 2}
    if kind == "filters":
        return FilterLearner(3, 3, **options), FilterData(scene, scene, **sizes)
    if kind == "bank":
        return BankLearner(3, 3, **options), UnrolledData(scene, scene, **sizes)
    return UnrolledLearner("fast", **options), UnrolledData(scene, scene, **sizes)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["filters", "bank", "unrolled"])
def test_steps_checkpoints_and_other_loggers(small, kind):
    learner, data = pair(kind, small)
    best = ModelCheckpoint("best", monitor="val/pu21_psnr", mode="max", save_last=True)
    trainer = Trainer(max_steps=6, logger=CSVLogger("logs"), callbacks=[best], **QUIET)
    trainer.fit(learner, data)
    assert trainer.global_step == 6 and best.best_model_score > 10
    assert "val/pu21_ssim" in next(Path("logs").rglob("metrics.csv")).read_text()
    restored = type(learner).load_from_checkpoint(best.best_model_path)
    restored.save("a.pt")
    method = "admm" if kind == "filters" else None
    load = partial(CSCHDRReconstructor, method=method)
    loaded = CSCHDRReconstructor.pretrained("a.pt") if kind == "unrolled" else load("a.pt")
    assert torch.equal(loaded(CodedCamera()(small)), restored.reconstructor()(CodedCamera()(small)))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-true", "bf16-mixed", "64-true"])
@pytest.mark.parametrize("kind", ["filters", "bank", "unrolled"])
def test_early_stopping_in_any_precision(small, kind, precision):
    stopper = EarlyStopping("val/pu21_psnr", min_delta=50, patience=1, mode="max")
    trainer = Trainer(max_epochs=9, logger=False, callbacks=[stopper], precision=precision, **QUIET)
    trainer.fit(*pair(kind, small))
    assert trainer.global_step == 4 and stopper.best_score > 10


def test_a_resume_that_changes_a_setting_warns(small):
    first = Trainer(max_steps=2, logger=False, **QUIET)
    first.fit(*pair("filters", small))
    first.save_checkpoint("a.ckpt")
    with pytest.warns(InputWarning, match="beta from 1.0 to 0.5, steps from 2 to 4"):
        Trainer(max_steps=4, logger=False, **QUIET).fit(
            *pair("filters", small, beta=0.5), ckpt_path="a.ckpt"
        )


def test_the_optimiser_steps_as_pytorch_s_two_do():
    ours = [torch.nn.Parameter(torch.zeros(shape)) for shape in ((20, 8), (5,))]
    theirs = [torch.nn.Parameter(weight.detach().clone()) for weight in ours]
    optimisers = (
        MuonAdam(
            [{"params": ours[:1], "muon": True, "weight_decay": 0.1}, {"params": ours[1:]}], 0.1
        ),
        torch.optim.Muon(theirs[:1], 0.1),
        torch.optim.Adam(theirs[1:], 0.1, (0.9, 0.99)),
    )
    for _ in range(3):
        for mine, other in zip(ours, theirs, strict=True):
            mine.grad = other.grad = torch.randn_like(mine)
        for optimiser in optimisers:
            optimiser.step()
    torch.testing.assert_close(ours[1], theirs[1])
    assert (ours[0] - theirs[0]).norm() < 0.05 * theirs[0].norm()  # theirs is in bfloat16


def test_a_second_run_keeps_the_first_one_s_results(script, dashboard, small):
    script("train/learn_filters.py", *SMALL, "--steps", 2)
    first = {
        name: Path("runs/filters", name).read_bytes() for name in ("filters.pt", "resume.ckpt")
    }
    assert "earlier-1" in script("train/learn_filters.py", *SMALL, "--steps", 3, "--seed", 1)
    assert first == {name: Path("runs/filters/earlier-1", name).read_bytes() for name in first}
    assert first["filters.pt"] != Path("runs/filters/filters.pt").read_bytes()
    for folder, steps in (("runs/filters/earlier-1", [0, 2]), ("runs/filters", [0, 3])):
        assert [event.step for event in dashboard(folder).Scalars("val/pu21_psnr")] == steps


def test_a_folder_in_use_is_refused(tmp_path):
    with occupying(tmp_path), pytest.raises(InputError, match="another run"), occupying(tmp_path):
        pass


def signal_at(monkeypatch, step, number):
    def send(learner, *_):
        if learner.global_step == step:
            os.kill(os.getpid(), number)

    monkeypatch.setattr(FilterLearner, "on_train_batch_end", send)


def test_sigterm_saves_and_fails_and_the_run_resumes(script, monkeypatch, small):
    flags = ("train/learn_filters.py", *SMALL, "--steps", 7, "--validate-every", 5)
    script(*flags, "--run-dir", "whole")
    with monkeypatch.context() as patch:
        signal_at(patch, 3, signal.SIGTERM)
        script(*flags, code=143)
    assert torch.load("runs/filters/resume.ckpt")["steps"] == 3
    script(*flags, "--resume")
    torch.testing.assert_close(
        *(load_filters(f"{f}/filters.pt").weight for f in ("whole", "runs/filters"))
    )


def test_sigterm_stops_an_evaluation(script, monkeypatch, small):
    from csc_hdr.evaluation.cases import Case

    monkeypatch.setattr(Case, "load", lambda _: os.kill(os.getpid(), signal.SIGTERM))
    script("eval/evaluate.py", "scene.exr", code=143)
    assert not Path("runs/evaluate/results.json").exists()


@pytest.mark.slow
def test_a_requeued_job_goes_on_and_later_runs_are_their_own(script, monkeypatch, small):
    from lightning.pytorch.trainer.connectors import signal_connector

    flags, requeued = ("train/learn_filters.py", *SMALL, "--steps", 12), []
    script(*flags, "--run-dir", "whole")
    for name, value in {
        "NTASKS": "1",
        "PROCID": "0",
        "LOCALID": "0",
        "NODEID": "0",
        "JOB_ID": "7",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    Path("hpc_ckpt_1.ckpt").write_text("some other run's")

    def scontrol(command):
        requeued.append(command)
        raise KeyboardInterrupt  # as SLURM ends the job

    with monkeypatch.context() as patch:
        patch.setattr(signal_connector, "call", scontrol)
        signal_at(patch, 6, signal.SIGUSR1)
        script(*flags, code=1)
    assert requeued == [["scontrol", "requeue", "7"]]
    assert torch.load("runs/filters/resume.ckpt")["steps"] == 6
    assert "earlier" not in script(*flags)
    torch.testing.assert_close(
        *(load_filters(f"{f}/filters.pt").weight for f in ("whole", "runs/filters"))
    )
    assert "earlier-1" in script(*flags, "--filters", 3)
    script("eval/evaluate.py", "scene.exr", "--methods", "interpolation")


def test_machines_that_could_never_meet_are_refused(monkeypatch):
    for name in ("MASTER_ADDR", "NODE_RANK"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="MASTER_ADDR and NODE_RANK"):
        Hardware("cpu", 1, 2)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "3")
    with pytest.raises(InputError, match="SLURM started 3 tasks"):
        Hardware("cpu", 2)


@pytest.mark.parametrize(("has_gpu", "sizes"), [(False, (6, 64, 0)), (True, (16, 128, 15))])
def test_scripts_size_their_batches_for_the_device(has_gpu, sizes, monkeypatch):
    import train_unrolled
    from runner import flags as training

    monkeypatch.setattr(torch.cuda, "is_available", lambda: has_gpu)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)

    def chosen(*flags):
        args = train_unrolled.new_parser().parse_args(["--data", "a", *flags])
        return tuple(training.data_options(args, (6, 64), (16, 128)).values())[:3]

    assert chosen() == sizes and chosen("--batch-size=3", "--workers=0") == (3, sizes[1], 0)
