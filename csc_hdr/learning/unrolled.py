"""Training the unrolled stages end to end."""

from typing import Any

import torch
from torch import Tensor

from csc_hdr.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import load_models, shipped
from csc_hdr.layers.planes import PLANES
from csc_hdr.learning.learner import Learner
from csc_hdr.learning.optimiser import MuonAdam
from csc_hdr.learning.simulated_crops import Batch
from csc_hdr.methods.csc import CSCHDRReconstructor
from csc_hdr.methods.names import preset_files
from csc_hdr.methods.unrolled.architecture import ARCHITECTURES
from csc_hdr.methods.unrolled.model import UnrolledADMM, fastest_precision
from csc_hdr.metrics.loss import pu21_error
from csc_hdr.tensors import no_autocast

_WARM_UP_STEPS = 100
_BORDER = 2
_LONGEST_GRADIENT = 5.0


def perceptual_loss(estimate: Tensor, truth: Tensor, unit: Tensor, twinned: bool = False) -> Tensor:
    """The mean over crops of log(1 + squared PU21 error), for images in cd/m².

    With the logarithm, a crop that is all clipped cannot drown those where precision is possible.
    What differs between twins would flicker in a video, so that part of the error counts double.
    """
    error = pu21_error(estimate, truth, dark_slope=1e3 / unit)[
        ..., _BORDER:-_BORDER, _BORDER:-_BORDER
    ]
    squared = error.square().mean((1, 2, 3))
    if twinned:
        variance = (error[0::2] - error[1::2].flip(2, 3)).square().mean((1, 2, 3)) / 2
        squared = squared + variance.repeat_interleave(2)
    return 2 * squared.log1p().mean()


class UnrolledLearner(Learner):
    """Trains one unrolled model on the batches of `UnrolledData`.

    Args:
        preset: the architecture, `default` or `fast`.
        fine_tune: start from the shipped weights (True) or from a file, not from random ones.
        mosaic: of weights that hold a second model for mosaics, start from that one.
        learning_rate: by default 0.004, or 0.0005 to fine-tune.
        decay_share: of the trainer's steps, the last ones, over which the rate falls to nothing.
    """

    def __init__(
        self,
        preset: str = "default",
        *,
        fine_tune: bool | PathLike = False,
        mosaic: bool = False,
        learning_rate: float | None = None,
        decay_share: float = 0.7,
    ) -> None:
        super().__init__()
        files = preset_files(preset)
        if not 0 <= decay_share <= 1 or not (learning_rate is None or learning_rate > 0):
            raise InputError("the learning rate must be positive, and the decay share from 0 to 1")
        if fine_tune is False:
            self.model = UnrolledADMM(ARCHITECTURES[preset])
        else:
            paths = map(shipped, files) if fine_tune is True else [fine_tune]
            self.model = [model for path in paths for model in load_models(path)][
                -1 if mosaic else 0
            ]
        self.learning_rate = learning_rate or (0.004 if fine_tune is False else 0.0005)
        self.decay_share = decay_share
        self.save_hyperparameters(
            {"preset": preset, "learning_rate": self.learning_rate, "decay_share": decay_share}
        )

    def reconstructor(self, **options: Any) -> CSCHDRReconstructor:
        return CSCHDRReconstructor.pretrained(self.model, **options)

    def configure_optimizers(self) -> MuonAdam:
        banks = [self.model.bank.weight, self.model.output_bank.weight]
        others = [p for p in self.model.parameters() if not any(p is bank for bank in banks)]
        matrices = [p for p in others if p.ndim == 2 and len(p) > PLANES]
        rest = [p for p in others if not (p.ndim == 2 and len(p) > PLANES)]
        groups = [
            {"params": matrices, "share": 1.0, "muon": True, "weight_decay": 0.02},
            {"params": banks, "share": 0.5, "muon": True},
            {"params": rest, "share": 0.4},
        ]
        return MuonAdam(groups, self.learning_rate)

    def training_step(self, batch: Batch) -> Tensor:
        samples, precision = batch.measurements.at_least_float32(), self.model.log_damping.dtype
        if precision == torch.float32:
            precision = fastest_precision(self.device)
        with no_autocast(self.device):
            truth, unit = batch.truth.to(samples.value.dtype), batch.unit.to(samples.value.dtype)
            estimate = self.model(samples, precision).radiance * unit
            loss = perceptual_loss(estimate, truth, unit, batch.twinned)
        self.log_training(loss=loss.detach())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), _LONGEST_GRADIENT)
        self.log_training(gradient_norm=norm)
        if not norm.isfinite():
            optimizer.zero_grad()
        decay = (1 - self.progress) / self.decay_share + 0.003 if self.decay_share else 1
        schedule = min((self.global_step + 1) / _WARM_UP_STEPS, 1, decay)
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * group["share"] * schedule

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.model.project()
