"""The sizes of a trained model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Architecture:
    """The defaults are release 0.1's, whose files name only the first five."""

    stages: int = 8
    filters: int = 48
    width: int = 32
    inner_width: int = 48
    coarse_width: int = 64
    version: int = 1  # of the steering networks, and of what becomes of clipped areas
    context_blocks: int = 2  # at 1/4 scale, where they cost most
    coarse_stages: tuple[int, ...] = ()  # these also steer at 1/4 scale

    @classmethod
    def of_state(cls, state: Mapping[str, Tensor], prefix: str = "") -> "Architecture | None":
        """Read off the weights' names and shapes; None if they are not those of a whole model."""
        shapes = {n.removeprefix(prefix): t.shape for n, t in state.items() if n.startswith(prefix)}

        def stages_with(part: str) -> list[int]:
            matches = (re.fullmatch(rf"stages\.(\d+)\.{part}\.weight", name) for name in shapes)
            return sorted(int(match[1]) for match in matches if match)

        needed = ("bank", "context.enter", "stages.0.thresholds.from_state", "context.down.0.0")
        if not all(f"{name}.weight" in shapes for name in needed):
            return None
        filters, width, inner_width, coarse_width = (shapes[f"{name}.weight"][0] for name in needed)
        return cls(
            max(stages_with("step_size"), default=0) + 1,
            filters,
            width,
            inner_width,
            coarse_width,
            2 if stages_with("thresholds.centre") else 1,
            sum(f"context.{block}.first.weight" in shapes for block in ("down.0.1", "up.1")),
            tuple(stages_with("thresholds.coarse.down")),
        )


ARCHITECTURES = {
    "default": Architecture(10, 32, 32, 48, 64, 2, context_blocks=1, coarse_stages=(1, 4, 7)),
    "fast": Architecture(3, 32, 16, 32, 32, 2, context_blocks=0),
}
