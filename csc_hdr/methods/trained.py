"""The trained solver: a model for each kind of capture, of this release or an earlier one."""

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.kinds import KINDS, kind_of, still
from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.errors import InputWarning
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import load_filters
from csc_hdr.methods.log_admm.solver import LogSolver
from csc_hdr.methods.model_files import model_to_load, save_models
from csc_hdr.methods.selection import UNTRAINED_PSF, choose_model, is_trained_psf
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.solver import Plan, Solver
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.methods.unused_models import with_gradients_for_all

# On a CPU, larger tiles are no quicker, and smaller ones much slower. Between the two, a picture
# (at 16 bytes a pixel) and its tiles share this many bytes.
_CPU_TILE_PIXELS = (400_000, 1_200_000)
_CPU_BYTES = 700_000_000
_SHARE_FOR_A_MOSAIC = 0.75  # of the working memory, since it has a third of the samples
# Each kind's place in a `state_dict`.
_NAMES = {kind: f"{kind.replace('-', '_')}_model".replace("colour_", "") for kind in KINDS}
_REPLACED = (
    "this state_dict is of another architecture, so the model's parameters were replaced; an "
    "optimiser that was made before holds none of them, and must be made again"
)


class TrainedSolver(Solver):
    """The trained solver. It takes on the models of any whole `state_dict` that it loads."""

    knows_any_psf = True  # if not, `log-admm` takes the PSFs outside the trained range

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

    def extra_repr(self) -> str:
        kinds = (" and ".join(model.kinds or [kind]) for kind, model in self.models.items())
        count = sum(weight.numel() for weight in self.parameters())
        return f"trained stages for {', '.join(kinds)} captures; {count:,} parameters"

    def model_for(self, capture: Capture | Calibration | Measurements) -> TrainedModel:
        return choose_model(self.models, kind_of(capture))

    def serving(self, capture: Capture | Calibration) -> Solver:
        if self.knows_any_psf or is_trained_psf(capture.psf):
            return self
        return _solver_for_any_psf(next(self.parameters(), capture.psf).device)

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
        system: Any = None,
    ) -> Solution:
        precision = self.precision_for(measurements.value)
        found = self.model_for(measurements)(measurements, precision, system, keep_maps, callback)
        radiance = with_gradients_for_all(found.radiance.clamp_min(0), [*self.models.values()])
        return Solution(radiance, found.offset, found.maps, found.residuals)

    def plan(self, capture: Capture, budget: float) -> Plan:
        model = self.model_for(capture)
        system, pixels = model.system(capture.psf), int(budget / model.bytes_per_pixel)
        if capture.device.type == "cpu":
            (height, width), (least, most) = capture.shape[2:], _CPU_TILE_PIXELS
            each = model.bytes_per_pixel * (_SHARE_FOR_A_MOSAIC if capture.cfa else 1)
            room = int((_CPU_BYTES - 16 * height * width) / each)
            pixels = min(pixels, most, max(least, room))
        # Two tiles at once gain only where cores would wait for each other between operations.
        is_bfloat16 = self.precision_for(capture.image) == torch.bfloat16
        pairs = is_bfloat16 or (model.is_light and self.shares_cores)
        plan = Plan(lambda tile, _: self(tile, system=system).radiance, model.halo, pixels, pairs)
        return model.amend(plan)

    def unsuited_to(self, capture: Capture | Calibration) -> str | None:
        if (other := self.serving(capture)) is not self:
            return "; ".join(filter(None, [UNTRAINED_PSF, other.unsuited_to(capture)]))
        model, kind = self.model_for(capture), kind_of(capture)
        if model.kinds and still(kind) not in map(still, model.kinds):
            return (
                f"these weights were trained on {' and '.join(model.kinds)} captures, and may do "
                f"far worse on this {kind} one; use the shipped weights, or train for this camera"
            )
        return None if model.knows_motion else super().unsuited_to(capture)

    def save(self, path: PathLike) -> None:
        save_models(path, self.models)

    def exportable(self, camera: CodedCamera) -> nn.Module:
        from csc_hdr.methods.exporting import FixedOptics

        model = self.model_for(camera.description())
        return FixedOptics(model, camera.description().psf, torch.float32)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        before, self.knows_any_psf = self.models, True
        if any(f"{prefix}{name}.bank.weight" in state for name in _NAMES.values()):
            is_part = self.loads_a_part or f"{prefix}model.bank.weight" not in state
            for kind, name in _NAMES.items():
                held, place = before.get(kind), f"{prefix}{name}."
                if not (is_part and held is not None and _has_room(held, state, place)):
                    setattr(self, name, model_to_load(state, place, held, before["colour"]))
        if any(model is not before.get(kind) for kind, model in self.models.items()):
            warnings.warn(_REPLACED, InputWarning, stacklevel=2)
        elif dropped := [kind for kind in before if kind not in self.models]:
            message = (
                f"this state_dict has no networks for {', '.join(dropped)}, so those are dropped"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        super()._load_from_state_dict(state, prefix, *args)


@cache
def _solver_for_any_psf(device: torch.device) -> Solver:
    with torch.inference_mode(False):
        return LogSolver(load_filters()).to(device).requires_grad_(False)


def _has_room(model: TrainedModel, state: Mapping[str, Any], prefix: str) -> bool:
    """Return whether a model has each of the weights under `prefix`, of which there may be none."""
    own = {prefix + name: weight.shape for name, weight in model.state_dict().items()}
    return all(own.get(name) == w.shape for name, w in state.items() if name.startswith(prefix))
