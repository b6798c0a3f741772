"""Seconds, bytes and arithmetic, for the benchmark."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch.utils.flop_counter import FlopCounterMode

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
    """Seconds and peak gigabytes of a new interpreter, which imports from `folder` first."""
    command = [sys.executable, "-c", _WATCHER, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=folder)
    seconds, gigabytes = map(float, output.split())
    return seconds, gigabytes


def time_calls(
    works: Sequence[Callable[[], object]], repeats: int, device: torch.device
) -> list[float]:
    """The median seconds of each, after a run to warm up.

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


def multiply_adds(work: Callable[[], object]) -> float:
    """In its convolutions and matrix products."""
    with FlopCounterMode(display=False) as counter:
        work()
    return counter.get_total_flops() / 2


def peak_rate(device: torch.device, dtype: torch.dtype, side: int) -> float:
    """Multiply-adds a second of a large matrix product or a wide convolution, whichever is more."""
    matrix = torch.randn(side, side, device=device, dtype=dtype)
    planes = torch.randn(1, side // 16, side // 16, 128, device=device, dtype=dtype)
    kernel = torch.randn(128, 3, 3, 128, device=device, dtype=dtype)
    planes, kernel = planes.permute(0, 3, 1, 2), kernel.permute(0, 3, 1, 2)
    works = [lambda: matrix @ matrix, lambda: torch.conv2d(planes, kernel, padding=1)]
    seconds = time_calls(works, 9, device)
    return max(multiply_adds(work) / own for work, own in zip(works, seconds, strict=True))
