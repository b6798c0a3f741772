"""What the trained solver, the learner and the files need of a model, whatever its release."""

from collections.abc import Callable, Collection, Mapping
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.kinds import KINDS
from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.tensors import has_values
from csc_hdr.layers.filter_bank import StridedBank
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.solver import Plan


class TrainedModel(nn.Module):
    architecture: object  # equal for models whose weights fit each other
    kinds: tuple[str, ...] = ()  # of capture that it was last trained on, if known

    @property
    def halo(self) -> int:
        """How far from a tile's edge its result can be trusted."""
        return 32

    @property
    def is_light(self) -> bool:
        """Whether it has as few stages as the `fast` preset."""
        return False

    @property
    def knows_motion(self) -> bool:
        return False

    @property
    def bytes_per_pixel(self) -> int:
        """The working memory that each pixel of a tile takes, in bytes."""
        raise NotImplementedError

    @property
    def banks(self) -> list[StridedBank]:
        return [module for module in self.modules() if isinstance(module, StridedBank)]

    def system(self, psf: Tensor) -> Any:
        """Precompute the part of the z-step that all tiles of a capture share."""
        raise NotImplementedError

    def forward(
        self,
        measurements: Measurements,
        precision: torch.dtype,
        system: Any = None,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        """Solve a tile of any size, with networks in `precision`. Radiance may be a little
        negative."""
        raise NotImplementedError

    def to_train_on(self, measurements: Measurements, precision: torch.dtype) -> Tensor:
        """Return the radiance that a loss should judge."""
        return self(measurements, precision).radiance

    def amend(self, plan: Plan) -> Plan:
        """Add to the plan for a capture whatever else this model needs."""
        return plan

    def set_kinds(self, kinds: Collection[str] | None) -> None:
        """Record the kinds of capture trained on, also as a buffer for the `state_dict`."""
        self.kinds = tuple(kind for kind in KINDS if kind in (kinds or ()))
        flags = self.banks[0].weight.new_tensor([kind in self.kinds for kind in KINDS])
        self.register_buffer("serves", None if kinds is None else flags)

    def take_kinds(self, state: Mapping[str, Any], prefix: str = "") -> None:
        """Match the buffers to those of a `state_dict` that is about to be loaded."""
        flags = state.get(f"{prefix}serves")
        if flags is not None:
            self.set_kinds([*compress(KINDS, flags.tolist() if has_values(flags) else ())])
        elif all(prefix + name in state for name, _ in self.named_parameters()):
            self.set_kinds(None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        self.take_kinds(state, prefix)
        super()._load_from_state_dict(state, prefix, *args)
