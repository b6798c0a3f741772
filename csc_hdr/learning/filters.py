"""Learning filters (Eq. 4): code a minibatch by ADMM, then take a projected gradient step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.utils import make_grid

from csc_hdr.camera.response import Response
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import no_autocast
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.learning.learner import SHIPPED_BANK, Learner
from csc_hdr.methods.classical.coding import sparse_code
from csc_hdr.reconstructors.base import Reconstructor
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

_CODING_ITERATIONS = 15
_RESTART_EVERY = 50
_DEAD_SHARE = 0.03  # of the mean energy


class FilterLearner(Learner):
    """A `LightningModule` that learns `bank` by Eq. 4 of Serrano et al. (2016).

    Each step codes a batch of `FilterData` by ADMM, and then takes a projected gradient step.

    Args:
        filters: how many to learn from a random start, or a bank to go on from.
        size: the side of a random filter.
        beta: the weight of the sparsity term.
        seed: of the random start.

    Raises:
        InputError: if `beta` is not a positive number.

    Examples:
        >>> import lightning, torch
        >>> from csc_hdr.learning import FilterData, FilterLearner
        >>> learner, scene = FilterLearner(4, 3), torch.rand(3, 64, 64)
        >>> trainer = lightning.Trainer(max_steps=2, limit_val_batches=0, barebones=True)
        >>> trainer.fit(learner, FilterData(scene, crop_size=16))
        >>> learner.bank.weight.shape
        torch.Size([4, 3, 3])
    """

    energy: Tensor

    def __init__(
        self, filters: int | FilterBank = 100, size: int = 11, *, beta: float = 1.0, seed: int = 0
    ) -> None:
        super().__init__()
        if not 0 < beta < torch.inf:
            raise InputError(f"beta must be a positive number, not {beta}")
        self.bank = (
            filters
            if isinstance(filters, FilterBank)
            else FilterBank.random(filters, size, seed=seed)
        )
        self.beta, (count, _, side) = beta, self.bank.weight.shape
        self.save_hyperparameters({"filters": count, "size": side, "beta": beta, "seed": seed})
        # A running mean of ‖z_k‖² per pixel: the objective's curvature along filter k.
        self.register_buffer("energy", torch.zeros(count))

    def reconstructor(self, **options: Any) -> CSCHDRReconstructor:
        options.setdefault("method", "admm")
        return CSCHDRReconstructor(self.bank, **options)

    def _baselines(self) -> dict[str, Callable[[], Reconstructor]]:
        shipped = partial(CSCHDRReconstructor, method="admm", check=False)
        return super()._baselines() | {SHIPPED_BANK: shipped}

    def configure_optimizers(self) -> torch.optim.SGD:
        return torch.optim.SGD(self.parameters(), lr=1.0, momentum=0.6)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the objective per pixel, the maps and the residual."""
        # A rim of unknown pixels stops wrap-around.
        rim = (self.bank.weight.shape[-1] // 2,) * 4
        padded, known = F.pad(images, rim), F.pad(torch.ones_like(images), rim)
        maps = sparse_code(padded, self.bank.weight, self.beta, _CODING_ITERATIONS, known)
        residual = known * (padded - self.bank.synthesise(maps))
        return (
            (residual.square().sum() / 2 + self.beta * maps.abs().sum()) / images.numel(),
            maps,
            residual.detach(),
        )

    def training_step(self, images: Tensor) -> Tensor:
        with no_autocast(self.device):
            objective, maps, self._residual = self(
                images.to(torch.promote_types(images.dtype, torch.float32))
            )
        self._latest_energy = maps.square().sum((0, 1, 3, 4)) / images.numel()
        self.log_training(
            objective=objective.detach(), nonzero_share=maps.count_nonzero() / maps.numel()
        )
        return objective

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Give each filter a step of its own length."""
        energy = self.trainer.strategy.reduce(self._latest_energy, reduce_op="mean").to(self.energy)
        self.energy.lerp_(energy, 0.1)
        curvature = self.energy.maximum(energy) + 0.05 * energy.mean() + 1e-12
        assert self.bank.weight.grad is not None
        self.bank.weight.grad /= curvature[:, None, None]
        optimizer.param_groups[0]["lr"] = 0.7 * min(1, 1.5 * (1 - self.progress) + 0.02)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        restart = (self.global_step + 1) % _RESTART_EVERY == 0 and self.progress < 0.7
        super().optimizer_step(*args, **kwargs)
        self.bank.project()
        if restart:
            # Every process restarts from the first one's residual, so that the banks stay equal.
            residual = self.trainer.strategy.broadcast(self._residual.cpu()).to(self.bank.weight)
            self.log("train/restarted_filters", float(self.restart_dead(residual)), batch_size=1)

    def on_validation_epoch_end(self) -> None:
        self.show("filters", filter_grid(self.bank.weight.float()))

    @torch.no_grad()
    def restart_dead(self, residual: Tensor) -> int:
        """Replace filters that are hardly used by pieces of what the others fail to code."""
        dead = (self.energy <= _DEAD_SHARE * self.energy.mean()).nonzero()[:, 0]
        size = self.bank.weight.shape[-1]
        pieces = F.unfold(residual, size, stride=max(1, size // 2)).mT.flatten(0, 1)
        worst = pieces.norm(dim=1).argsort(descending=True)[: len(dead)]
        dead = dead[: len(worst)]
        self.bank.weight[dead] = F.normalize(pieces[worst]).view(-1, size, size)
        self.energy[dead] = self.energy.mean()
        return len(dead)


def filter_grid(filters: Tensor, zoom: int = 4) -> Tensor:
    """Draw (K, h, w) filters as a (1, 3, H, W) linear picture, each at full contrast."""
    filters = filters.detach().cpu()
    tiles = 0.5 + 0.5 * filters / filters.abs().amax((1, 2), keepdim=True).clamp_min(1e-12)
    grid = make_grid(tiles[:, None], nrow=round(len(filters) ** 0.5), padding=1, pad_value=1)
    return Response("srgb").decode(F.interpolate(grid[None], scale_factor=float(zoom)))
