"""Two pieces of an image at once, each on half of PyTorch's threads.

Many short operations keep cores waiting for each other, so that is quicker than one piece on all.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from csc_hdr.silence import OWN_THREADS

Item = TypeVar("Item")
Result = TypeVar("Result")


def can_pair() -> bool:
    return torch.get_num_threads() > 1


def in_pairs(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map` on a CPU, without gradients."""
    threads = torch.get_num_threads()
    if len(items) < 2 or threads < 2:
        yield from map(work, items)
        return

    def start() -> None:
        torch.get_num_threads()  # or the thread would take the process's setting later
        torch.set_num_threads(threads // 2)
        torch.set_grad_enabled(False)

    waiting: deque[Future[Result]] = deque()
    try:
        with ThreadPoolExecutor(2, OWN_THREADS, start) as pool:
            for item in items:
                waiting.append(pool.submit(work, item))
                if len(waiting) > 2:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        torch.set_num_threads(threads)
