"""The sizes of a trained model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class LegacyArchitecture:
    """A legacy model's sizes. The defaults are release 0.1's, whose files name only five."""

    stages: int = 8
    filters: int = 48
    width: int = 32
    inner_width: int = 48
    coarse_width: int = 64
    version: int = 1  # of the threshold networks, and of what becomes of clipped areas
    light: bool = False  # the misfit enters by 1×1 taps, and the context has no block at 1/4 scale

    @classmethod
    def of_state(cls, state: Mapping[str, Tensor]) -> "LegacyArchitecture | None":
        """Read off the weights' names and shapes; None if they are not those of a whole model."""
        shapes = {name: weight.shape for name, weight in state.items()}
        needed = ("bank", "context.enter", "stages.0.thresholds.from_state", "context.down.0.0")
        if not all(f"{name}.weight" in shapes for name in needed):
            return None
        filters, width, inner_width, coarse_width = (shapes[f"{name}.weight"][0] for name in needed)
        stages = (re.fullmatch(r"stages\.(\d+)\.step_size\.weight", name) for name in shapes)
        return cls(
            max((int(match[1]) for match in stages if match), default=0) + 1,
            filters,
            width,
            inner_width,
            coarse_width,
            version=2 if "stages.0.thresholds.centre.weight" in shapes else 1,
            light="context.up.1.first.weight" not in shapes,
        )
