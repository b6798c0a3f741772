"""Lightning trainers, on one device or many."""

import logging
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, TypeVar

import torch.distributed
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.utils.data import DataLoader

from csc_hdr.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# Processes meet only after their whole share, which can take far longer than DDP's half hour.
_PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class Hardware:
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1

    def trainer(self, **options: Any) -> Trainer:
        """A trainer without Lightning's tips and notices. Several processes use DDP."""
        for name in (
            "lightning.pytorch",
            "lightning.fabric",
            "lightning.pytorch.utilities.rank_zero",
        ):
            logging.getLogger(name).setLevel(logging.WARNING)
        for notice in (
            "does not have many workers",
            "exists and is not empty",
            "LeafSpec",
            "ended before the epoch ended",
        ):
            warnings.filterwarnings("ignore", f".*{notice}")
        devices, nodes = self.devices, self.num_nodes
        if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun has already decided
            devices = int(os.environ["LOCAL_WORLD_SIZE"])
            nodes = int(os.environ["WORLD_SIZE"]) // devices
        defaults: dict[str, Any] = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_model_summary": False,
        }
        try:
            return Trainer(
                accelerator=self.accelerator,
                devices=devices,
                num_nodes=nodes,
                strategy=DDPStrategy(timeout=_PATIENCE) if devices * nodes > 1 else "auto",
                use_distributed_sampler=False,
                **defaults | options,
            )
        except Exception as error:  # Lightning reports missing hardware in several types
            raise InputError(
                f"cannot use {devices} {self.accelerator} device(s): {str(error).splitlines()[0]}"
            ) from error


@dataclass(frozen=True)
class Shared(Generic[Item, Result]):
    items: list[Item]
    results: list[Result]
    is_first_process: bool


class _Worker(LightningModule):
    def __init__(
        self, items: list[Any], work: Callable[[Any], list[Any]], module: nn.Module
    ) -> None:
        super().__init__()
        self.items, self.work, self.module = items, work, module
        self.results: list[Any] = []

    def predict_step(self, _: Any) -> int:
        # The first process's list counts: another may have made its own after work had begun.
        self.items = self.trainer.strategy.broadcast(self.items)
        # Unlike `DistributedSampler`, this repeats no item to even out the shares.
        self.results = self.work(self.items[self.global_rank :: self.trainer.world_size])
        if torch.distributed.is_initialized():
            shares: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(shares, self.results)
            self.results = [result for share in shares for result in share]
        return len(self.results)


def map_shares(
    items: Sequence[Item],
    work: Callable[[Sequence[Item]], list[Result]],
    module: nn.Module,
    hardware: Hardware,
) -> Shared[Item, Result]:
    """Give each process its share of the items and `module` on its device; gather all results."""
    worker = _Worker(list(items), work, module)
    trainer = hardware.trainer(enable_progress_bar=False, inference_mode=False)
    trainer.predict(worker, DataLoader([0]), return_predictions=False)  # type: ignore[arg-type]
    return Shared(worker.items, worker.results, trainer.is_global_zero)
