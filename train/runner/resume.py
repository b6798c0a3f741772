"""`resume.ckpt`: a Lightning checkpoint with a version. Version 1 had a layout of its own."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from csc_hdr.core.errors import InputError, check_version
from csc_hdr.io.files import reading, writing
from csc_hdr.io.weights import load_tensors

_VERSION = 2


class ResumeFile(CheckpointIO):
    """Keeps a run's one checkpoint, under whatever name Lightning asks for.

    So the checkpoint that Lightning makes before SLURM requeues a job is this one too.
    """

    def __init__(self, path: Path, output: Path) -> None:
        self.path, self.output = path, output

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        about = {
            "version": _VERSION,
            "steps": checkpoint["global_step"],
            "output": str(self.output.resolve()),
            "job": os.environ.get("SLURM_JOB_ID"),
            "requeued": Path(path).name.startswith("hpc_ckpt"),
        }
        with writing(self.path) as temporary, temporary.open("wb") as file:
            torch.save(checkpoint | about, file)

    def load_checkpoint(self, path: Any = None, *_: Any, **__: Any) -> dict[str, Any]:
        with reading(self.path, "a training checkpoint"):
            content = load_tensors(self.path)
            if not isinstance(content, dict):
                raise InputError("not a training checkpoint")
            check_version(content.get("version"), _VERSION, "a training checkpoint")
            return _from_version_1(content) if content["version"] == 1 else content

    def remove_checkpoint(self, path: Any) -> None:
        """Do nothing, since there is never an older checkpoint."""

    def was_requeued(self) -> bool:
        """Return whether SLURM has started again the very job that wrote it."""
        job = os.environ.get("SLURM_JOB_ID")
        if job is None or not self.path.exists():
            return False
        stored = self.load_checkpoint()
        restarted = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
        return stored.get("job") == job and (restarted or stored["requeued"])


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    steps, (optimiser, *others) = old["steps"], old["optimisers"]
    if others:  # Muon and Adam were two optimisers
        first, adam = sum(len(g["params"]) for g in optimiser["param_groups"]), others[0]
        matrices, banks = (group["params"] for group in optimiser["param_groups"])
        rest = [first + index for index in adam["param_groups"][0]["params"]]
        groups = ((matrices, 1.0, True, 0.02), (banks, 0.5, True, 0.0), (rest, 0.5, False, 0.0))
        names = ("params", "share", "muon", "weight_decay")
        optimiser = {
            "state": optimiser["state"] | {first + i: state for i, state in adam["state"].items()},
            "param_groups": [dict(zip(names, group, strict=True), lr=0.0) for group in groups],
        }
    # Lightning's own migration turns a `global_step` from before its version 1.6 into its loops.
    return {
        "pytorch-lightning_version": "1.5.0",
        "steps": steps,
        "global_step": steps,
        "epoch": 0,
        "state_dict": {
            name.removeprefix("learner."): value for name, value in old["state"].items()
        },
        "optimizer_states": [optimiser],
        "lr_schedulers": [],
    }
