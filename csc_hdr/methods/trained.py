"""The trained solver: a model for each kind of capture, of this release or an earlier one."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.kinds import KINDS, kind_of, stand_ins
from csc_hdr.camera.measurements import Measurements
from csc_hdr.errors import InputWarning
from csc_hdr.methods.released.architecture import ReleasedArchitecture
from csc_hdr.methods.released.model import ReleasedModel
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.trained_model import TrainedModel, fastest_precision
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM

# Each kind's place in a `state_dict`.
_NAMES = {kind: f"{kind.replace('-', '_')}_model".replace("colour_", "") for kind in KINDS}
_REPLACED = (
    "this state_dict is of another architecture, so the model's parameters were replaced; an "
    "optimiser that was made before holds none of them, and must be made again"
)


class TrainedSolver(nn.Module):
    """It takes on the models of any whole `state_dict` that is loaded into it."""

    def __init__(
        self, models: Mapping[str, TrainedModel], precision: torch.dtype | None = None
    ) -> None:
        super().__init__()
        for kind, name in _NAMES.items():
            self.register_module(name, models.get(kind))
        self.precision = precision

    @property
    def models(self) -> dict[str, TrainedModel]:
        held = {kind: getattr(self, name) for kind, name in _NAMES.items()}
        return {kind: model for kind, model in held.items() if model is not None}

    def model_for(self, capture: Capture | CodedCamera | Measurements) -> TrainedModel:
        return choose_model(self.models, kind_of(capture))

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
        system: Any = None,
    ) -> Solution:
        value = measurements.value
        precision = self.precision or (
            fastest_precision(value.device) if value.dtype == torch.float32 else value.dtype
        )
        found = self.model_for(measurements)(measurements, precision, system, keep_maps, callback)
        radiance = found.radiance.clamp_min(0)
        if len(self.models) > 1 and radiance.requires_grad and _is_distributed():
            # DistributedDataParallel waits for a gradient of every parameter.
            radiance = radiance + 0 * sum(weight.sum() for weight in self.parameters())
        return Solution(radiance, found.offset, found.maps, found.residuals)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}model.bank.weight" in state:
            before = self.models
            for kind, name in _NAMES.items():
                model = model_to_load(state, f"{prefix}{name}.", before.get(kind), before["colour"])
                setattr(self, name, model)
            if any(model is not before.get(kind) for kind, model in self.models.items()):
                warnings.warn(_REPLACED, InputWarning, stacklevel=2)
        super()._load_from_state_dict(state, prefix, *args)


def choose_model(models: Mapping[str, TrainedModel], kind: str) -> TrainedModel:
    return next(models[other] for other in stand_ins(kind) if other in models)


def blank_model(state: Mapping[str, Tensor]) -> TrainedModel | None:
    """A model that these weights fit; None if they are no model's."""
    # Not on the meta device, whose first use imports a compiler.
    with torch.random.fork_rng([]):
        if sizes := Architecture.of_state(state):
            return UnrolledADMM(sizes)
        released = ReleasedArchitecture.of_state(state)
        return ReleasedModel(released) if released else None


def model_to_load(
    state: Mapping[str, Any], prefix: str, held: TrainedModel | None, like: TrainedModel
) -> TrainedModel | None:
    """`held` if the weights under `prefix` fit it, or else a model that they do fit."""
    own = {name.removeprefix(prefix): t for name, t in state.items() if name.startswith(prefix)}
    model = blank_model(own)
    if model is None:
        return held if own else None
    if held is not None and held.architecture == model.architecture:
        return held
    weight = like.banks[0].weight
    model.to(weight.device, weight.dtype).requires_grad_(weight.requires_grad)
    return model.train(like.training)


def _is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
