"""Two pieces of an image at once, each on half of PyTorch's threads.

Many short operations keep cores waiting for each other, so that is quicker than one piece on all.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def can_pair() -> bool:
    return torch.get_num_threads() > 1


def workers(count: int, threads_each: int) -> ThreadPoolExecutor:
    """Make a pool whose threads record no gradients, and use only so many of OpenMP's each."""

    def start() -> None:
        torch.get_num_threads()  # or the thread would take the process's setting later
        # `torch.set_num_threads` would also reach every thread that starts after this one.
        _openmp().limit(limits=max(1, threads_each))
        torch.set_grad_enabled(False)

    return ThreadPoolExecutor(count, "csc-hdr", start)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def in_pairs(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Map a function over items, two at a time, on a CPU and without gradients."""
    if len(items) < 2 or not can_pair():
        yield from map(work, items)
        return
    waiting: deque[Future[Result]] = deque()
    with workers(2, torch.get_num_threads() // 2) as pool:
        for item in items:
            waiting.append(pool.submit(copy_context().run, work, item))
            if len(waiting) > 2:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
