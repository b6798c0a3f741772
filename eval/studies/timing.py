"""Seconds, bytes and arithmetic, for the benchmark."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from copy import copy
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from csc_hdr.core.precision import fastest_precision
from csc_hdr.core.tensors import mirror_pad
from csc_hdr.reconstructors.csc import CSCHDRReconstructor

# A child inherits its parent's peak memory, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
unit = 1 if sys.platform == "darwin" else 1024
peak = unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(time.perf_counter() - started, peak / 1e9)
"""


def time_python(*arguments: object, folder: Path | None = None) -> tuple[float, float]:
    """Measure the seconds and peak gigabytes of a new interpreter that imports from `folder`."""
    command = [sys.executable, "-c", _WATCHER, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=folder)
    seconds, gigabytes = map(float, output.split())
    return seconds, gigabytes


def time_calls(
    works: Sequence[Callable[[], object]], repeats: int, device: torch.device
) -> list[float]:
    """Return each work's median seconds, after a run to warm up.

    They take turns, so that a slow spell of the machine falls on all alike.
    """
    times: list[list[float]] = [[] for _ in works]
    for _ in range(1 + repeats):
        for work, own in zip(works, times, strict=True):
            started = time.perf_counter()
            work()
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            own.append(time.perf_counter() - started)
    return [statistics.median(own[1:]) for own in times]


def eagerly() -> Any:
    """Turn the fused kernels off, in a `with` block or for a function."""
    return mock.patch.dict(os.environ, CSC_HDR_KERNELS="0")


def multiply_adds(work: Callable[[], object]) -> float:
    """Count the multiply-adds in a work's convolutions and matrix products, when it is eager."""
    with eagerly(), FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops() / 2


def peak_rate(device: torch.device, dtype: torch.dtype, side: int) -> float:
    """Measure multiply-adds a second, by the quicker of a matrix product and a wide convolution."""
    matrix = torch.randn(side, side, device=device, dtype=dtype)
    planes = torch.randn(1, side // 16, side // 16, 128, device=device, dtype=dtype)
    kernel = torch.randn(128, 3, 3, 128, device=device, dtype=dtype)
    planes, kernel = planes.permute(0, 3, 1, 2), kernel.permute(0, 3, 1, 2)
    works = [lambda: matrix @ matrix, lambda: torch.conv2d(planes, kernel, padding=1)]
    seconds = time_calls(works, 9, device)
    return max(multiply_adds(work) / own for work, own in zip(works, seconds, strict=True))


class _Traffic(TorchDispatchMode):
    total = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if not function.is_view:
            tensors = filter(torch.is_tensor, tree_leaves((args, kwargs, result)))
            self.total += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors)
        return result


def bytes_moved(work: Callable[[], object]) -> float:
    """Count a work's traffic, as if each operation read its inputs once and wrote its result."""
    with eagerly(), _Traffic() as traffic:
        work()
    return traffic.total


def bandwidth(device: torch.device, side: int) -> float:
    """Measure the bytes a second that a large copy reads and writes."""
    source, target = torch.zeros(2, 4 * side, side, device=device)
    return 2 * source.nbytes / time_calls([lambda: target.copy_(source)], 9, device)[0]


def plain_twin(model: CSCHDRReconstructor, paired: bool = False) -> CSCHDRReconstructor:
    """Copy a model with no check. Unless its tiles are `paired`, a counter sees the whole solve."""
    twin, solver = copy(model), copy(model.solver)
    solver.plan = lambda *given: model.solver.plan(*given)._replace(pairs_tiles=paired)  # type: ignore[method-assign]
    twin.check, twin._modules = False, model._modules | {"solver": solver}
    return twin


def hardware(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    threads, precision = torch.get_num_threads(), fastest_precision(device)
    return f"{name}, {threads} threads, torch {torch.__version__}, {precision}"


def mirrored_to(scene: Tensor, height: int, width: int) -> Tensor:
    """Mirror or crop a scene to RGB of that size."""
    rows, columns = scene.shape[-2:]
    wide = mirror_pad(scene, 0, max(0, height - rows), 0, max(0, width - columns))
    return wide[..., :height, :width].expand(1, 3, -1, -1)
