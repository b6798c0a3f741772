"""What both kinds of training share: steps, logs, checkpoints, resuming and validation."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.response import Response
from csc_hdr.display import error_map, tone_map
from csc_hdr.distributed import Hardware
from csc_hdr.errors import InputError, check_version
from csc_hdr.io.files import check_output, make_folder, writing
from csc_hdr.io.weights import load_tensors
from csc_hdr.learning.simulated_crops import with_mask
from csc_hdr.methods.base import Reconstructor
from csc_hdr.metrics.scores import pu21_psnr, pu21_ssim
from csc_hdr.tensors import centre_crop

_VERSION = 1


@dataclass(frozen=True)
class Run:
    """`folder` gets the TensorBoard logs and `resume.ckpt`; `output` gets the weights."""

    folder: Path
    output: Path
    steps: int
    validate_every: int
    resume: bool = False
    workers: int = 0
    hardware: Hardware = field(default_factory=Hardware)

    @property
    def checkpoint(self) -> Path:
        return self.folder / "resume.ckpt"


class Training(LightningModule):
    """Trains by steps on numbered batches, so that a resumed run sees what it would have seen.

    Subclasses write `learn`, `validate` and `export`, and step their own optimisers.
    """

    def __init__(self, run: Run, batches: Dataset[Any]) -> None:
        super().__init__()
        self.run, self.batches = run, batches
        self.automatic_optimization = False
        self.steps_done = 0

    def learn(self, batch: Any) -> dict[str, Tensor]:
        """Take one step, and return the figures to log."""
        raise NotImplementedError

    def validate(self) -> None:
        raise NotImplementedError

    def export(self, path: Path) -> None:
        raise NotImplementedError

    def fit(self) -> None:
        make_folder(self.run.folder)
        check_output(self.run.output)
        if self.run.resume:
            self._restored = load_tensors(self.run.checkpoint)
            try:
                check_version(self._restored.get("version"), _VERSION, "a training checkpoint")
                self.load_state_dict(self._restored["state"])
            except (RuntimeError, InputError) as error:
                raise InputError(
                    f"{self.run.checkpoint}: does not fit this run: {str(error).splitlines()[0]}"
                ) from error
            self.steps_done = self._restored["steps"]
        if self.steps_done >= self.run.steps:
            self.export(self.run.output)
            return
        logger = TensorBoardLogger(self.run.folder, name="", version="", default_hp_metric=False)
        self.run.hardware.trainer(
            logger=logger, max_epochs=1, log_every_n_steps=1, callbacks=[TQDMProgressBar()]
        ).fit(self)

    def train_dataloader(self) -> DataLoader[Any]:
        processes = self.trainer.world_size
        numbers = range(
            self.steps_done * processes + self.global_rank, self.run.steps * processes, processes
        )
        return DataLoader(
            self.batches, batch_size=None, sampler=numbers, num_workers=self.run.workers
        )

    def on_train_start(self) -> None:
        if self.run.resume:
            for optimiser, state in zip(
                self.trainer.optimizers, self._restored["optimisers"], strict=True
            ):
                optimiser.load_state_dict(state)

    def training_step(self, batch: Any) -> None:
        figures = self.learn(batch)
        self.steps_done += 1
        if self.steps_done % 10 == 0 or self.steps_done == self.run.steps:
            self.record({f"train/{name}": float(value) for name, value in figures.items()})
            self.log_dict(figures, prog_bar=True, logger=False, batch_size=1)

    def on_train_batch_end(self, *_: Any) -> None:
        due = self.steps_done % self.run.validate_every == 0 or self.steps_done == self.run.steps
        if due and self.trainer.is_global_zero:
            optimisers = [optimiser.state_dict() for optimiser in self.trainer.optimizers]
            content = {
                "version": _VERSION,
                "steps": self.steps_done,
                "state": self.state_dict(),
                "optimisers": optimisers,
            }
            with writing(self.run.checkpoint) as temporary, temporary.open("wb") as file:
                torch.save(content, file)
            self.export(self.run.output)
            with torch.no_grad():
                self.validate()

    def record(self, figures: dict[str, float]) -> None:
        assert self.logger is not None
        self.logger.log_metrics(figures, self.steps_done)

    def show(self, tag: str, picture: Tensor) -> None:
        """Log a (1, C, H, W) linear picture."""
        assert isinstance(self.logger, TensorBoardLogger)
        self.logger.experiment.add_image(
            tag, Response("srgb").encode(picture[0].clamp(0, 1)), self.steps_done
        )

    def score_on(
        self,
        scenes: Sequence[Tensor],
        camera: CodedCamera,
        reconstructor: Reconstructor,
        tag: str = "val",
    ) -> None:
        """Photograph and reconstruct scenes; log the mean scores and the first picture."""
        scores = []
        for index, scene in enumerate(scenes):
            fitted = camera
            if isinstance(camera.mask, Tensor):  # a calibrated mask has a size of its own
                scene = centre_crop(scene, *camera.mask.shape[-2:])
                fitted = with_mask(camera, camera.mask[..., : scene.shape[2], : scene.shape[3]])
            capture = fitted(scene, generator=torch.Generator().manual_seed(index))
            estimate = reconstructor.to(self.device)(capture).cpu()
            scores.append((pu21_psnr(estimate, scene), pu21_ssim(estimate, scene)))
            if index == 0:
                self.show(f"{tag}/reconstruction", tone_map(estimate, like=scene))
                self.show(f"{tag}/error", error_map(estimate, scene))
        psnr, ssim = torch.tensor(scores).mean(0).tolist()
        self.record({f"{tag}/pu21_psnr": psnr, f"{tag}/pu21_ssim": ssim})
