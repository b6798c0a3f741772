"""Training the unrolled stages end to end."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.kinds import is_timed, kind_of
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.core.precision import fastest_precision
from csc_hdr.core.tensors import no_autocast
from csc_hdr.evaluation.cases import is_pair
from csc_hdr.io.files import PathLike
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB
from csc_hdr.learning.learner import Learner
from csc_hdr.learning.objective import fully_clipped_regions, training_loss
from csc_hdr.learning.optimiser import MuonAdam
from csc_hdr.learning.paired_crops import Pair, as_batch
from csc_hdr.learning.simulated_crops import Batch
from csc_hdr.methods.model_files import model_to_load
from csc_hdr.methods.names import check_preset
from csc_hdr.methods.selection import choose_model, select_models
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.methods.unrolled.architecture import ARCHITECTURES
from csc_hdr.methods.unrolled.model import UnrolledADMM
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

_WARM_UP_STEPS = 100
_MAX_GRAD_NORM = 5.0


class UnrolledLearner(Learner):
    """A `LightningModule` that trains one unrolled model, from `UnrolledData` or a loader of pairs.

    Args:
        preset: the architecture, `default` or `fast`.
        fine_tune: start from the shipped weights (True) or from a file, not from random ones.
        kind: of weights with a model for each kind of capture, start from that for this one, as
            `UnrolledData` names them. By default it is the data's. A timed kind adds what motion
            needs to weights that lack it.
        stages: deepen the model to this many.
        learning_rate: by default 0.004, or 0.0005 to fine-tune.
        decay_share: of the trainer's steps, the last ones, over which the rate falls.
        final_rate: to which it falls; by default nearly nothing.
        compile: use `torch.compile`, and CUDA graphs on a GPU. Compiling takes minutes.

    Raises:
        InputError: if a name is unknown, a rate is not positive, or the weights cannot be read.

    Examples:
        >>> import lightning, torch
        >>> from csc_hdr.learning import UnrolledData, UnrolledLearner
        >>> learner, scene = UnrolledLearner("fast"), torch.rand(3, 64, 64)
        >>> trainer = lightning.Trainer(max_steps=2, limit_val_batches=0, barebones=True)
        >>> trainer.fit(learner, UnrolledData(scene, crop_size=16))
        >>> learner.save("model.pt")  # for CSCHDRReconstructor.pretrained("model.pt")
    """

    model: TrainedModel

    def __init__(
        self,
        preset: str = "default",
        *,
        fine_tune: bool | PathLike = False,
        kind: str | None = None,
        stages: int | None = None,
        learning_rate: float | None = None,
        decay_share: float = 0.7,
        final_rate: float | None = None,
        compile: bool = False,
    ) -> None:
        super().__init__()
        check_preset(preset)
        if not 0 <= decay_share <= 1 or not all(
            r is None or r > 0 for r in (learning_rate, final_rate)
        ):
            raise InputError("the learning rate must be positive, and the decay share from 0 to 1")
        models: Mapping[str, TrainedModel]
        if fine_tune is False:
            models = {"colour": UnrolledADMM(ARCHITECTURES[preset])}
        else:
            models = select_models(preset=preset) if fine_tune is True else select_models(fine_tune)
        self.model = _starting_model(models, stages, kind or "colour")
        # Until the data are known, or weights are loaded.
        self._start_for = None if kind else partial(_starting_model, models, stages)
        self._trained_on: tuple[str, ...] = ()
        self.learning_rate = learning_rate or (0.004 if fine_tune is False else 0.0005)
        self.decay_share, self.final_rate = decay_share, final_rate or 0.003 * self.learning_rate
        self.compiles, self._loss = compile, training_loss
        rates = {"learning_rate": self.learning_rate, "final_rate": final_rate}
        self.save_hyperparameters({"preset": preset, "decay_share": decay_share} | rates)

    def setup(self, stage: str) -> None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        kinds: tuple[str, ...] = getattr(data, "kinds", ())
        if self._start_for is not None and len(kinds) == 1 and kinds != ("colour",):
            self.model = self._start_for(kinds[0])
        self._start_for, self._trained_on = None, () if kinds else self.model.kinds

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self._start_for = None
        self.model = model_to_load(state, f"{prefix}model.", self.model, self.model) or self.model
        super()._load_from_state_dict(state, prefix, *args)

    def on_fit_start(self) -> None:
        kinds = getattr(self.trainer.datamodule, "kinds", None)  # type: ignore[attr-defined]
        self.model.set_kinds(kinds or None)

    def on_train_start(self) -> None:
        if self.compiles and self._loss is training_loss:
            from csc_hdr.learning.compiling import compile_parts, compiled

            is_cuda = self.device.type == "cuda"
            compile_parts(self.model, is_cuda)
            self._loss = compiled(training_loss, is_cuda)

    def reconstructor(self, **options: Any) -> CSCHDRReconstructor:
        return CSCHDRReconstructor.pretrained(self.model, **options)

    def configure_optimizers(self) -> MuonAdam:
        banks = [bank.weight for bank in self.model.banks]
        others = [p for p in self.model.parameters() if not any(p is bank for bank in banks)]
        matrices = [p for p in others if p.ndim == 2 and len(p) > UNSHUFFLED_RGB]
        rest = [p for p in others if not (p.ndim == 2 and len(p) > UNSHUFFLED_RGB)]
        groups = [
            {"params": matrices, "share": 1.0, "muon": True, "weight_decay": 0.02},
            {"params": banks, "share": 0.5, "muon": True},
            {"params": rest, "share": 0.4},
        ]
        return MuonAdam(groups, self.learning_rate)

    def training_step(self, batch: Batch | Pair) -> Tensor:
        if (
            is_pair(batch)
            and self._trained_on
            and (kind := kind_of(batch[0])) not in self._trained_on
        ):
            message = (
                f'these are {kind} captures; give kind="{kind}" to start from the weights for them'
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        batch, self._trained_on = as_batch(batch), ()
        if self.compiles:  # the last step's graphs may now reuse their memory
            torch.compiler.cudagraph_mark_step_begin()
        loss = self.loss_on(batch)
        self.log_training(loss=loss.detach().clone())
        return loss

    def loss_on(self, batch: Batch) -> Tensor:
        samples, precision = batch.measurements.at_least_float32(), self.model.banks[0].weight.dtype
        if precision == torch.float32:
            precision = fastest_precision(self.device)
        batch = Batch(samples, *(tensor.to(samples.value.dtype) for tensor in batch[1:]))
        with no_autocast(self.device):
            estimate = self.model.to_train_on(samples, precision) * batch.unit
            return self._loss(
                estimate,
                batch.truth,
                batch.unit * samples.floor,
                batch.counted,
                batch.twinned,
                fully_clipped_regions(batch),
            )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.log_training(gradient_norm=self.clip_gradient_norm(_MAX_GRAD_NORM))
        left = min(1, (1 - self.progress) / self.decay_share) if self.decay_share else 1
        rate = self.final_rate + left * (self.learning_rate - self.final_rate)
        for group in optimizer.param_groups:
            group["lr"] = rate * group["share"] * min(1, (self.global_step + 1) / _WARM_UP_STEPS)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        for bank in self.model.banks:
            bank.project()


def _starting_model(
    models: Mapping[str, TrainedModel], stages: int | None, kind: str
) -> TrainedModel:
    model = choose_model(models, kind)
    lacks_motion = is_timed(kind) and not model.knows_motion
    if not (lacks_motion or stages):
        return model
    if not isinstance(model, UnrolledADMM):
        change = "trained for motion" if lacks_motion else "deepened"
        raise InputError(f"weights of an earlier release cannot be {change}")
    model = model.deepened(stages) if stages else model
    return model.for_motion() if lacks_motion else model
