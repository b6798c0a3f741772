"""Reading the next item and writing the last one while one is solved."""

from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import torch

from csc_hdr.core.errors import InputError
from csc_hdr.core.threads import workers

Item = TypeVar("Item")


def pipeline(
    items: Sequence[Item],
    read: Callable[[Item], Any],
    solve: Callable[[Item, Any], Any],
    write: Callable[[Item, Any], None],
) -> Generator[tuple[Item, InputError | None], None, None]:
    """Yield each item in order, once it is written, or with the error that stopped it.

    Each step sees the items in order, and `solve` runs in the caller's thread.
    """
    if len(items) == 1:  # with no thread to wait for, an interrupt takes effect at once
        yield _outcome(items[0], lambda: write(items[0], solve(items[0], read(items[0]))))
        return
    threads = torch.get_num_threads() // 2  # on all, they would keep the solver's waiting
    with workers(1, threads) as reader, workers(1, threads) as writer:
        reading = deque(reader.submit(read, item) for item in items[:1])
        writing: deque[tuple[Item, Callable[[], None]]] = deque()
        for index, item in enumerate(items):
            reading[0].exception()  # waits, so that only one is read ahead
            reading.extend(reader.submit(read, later) for later in items[index + 1 : index + 2])
            written: Future[None] = Future()
            try:
                written = writer.submit(write, item, solve(item, reading.popleft().result()))
            except InputError as error:
                written.set_exception(error)
            writing.append((item, written.result))
            if index:
                yield _outcome(*writing.popleft())
        yield from (_outcome(*last) for last in writing)


def _outcome(item: Item, finish: Callable[[], None]) -> tuple[Item, InputError | None]:
    try:
        finish()
    except InputError as error:
        return item, error
    return item, None
