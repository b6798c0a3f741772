"""Lightning trainers, on one device or many."""

import atexit
import os
import secrets
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch.distributed
from lightning.fabric.utilities import suggested_max_num_workers
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from csc_hdr.core.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
# Processes meet only after their whole share, which can take far longer than DDP's half hour.
_PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class Hardware:
    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1

    def __post_init__(self) -> None:
        launched = "TORCHELASTIC_RUN_ID" in os.environ or self._slurm_tasks() > 1
        missing = [name for name in ("MASTER_ADDR", "NODE_RANK") if name not in os.environ]
        if self.num_nodes > 1 and missing and not launched:
            raise InputError(
                f"`num_nodes={self.num_nodes}` needs {' and '.join(missing)} in the environment, "
                "or a launch by torchrun or srun"
            )
        if self._slurm_tasks() > 1 and self.devices * self.num_nodes not in (
            1,
            self._slurm_tasks(),
        ):
            raise InputError(
                f"SLURM started {self._slurm_tasks()} tasks, but `devices` and `num_nodes` ask for "
                f"{self.devices * self.num_nodes} processes"
            )

    @property
    def is_cuda(self) -> bool:
        return self.accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available()

    def _slurm_tasks(self) -> int:
        """Count the processes that srun has started. A batch script may start none."""
        if "TORCHELASTIC_RUN_ID" in os.environ:
            return 0
        held = os.environ.get("SLURM_NTASKS", 0) if self.devices * self.num_nodes > 1 else 0
        return int(os.environ.get("SLURM_STEP_NUM_TASKS", held))

    def _layout(self, requeue: bool) -> tuple[int, int, list[Any]]:
        """Return the processes for each machine, the machines, and the plugin that starts them."""
        if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun has already decided
            devices = int(os.environ["LOCAL_WORLD_SIZE"])
            return devices, int(os.environ["WORLD_SIZE"]) // devices, []
        tasks, processes = self._slurm_tasks(), self.devices * self.num_nodes
        if tasks > 1:
            nodes = int(os.environ.get("SLURM_STEP_NUM_NODES", os.environ.get("SLURM_NNODES", 1)))
            return tasks // nodes, nodes, [SLURMEnvironment(auto_requeue=requeue)]
        # Left to itself under SLURM, Lightning would wait for srun to start the other processes.
        alone = processes == 1 and requeue and os.environ.get("SLURM_NTASKS") == "1"
        return (
            self.devices,
            self.num_nodes,
            [SLURMEnvironment() if alone else LightningEnvironment()],
        )

    def trainer(self, folder: Path | None = None, **options: Any) -> Trainer:
        """Make a trainer with no logger or checkpoints of its own. Several processes use DDP.

        Only with a `folder` of its own can SLURM requeue it. Without one, it gets a folder that
        does not exist: Lightning would resume from any requeue file in the working directory.
        """
        devices, nodes, plugins = self._layout(requeue=folder is not None)
        if devices * nodes > 1:
            atexit.register(_leave_the_group)
        options["plugins"] = [*plugins, *options.get("plugins", ())]
        defaults: dict[str, Any] = {
            "default_root_dir": folder or Path(tempfile.gettempdir(), secrets.token_hex(8)),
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


def workers_for_a_gpu(devices: int = 1) -> int:
    """Return how many data-loading processes each GPU can have, from the spare cores."""
    return min(16, suggested_max_num_workers(devices))


def _leave_the_group() -> None:
    """End the process group, as Lightning does only for NCCL. Gloo's would abort Python."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def is_first_process() -> bool:
    """Return whether this process has rank 0, which is known before any trainer is made."""
    return not any(
        int(os.environ.get(n, 0)) for n in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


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
        # Unlike `DistributedSampler`, this repeats no item, and keeps neighbouring frames together.
        start, end = (
            len(self.items) * rank // self.trainer.world_size
            for rank in (self.global_rank, self.global_rank + 1)
        )
        self.results = self.work(self.items[start:end])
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
    trainer.predict(worker, range(1), return_predictions=False)
    return Shared(worker.items, worker.results, trainer.is_global_zero)
