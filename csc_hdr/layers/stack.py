"""Unrolling."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from csc_hdr.core.errors import InputError


class ADMMStack(nn.ModuleList):
    """Unrolls iterations, by running each in turn as `state = iteration(problem, state)`.

    Args:
        iterations: any modules with that call. The first gets the state None, unless one is given.
        repeats: how often to run through them.

    Returns:
        When called with a problem, the last state.

    Raises:
        InputError: if there is no iteration to run.

    Examples:
        >>> import torch
        >>> from csc_hdr import CodedCamera
        >>> from csc_hdr.layers import ADMMIteration, ADMMStack, FilterBank, Problem
        >>> problem = Problem.of(CodedCamera()(torch.rand(1, 3, 16, 16)), FilterBank.random(4, 3))
        >>> problem.radiance(ADMMStack.of(ADMMIteration(), 3)(problem)).shape
        torch.Size([1, 3, 16, 16])
    """

    def __init__(self, iterations: Iterable[nn.Module], repeats: int = 1) -> None:
        super().__init__(iterations)
        if repeats < 1 or len(self) == 0:
            raise InputError("a stack needs at least one iteration")
        self.repeats = repeats

    @classmethod
    def of(cls, iteration: nn.Module, count: int, *, shared: bool = True) -> "ADMMStack":
        """Stack `count` runs of one iteration; or, if not `shared`, independent copies."""
        if shared:
            return cls([iteration], repeats=count)
        return cls(copy.deepcopy(iteration) for _ in range(count))

    def forward(
        self, problem: Any, state: Any = None, callback: Callable[[Any], bool | None] | None = None
    ) -> Any:
        """Iterate, and return the last state. `callback(state)` follows each; True stops them."""
        for _ in range(self.repeats):
            for iteration in self:
                state = iteration(problem, state)
                if callback is not None and callback(state):
                    return state
        return state
