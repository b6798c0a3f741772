"""Two pieces of an image at once, each on half of PyTorch's threads.

Many short operations keep cores waiting for each other, so that is quicker than one piece on all.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

from csc_hdr.core.silence import OWN_THREADS

Item = TypeVar("Item")
Result = TypeVar("Result")


def can_pair() -> bool:
    return torch.get_num_threads() > 1


@contextmanager
def workers(count: int, threads_each: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that record no gradients, and use only so many of PyTorch's own."""
    threads = torch.get_num_threads()

    def start() -> None:
        torch.get_num_threads()  # or the thread would take the process's setting later
        torch.set_num_threads(max(1, threads_each))
        torch.set_grad_enabled(False)

    try:
        with ThreadPoolExecutor(count, OWN_THREADS, start) as pool:
            yield pool
    finally:
        torch.set_num_threads(threads)


def in_pairs(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map` on a CPU, without gradients."""
    if len(items) < 2 or not can_pair():
        yield from map(work, items)
        return
    waiting: deque[Future[Result]] = deque()
    with workers(2, torch.get_num_threads() // 2) as pool:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
