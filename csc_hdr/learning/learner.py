"""What the learners share: validation, pictures, and the care of checkpoints."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from csc_hdr.baselines import Interpolation
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputWarning
from csc_hdr.core.tensors import no_autocast
from csc_hdr.display import error_map, tone_map
from csc_hdr.display.figures import panels
from csc_hdr.evaluation.cases import checked_pair
from csc_hdr.io.files import PathLike
from csc_hdr.metrics.scores import pu21_psnr, pu21_ssim
from csc_hdr.reconstructors.base import Reconstructor
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

INTERPOLATION, SHIPPED_BANK = BASELINES = "interpolation", "shipped bank"  # folders in a run's
_LEAST_WIDTH = 128  # of a titled picture


class Learner(LightningModule):
    """Logs `val/pu21_psnr` and `val/pu21_ssim`, for `ModelCheckpoint` and `EarlyStopping`."""

    def __init__(self) -> None:
        super().__init__()
        self._known_scores: dict[tuple[str, str, int], dict[str, float]] = {}

    def _baselines(self) -> dict[str, Callable[[], Reconstructor]]:
        """Say how to make each method whose scores are drawn beside the learner's."""
        return {INTERPOLATION: partial(Interpolation, check=False)}

    def reconstructor(self, **options: Any) -> CSCHDRReconstructor:
        """Return a reconstructor that shares the weights as they are now."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the weights as `CSCHDRReconstructor.save` does."""
        self.reconstructor().save(path)

    @property
    def progress(self) -> float:
        """The share of the trainer's steps that is done; always 0 if it has no end."""
        total = self.trainer.estimated_stepping_batches
        return self.global_step / total if 0 < total < math.inf else 0.0

    def log_training(self, **figures: Tensor) -> None:
        """Log figures. On a GPU that waits, so only for steps that a logger will write."""
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.device.type != "cpu" and (self.global_step + 1) % max(1, every):
            return
        named = {f"train/{name}": value for name, value in figures.items()}
        self.log_dict(named, prog_bar=True, batch_size=1)
        self.log("step", float(self.global_step + 1), batch_size=1)  # curves count steps taken

    def clip_gradient_norm(self, most: float) -> Tensor:
        """Clip the gradient, and return its norm before. One that is not finite becomes zero."""
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), most)
        for weight in self.parameters():
            if weight.grad is not None:
                weight.grad.nan_to_num_(0, 0, 0)
        return norm

    def on_validation_start(self) -> None:
        self._shown: set[str] = set()
        self._baseline_scores: dict[str, dict[str, list[float]]] = {
            method: defaultdict(list) for method in self._baselines()
        }

    def on_validation_end(self) -> None:
        """Log each baseline as a run of its own, so that TensorBoard draws it alongside."""
        if self.trainer.sanity_checking or not self.trainer.is_global_zero:
            return
        boards = [logger for logger in self.loggers if isinstance(logger, TensorBoardLogger)]
        for logger, (method, figures) in product(boards, self._baseline_scores.items()):
            with SummaryWriter(Path(logger.log_dir, method)) as writer:
                for name, scores in figures.items():
                    writer.add_scalar(name, mean(scores), self.global_step)

    def validation_step(self, batch: tuple[str, Capture, Tensor] | tuple[Capture, Tensor]) -> None:
        """Score a batch of a capture and its truth, which may begin with a name to log under."""
        tag, capture, truth = batch if len(batch) == 3 else ("val", *checked_pair(batch))
        with no_autocast(self.device):
            estimates = self.reconstructor(check=False)(capture).cpu().float()
            truths = truth.cpu().float()
            pairs = list(zip(estimates.split(1), truths.split(1), strict=True))
            if tag not in self._shown:
                self._shown.add(tag)
                self._show_result(tag, *pairs[0])
            scores = _scores(tag, estimates, truths)
            self._score_baselines(tag, capture, truths)
        figures = {name: torch.tensor(value, dtype=torch.float32) for name, value in scores.items()}
        self.log_dict(
            {n: v.to(self.device) for n, v in figures.items()},
            batch_size=len(pairs),
            sync_dist=True,
        )
        self.log("step", float(self.global_step), batch_size=1, reduce_fx="max", sync_dist=True)

    def _show_result(self, tag: str, estimate: Tensor, truth: Tensor) -> None:
        width = max(_LEAST_WIDTH, truth.shape[3])
        both = {"result": tone_map(estimate, like=truth), "truth": tone_map(truth)}
        self.show(f"{tag}/reconstruction", panels(both, width=width))
        self.show(f"{tag}/error", panels({"PU21 error": error_map(estimate, truth)}, width=width))

    def _score_baselines(self, tag: str, capture: Capture, truths: Tensor) -> None:
        """Score each batch once, since a baseline does not learn."""
        still = capture.alone().with_(coded_by="attenuation")
        content = hash(
            tuple(part.cpu().float().numpy().tobytes() for part in (still.image, truths))
        )
        for method, make in self._baselines().items():
            if (key := (method, tag, content)) not in self._known_scores:
                estimates = make().to(self.device)(still).cpu().float()
                self._known_scores[key] = _scores(tag, estimates, truths)
            for name, value in self._known_scores[key].items():
                self._baseline_scores[method][name] += [value] * len(truths)

    def show(self, tag: str, picture: Tensor) -> None:
        """Give a (1, C, H, W) linear picture to every logger that takes pictures."""
        if self.trainer.sanity_checking or not self.trainer.is_global_zero:
            return
        encoded = Response("srgb").encode(picture[0].float().clamp(0, 1))
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(tag, encoded, self.global_step)
            elif hasattr(logger, "log_image"):
                logger.log_image(tag, [encoded], self.global_step)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["settings"] = self._settings()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is None or self.trainer.state.fn != "fit":
            return
        now = self._settings()
        changes = [
            f"{name} from {value} to {now[name]}"
            for name, value in checkpoint.get("settings", {}).items()
            if now.get(name, value) != value
        ]
        if changes and self.trainer.is_global_zero:
            warnings.warn(f"this resume changes {', '.join(changes)}", InputWarning, stacklevel=1)

    def _settings(self) -> dict[str, Any]:
        trainer = self.trainer
        data = getattr(trainer.datamodule, "hparams", {})  # type: ignore[attr-defined]
        return {**self.hparams, **data, "steps": trainer.max_steps, "processes": trainer.world_size}


def _scores(tag: str, estimates: Tensor, truths: Tensor) -> dict[str, float]:
    return {
        f"{tag}/{score.__name__}": mean(map(score, estimates.split(1), truths.split(1)))
        for score in (pu21_psnr, pu21_ssim)
    }
