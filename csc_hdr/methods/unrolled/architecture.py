"""The sizes of a trained model."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Architecture:
    stages: int
    filters: int  # and channels of the hidden state
    context_width: int
    context_blocks: int  # at 1/4 scale, where they cost most
    timed: bool = False  # whether it knows that longer exposures may have seen something else

    @classmethod
    def of_state(cls, state: Mapping[str, Tensor]) -> "Architecture | None":
        """Read off the weights' names and shapes; None if they are not those of such a model."""
        if not {"bank.weight", "context.pyramid.level.weight"} <= state.keys():
            return None

        def count(first: str, last: str) -> int:
            return sum(name.startswith(first) and name.endswith(last) for name in state)

        return cls(
            max(1, count("stages.", ".steer.weight")),
            len(state["bank.weight"]),
            len(state["context.pyramid.level.weight"]),
            count("context.pyramid.near.", ".first.weight"),
            "context.motion.enter.weight" in state,
        )


ARCHITECTURES = {"default": Architecture(7, 48, 64, 1), "fast": Architecture(3, 32, 32, 0)}
