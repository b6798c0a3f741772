"""Learning filters (Eq. 4): code a minibatch by ADMM, then take a projected gradient step."""

from collections.abc import Sequence
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.utils import make_grid

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.response import Response
from csc_hdr.io.weights import save_filters
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.learning.images import NormalisedCrops
from csc_hdr.learning.run import Run, Training
from csc_hdr.methods.classical.coding import sparse_code
from csc_hdr.methods.csc import CSCHDRReconstructor

_CODING_ITERATIONS = 15
_RESTART_EVERY = 50
_DEAD_SHARE = 0.03  # of the mean energy


class FilterLearner(nn.Module):
    """The steps of the algorithm, apart from the loop that drives them."""

    energy: Tensor

    def __init__(self, bank: FilterBank, beta: float = 1.0) -> None:
        super().__init__()
        self.bank, self.beta = bank, beta
        # A running mean of ‖z_k‖² per pixel: the objective's curvature along filter k.
        self.register_buffer("energy", torch.zeros(len(bank.weight)))

    def optimiser(self) -> torch.optim.SGD:
        return torch.optim.SGD(self.parameters(), lr=1.0, momentum=0.6)

    def forward(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The objective per pixel, the maps and the residual."""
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

    def step(self, optimiser: torch.optim.Optimizer, energy: Tensor, progress: float) -> None:
        """One projected gradient step, of each filter's own length. `progress` runs from 0 to 1."""
        self.energy.lerp_(energy, 0.1)
        curvature = self.energy.maximum(energy) + 0.05 * energy.mean() + 1e-12
        assert self.bank.weight.grad is not None
        self.bank.weight.grad /= curvature[:, None, None]
        optimiser.param_groups[0]["lr"] = 0.7 * min(1, 1.5 * (1 - progress) + 0.02)
        optimiser.step()
        optimiser.zero_grad()
        self.bank.project()

    def fit(self, crops: NormalisedCrops, steps: int) -> None:
        """A short run in this process, with no logs and no restarts."""
        optimiser = self.optimiser()
        for index in range(steps):
            batch = crops[index].to(self.energy.device)
            objective, maps, _ = self(batch)
            objective.backward()
            self.step(optimiser, map_energy(maps, batch), index / steps)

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


def map_energy(maps: Tensor, images: Tensor) -> Tensor:
    return maps.square().sum((0, 1, 3, 4)) / images.numel()


def filter_grid(filters: Tensor, zoom: int = 4) -> Tensor:
    """(1, 3, H, W) linear picture of (K, h, w) filters, each at full contrast around grey."""
    filters = filters.detach().cpu()
    tiles = 0.5 + 0.5 * filters / filters.abs().amax((1, 2), keepdim=True).clamp_min(1e-12)
    grid = make_grid(tiles[:, None], nrow=round(len(filters) ** 0.5), padding=1, pad_value=1)
    return Response("srgb").decode(F.interpolate(grid[None], scale_factor=float(zoom)))


class FilterTraining(Training):
    def __init__(
        self, run: Run, crops: NormalisedCrops, learner: FilterLearner, validation: Sequence[Tensor]
    ) -> None:
        super().__init__(run, crops)
        self.learner, self.validation = learner, validation

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.learner.optimiser()

    def learn(self, batch: Tensor) -> dict[str, Tensor]:
        objective, maps, residual = self.learner(batch)
        self.manual_backward(objective)
        energy = self.trainer.strategy.reduce(map_energy(maps, batch), reduce_op="mean")
        progress = self.steps_done / self.run.steps
        self.learner.step(self.trainer.optimizers[0], energy, progress)
        if (self.steps_done + 1) % _RESTART_EVERY == 0 and progress < 0.7:
            # Every process restarts from the first one's residual, so that the banks stay equal.
            residual = self.trainer.strategy.broadcast(residual.cpu()).to(self.device)
            self.record({"train/restarted_filters": self.learner.restart_dead(residual)})
        return {
            "objective": objective.detach(),
            "nonzero_share": maps.count_nonzero() / maps.numel(),
        }

    def validate(self) -> None:
        self.show("filters", filter_grid(self.learner.bank.weight))
        self.score_on(self.validation, CodedCamera(), CSCHDRReconstructor(self.learner.bank))

    def export(self, path: Path) -> None:
        save_filters(path, self.learner.bank)
