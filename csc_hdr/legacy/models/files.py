"""The files of trained models, of versions 1 and 2."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from csc_hdr.legacy.models.architecture import LegacyArchitecture
from csc_hdr.legacy.models.model import LegacyModel

State = dict[str, Tensor]


def kinds_and_states(
    content: dict[str, Any], unpack: Callable[[Any], State]
) -> tuple[Sequence[str], list[State]]:
    """Return the kind of capture that each model of a file serves, and each one's weights."""
    states = [content["state"]] if content["version"] == 1 else [*map(unpack, content["models"])]
    return ("colour", "mosaic")[: len(states)], states


def blank_legacy_model(state: Mapping[str, Tensor]) -> LegacyModel | None:
    sizes = LegacyArchitecture.of_state(state)
    return LegacyModel(sizes) if sizes else None
