"""A sequence whose items are computed when they are asked for."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")


class OnDemand(Sequence[Result]):
    """Applies `make` to an item at each access, since many large frames would not fit in memory."""

    def __init__(self, make: Callable[[Any], Result], items: Sequence[Any]) -> None:
        self.make, self.items = make, items

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.items[index])

    def __iter__(self) -> Iterator[Result]:
        return map(self.make, self.items)
