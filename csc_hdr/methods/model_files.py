"""Trained models as files and `state_dict`s."""

import json
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.kinds import KINDS
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import has_values
from csc_hdr.io.files import PathLike, reading
from csc_hdr.io.weights import TensorFormat, load_tensors
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.model import UnrolledADMM

_FORMAT = TensorFormat("csc-hdr unrolled model", 3)


def save_models(path: PathLike, models: Mapping[str, TrainedModel]) -> None:
    """Write models by the kind of capture that each serves. The first is `colour`, which serves
    any."""
    packed = [_packed(model.state_dict()) for model in models.values()]
    _FORMAT.save(path, models=packed, kinds=[*models])


def _packed(state: dict[str, Tensor]) -> dict[str, Any]:
    """Pack weights as one tensor. The safe unpickler would add a fifth to a short command."""
    shapes = json.dumps({name: tensor.shape for name, tensor in state.items()})
    return {
        "shapes": shapes,
        "values": torch.cat([t.detach().cpu().flatten() for t in state.values()]),
    }


def _unpacked(packed: dict[str, Any]) -> dict[str, Tensor]:
    shapes = json.loads(packed["shapes"])
    parts = packed["values"].split([math.prod(shape) for shape in shapes.values()])
    return {
        name: part.view(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)
    }


def load_models(path: PathLike) -> dict[str, TrainedModel]:
    with reading(path, "a trained model"):
        content = _FORMAT.unwrap(load_tensors(path))
        if content["version"] < _FORMAT.version:
            from csc_hdr.legacy.models.files import kinds_and_states

            kinds, states = kinds_and_states(content, _unpacked)
        else:
            kinds, states = content["kinds"], [*map(_unpacked, content["models"])]
        if "colour" not in kinds or not set(kinds) <= set(KINDS):
            raise InputError(f"damaged: it has models for {', '.join(kinds) or 'nothing'}")
        return {kind: _model_of(state) for kind, state in zip(kinds, states, strict=True)}


def _model_of(state: dict[str, Any]) -> TrainedModel:
    model = blank_model(state)
    if model is None:
        raise InputError("damaged: some of the model's weights are missing")
    model.take_kinds(state)
    weights = dict(model.named_parameters()) | dict(model.named_buffers())
    if {n: w.shape for n, w in weights.items()} != {n: t.shape for n, t in state.items()}:
        raise InputError("damaged: its weights are not those of one model")
    for name, weight in weights.items():  # far quicker than `load_state_dict`
        weight.detach().copy_(state[name])
    total = torch.stack([weight.data.sum() for weight in weights.values()])
    if has_values(total) and not total.isfinite().all():
        raise InputError("the weights hold NaN or infinite values")
    return model


def blank_model(state: Mapping[str, Tensor]) -> TrainedModel | None:
    """Build a model that these weights fit; None if they are no model's."""
    # Not on the meta device, whose first use imports a compiler.
    with torch.random.fork_rng([]):
        if sizes := Architecture.of_state(state):
            return UnrolledADMM(sizes)
        if "context.down.0.0.weight" not in state:
            return None
        from csc_hdr.legacy.models.files import blank_legacy_model

        return blank_legacy_model(state)


def model_to_load(
    state: Mapping[str, Any], prefix: str, held: TrainedModel | None, like: TrainedModel
) -> TrainedModel | None:
    """Return `held` if the weights under `prefix` fit it, or else a model that they do fit."""
    own = {name.removeprefix(prefix): t for name, t in state.items() if name.startswith(prefix)}
    model = blank_model(own)
    if model is None:
        return held if own else None
    if held is not None and held.architecture == model.architecture:
        return held
    weight = like.banks[0].weight
    model.to(weight.device, weight.dtype).requires_grad_(weight.requires_grad)
    return model.train(like.training)
