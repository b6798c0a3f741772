"""Training the step that joins several readings."""

from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.masks import Mask
from csc_hdr.camera.moving_clips import film, moving_clip
from csc_hdr.core.tensors import centre_crop, no_autocast, percentile
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io.files import PathLike
from csc_hdr.io.images import read_image
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB
from csc_hdr.learning.data import Images, NumberedBatches, scene_of, sources_of
from csc_hdr.learning.learner import Learner
from csc_hdr.learning.objective import dark_slope
from csc_hdr.learning.optimiser import MuonAdam
from csc_hdr.learning.simulated_readings import ReadingBatch, SimulatedReadings
from csc_hdr.methods.readings.merging import load_step, save_step
from csc_hdr.methods.readings.step import STEP_SIZES, ReadingStep
from csc_hdr.metrics.loss import pu21_error
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

_WARM_UP_STEPS, _DECAY_SHARE, _MAX_GRAD_NORM = 50, 0.8, 3.0
_HARM_WEIGHT = 1.0  # of a crop that ends up worse than it was alone
_VALIDATION_SIDE = 256


class ReadingData(NumberedBatches):
    """Clips that are filmed, solved and aligned on the fly, for `ReadingLearner`."""

    def __init__(
        self,
        scenes: Images,
        validation: Images | None = None,
        *,
        preset: str = "default",
        batch_size: int = 8,
        crop_size: int = 48,
        steps_per_epoch: int = 500,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        sources = [*map(scene_of, sources_of(scenes))]
        settings = {"images": len(sources), "batch_size": batch_size, "crop_size": crop_size}
        super().__init__(steps_per_epoch, workers, settings | {"data_seed": seed})
        solvers = [CSCHDRReconstructor.pretrained(preset=preset, check=False)]
        if preset == "default":  # a bank's results go through this step too
            solvers.append(CSCHDRReconstructor(check=False))
        self.batches = SimulatedReadings(sources, solvers, batch_size, crop_size, seed)
        for index, source in enumerate(
            sources_of(demo_scene() if validation is None else validation)
        ):
            scene = source if isinstance(source, Tensor) else read_image(source)
            scene = centre_crop(scene, _VALIDATION_SIDE, _VALIDATION_SIDE).expand(1, 3, -1, -1)
            frames = moving_clip(scene, seed=index)
            top = float(percentile(frames, 99.9)) / (4 if index % 2 else 0.5)
            clip = film(frames, top, Mask("interleaved", block=2), index)
            self.validation.append(
                ("val", clip[2].with_readings(clip[1], clip[3], clip[0], clip[4]), frames[2:3])
            )


class ReadingLearner(Learner):
    """Trains the step for several readings, over the shipped solver of one preset."""

    def __init__(
        self, preset: str = "default", learning_rate: float = 0.011, start: PathLike | None = None
    ) -> None:
        super().__init__()
        self.step = load_step(start) if start else ReadingStep(STEP_SIZES[preset])
        self.preset, self.learning_rate = preset, learning_rate
        self.save_hyperparameters({"preset": preset, "learning_rate": learning_rate})

    def reconstructor(self, **options: Any) -> CSCHDRReconstructor:
        options |= {"preset": self.preset, "kind": "bayer", "reading_step": self.step}
        return CSCHDRReconstructor.pretrained(**options).to(self.device)

    def save(self, path: PathLike) -> None:
        save_step(path, self.step)

    def configure_optimizers(self) -> MuonAdam:
        matrices = [p for p in self.parameters() if p.ndim == 2 and len(p) > UNSHUFFLED_RGB]
        rest = [p for p in self.parameters() if not any(p is one for one in matrices)]
        groups = [
            {"params": matrices, "share": 1.0, "muon": True, "weight_decay": 0.02},
            {"params": rest, "share": 0.4},
        ]
        return MuonAdam(groups, self.learning_rate)

    def training_step(self, batch: ReadingBatch) -> Tensor:
        floor = batch.floor[..., None]

        def losses(level: Tensor) -> Tensor:
            error = pu21_error(level.exp() - floor, batch.truth, dark_slope(floor))
            return 2 * error.square().flatten(1).mean(1).log1p()

        with no_autocast(self.device):
            change = losses(self.step(batch.terms)) - losses(batch.terms[0].level)
        loss = (change + _HARM_WEIGHT * change.relu()).mean()
        self.log_training(loss=loss.detach())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.clip_gradient_norm(_MAX_GRAD_NORM)
        warm_up, decay = (self.global_step + 1) / _WARM_UP_STEPS, (1 - self.progress) / _DECAY_SHARE
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * group["share"] * min(1, warm_up, decay)
