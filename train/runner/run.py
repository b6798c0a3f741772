"""One run of a training script: its folder, its dashboard, and stopping and resuming it."""

import signal
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from csc_hdr.core.distributed import Hardware, is_first_process
from csc_hdr.core.errors import InputError, Terminated
from csc_hdr.io.earlier_runs import occupying, set_aside
from csc_hdr.io.files import check_output, make_folder
from csc_hdr.learning.learner import BASELINES, Learner
from runner.resume import ResumeFile


@dataclass(frozen=True)
class Run:
    """A training run. `folder` gets the logs and `resume.ckpt`, and `output` gets the weights."""

    folder: Path
    output: Path
    steps: int
    resume: bool = False
    hardware: Hardware = field(default_factory=Hardware)

    def fit(self, learner: Learner, data: LightningDataModule) -> None:
        """Train, validating and saving at the start, after each epoch and at the end."""
        store = ResumeFile(make_folder(self.folder) / "resume.ckpt", self.output)
        check_output(self.output)
        with occupying(self.folder, is_first_process()):
            stored = store.load_checkpoint() if self.resume or store.was_requeued() else None
            if stored:
                _check_fit(learner, stored, store.path)
            if is_first_process():
                self._keep_earlier_results(store, stored)
            done = stored["steps"] if stored else 0
            if done >= self.steps:
                learner.save(self.output)
                return
            # Whatever a broken run logged after its last checkpoint is dropped from the curves.
            options: dict[str, Any] = {"purge_step": done + 1} if stored else {}
            logger = _OneFileLogger(self.folder, "", "", default_hp_metric=False, **options)
            logged = min(50 if self.hardware.is_cuda else 10, self.steps)
            saver = _Saver(store.path, self.output, done)
            trainer = self.hardware.trainer(
                folder=self.folder,
                plugins=[store],
                logger=logger,
                max_steps=self.steps,
                log_every_n_steps=logged,
                num_sanity_val_steps=0,
                callbacks=[
                    TQDMProgressBar(refresh_rate=logged if self.hardware.is_cuda else 1),
                    saver,
                ],
            )
            # Lightning's own handler lets the step finish, so that it can be saved.
            handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
            try:
                if not stored:
                    trainer.validate(learner, data, verbose=False)
                if not trainer.received_sigterm:
                    trainer.fit(learner, data, ckpt_path=store.path if stored else None)
                if trainer.received_sigterm:
                    raise Terminated
            except SIGTERMException:
                raise Terminated from None
            finally:
                signal.signal(signal.SIGTERM, handler)
                logger.experiment.close()

    def _keep_earlier_results(self, store: ResumeFile, stored: dict[str, Any] | None) -> None:
        moved, copied = [], [self.output]
        if stored is None:
            moved = [store.path, self.folder / "hparams.yaml"]
            moved += (self.folder / name for name in BASELINES)
            moved += self.folder.glob("events.out.*")
        elif stored.get("output") in (None, str(self.output.resolve())):
            copied = []
        if place := set_aside(self.folder, moved, copied):
            print(f"an earlier run's results are kept in {place}")


def _check_fit(learner: Learner, stored: dict[str, Any], path: Path) -> None:
    try:
        learner.load_state_dict(stored["state_dict"])
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: does not fit this run: {cause}") from error


class _OneFileLogger(TensorBoardLogger):
    """A logger that stays open from the first validation to the fit. TensorBoard reads files by
    their names, and may take two that were begun in one second in the wrong order."""

    def finalize(self, status: str) -> None:
        self.experiment.flush()
        self.save()


class _Saver(Callback):
    """Saves the checkpoint with the weights, which `ModelCheckpoint` would not write."""

    def __init__(self, checkpoint: Path, output: Path, done: int) -> None:
        self.checkpoint, self.output, self.saved = checkpoint, output, done

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:  # the last epoch may be a short one
            trainer.val_check_batch = 1

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        self._save(trainer, learner)

    def on_exception(self, trainer: Trainer, learner: Any, error: BaseException) -> None:
        if isinstance(error, SIGTERMException):  # raised between steps, in every process
            self._save(trainer, learner)

    def _save(self, trainer: Trainer, learner: Learner) -> None:
        if trainer.global_step > self.saved:
            self.saved = trainer.global_step
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
            if trainer.is_global_zero:
                learner.save(self.output)
