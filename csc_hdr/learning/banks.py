"""Learning a bank and its schedule through the `log-admm` solver."""

import math
import random
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import no_autocast
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.learning.filters import filter_grid
from csc_hdr.learning.learner import SHIPPED_BANK, Learner
from csc_hdr.learning.objective import dark_slope
from csc_hdr.learning.paired_crops import Pair, as_batch
from csc_hdr.learning.simulated_crops import Batch
from csc_hdr.methods.log_admm.problem import LogProblem
from csc_hdr.methods.log_admm.schedule import initial_schedule
from csc_hdr.methods.log_admm.solver import LogSolver
from csc_hdr.metrics.loss import pu21_error
from csc_hdr.reconstructors.base import Reconstructor
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

_WARM_UP_STEPS, _DECAY_SHARE, _MAX_GRAD_NORM = 20, 0.7, 1.0
_LOGGED_STEPS = 200  # over which the logged loss is a mean
_EARLY_WEIGHT = 0.03  # of the iterations before the last


class BankLearner(Learner):
    """A `LightningModule` that learns `bank` through the `log-admm` solver, with its schedule.

    It descends the result's PU21 error by projected gradient under ‖d‖ ≤ 1. It takes the batches of
    `UnrolledData`, or any loader of captures with their truth.

    Args:
        filters: how many to learn from a random start, or a bank to go on from.
        size: the side of a random filter.
        learning_rate: by default 0.02, or 0.005 for a bank that has a schedule already.
        seed: of the random start.

    Raises:
        InputError: if the learning rate is not a positive number.

    Examples:
        >>> import lightning, torch
        >>> from csc_hdr.learning import BankLearner, UnrolledData
        >>> learner, scene = BankLearner(4, 3), torch.rand(3, 64, 64)
        >>> trainer = lightning.Trainer(max_steps=2, limit_val_batches=0, barebones=True)
        >>> trainer.fit(learner, UnrolledData.for_a_bank(scene))
        >>> learner.bank.weight.shape
        torch.Size([4, 3, 3])
    """

    _setback_weight = 0.4
    _late_weight = 0.0  # of the last four iterations

    def __init__(
        self,
        filters: int | FilterBank = 16,
        size: int = 5,
        *,
        learning_rate: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if learning_rate is not None and not 0 < learning_rate < math.inf:
            raise InputError(f"the learning rate must be a positive number, not {learning_rate}")
        bank = FilterBank.random(filters, size, seed=seed) if isinstance(filters, int) else filters
        is_new = bank.schedule is None
        self.solver = LogSolver(bank, schedule=initial_schedule() if is_new else None)
        self.learning_rate = learning_rate or (0.02 if is_new else 0.005)
        self._recent_losses: deque[Tensor] = deque(maxlen=_LOGGED_STEPS)
        count, _, side = bank.weight.shape
        self.save_hyperparameters(
            {"filters": count, "size": side, "learning_rate": self.learning_rate, "seed": seed}
        )

    @property
    def bank(self) -> FilterBank:
        """The filters as they are now, with their schedule."""
        bank = self.solver.bank
        assert isinstance(bank, FilterBank)
        bank.schedule = self.solver.schedule.detach().cpu().clone()
        return bank

    def reconstructor(self, **options: Any) -> CSCHDRReconstructor:
        return CSCHDRReconstructor(self.solver, **options)

    def _baselines(self) -> dict[str, Callable[[], Reconstructor]]:
        shipped = partial(CSCHDRReconstructor, check=False)
        return super()._baselines() | {SHIPPED_BANK: shipped}

    def configure_optimizers(self) -> torch.optim.Adam:
        return torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.98))

    def training_step(self, batch: Batch | Pair) -> Tensor:
        batch = as_batch(batch)
        samples = batch.measurements.at_least_float32()
        truth, unit, counted = (tensor.to(samples.value.dtype) for tensor in batch[1:4])
        filters = self._filters_to_train_on(random.Random(self.global_step))
        with no_autocast(self.device):
            problem = LogProblem(samples, filters.to(truth.dtype))
            estimates = [problem.start, *(s.estimate for s in self.solver.iterates(problem))]
            results = torch.stack([problem.picture(problem.light(each)) for each in estimates])
            error = pu21_error(results * unit, truth, dark_slope=dark_slope(unit * samples.floor))
            losses = 2 * (error.square() * counted).mean((2, 3, 4)).log1p().T
        start, losses = losses[:, 0], losses[:, 1:]
        # So that any number of iterations works, none may leave a crop worse than an earlier one.
        setback = (losses - losses.cummin(1).values).sum(1)
        earlier = _EARLY_WEIGHT * losses.mean(1) + self._late_weight * losses[:, -4:].mean(1)
        loss = (losses[:, -1] + earlier + self._setback_weight * setback).mean()
        # Crops and cameras differ far more than banks do, which the start's loss takes out.
        self._recent_losses.append((losses[:, -1] - start).mean().detach())
        self.log_training(loss=torch.stack([*self._recent_losses]).mean())
        return loss

    def on_train_start(self) -> None:
        self._recent_losses.clear()  # they may lie on another device

    def _filters_to_train_on(self, rng: random.Random) -> Tensor:
        return self.solver.filters

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.clip_gradient_norm(_MAX_GRAD_NORM)
        warm_up, decay = (self.global_step + 1) / _WARM_UP_STEPS, (1 - self.progress) / _DECAY_SHARE
        optimizer.param_groups[0]["lr"] = self.learning_rate * min(1, warm_up, decay)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.solver.bank.project()  # type: ignore[union-attr]

    def on_validation_epoch_end(self) -> None:
        self.show("filters", filter_grid(self.solver.filters.float(), zoom=8))
