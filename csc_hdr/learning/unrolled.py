"""Training the unrolled stages end to end."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.io.weights import save_model
from csc_hdr.layers.planes import PLANES
from csc_hdr.learning.run import Run, Training
from csc_hdr.learning.simulated_crops import Batch, SimulatedCrops
from csc_hdr.methods.csc import CSCHDRReconstructor
from csc_hdr.methods.unrolled.model import UnrolledADMM, fastest_precision
from csc_hdr.metrics import pu21

_WARM_UP_STEPS = 60
_DECAY_SHARE = 0.7
_BORDER = 2


def perceptual_loss(estimate: Tensor, truth: Tensor, unit: Tensor) -> Tensor:
    """The mean over crops of log(1 + squared PU21 error), for images in cd/m².

    With the logarithm, a crop that is all clipped cannot drown those where precision is possible.
    """
    # The metric clamps both ends. Here errors beyond them still count a little.
    past_white = (truth > pu21.BRIGHTEST) & (estimate > pu21.BRIGHTEST)
    estimate = torch.where(
        past_white, pu21.BRIGHTEST * (estimate.clamp_min(1) / truth.clamp_min(1)) ** 0.1, estimate
    )
    visible = estimate.clamp_min(pu21.DARKEST)
    error = pu21.curve(visible) - pu21.encode(truth) + 1e3 * (estimate - visible) / unit
    return (
        2 * error[..., _BORDER:-_BORDER, _BORDER:-_BORDER].square().mean((1, 2, 3)).log1p().mean()
    )


def make_optimisers(model: UnrolledADMM, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for matrices and Adam for the rest. Each group remembers its rate as `peak_lr`."""
    banks = [model.bank.weight, model.output_bank.weight]
    others = [p for p in model.parameters() if not any(p is bank for bank in banks)]
    matrices = [p for p in others if p.ndim == 2 and len(p) > PLANES]
    rest = [p for p in others if not (p.ndim == 2 and len(p) > PLANES)]
    groups = [
        {"params": matrices, "peak_lr": rate},
        {"params": banks, "peak_lr": rate / 2, "weight_decay": 0.0},
    ]
    return [
        torch.optim.Muon(groups, lr=rate, weight_decay=0.02, momentum=0.93),
        torch.optim.Adam([{"params": rest, "peak_lr": rate / 2}], betas=(0.9, 0.99)),
    ]


class UnrolledTraining(Training):
    def __init__(
        self,
        run: Run,
        crops: SimulatedCrops,
        model: UnrolledADMM,
        learning_rate: float,
        validation: Sequence[Tensor],
        validation_cameras: dict[str, CodedCamera],
    ) -> None:
        super().__init__(run, crops)
        self.model, self.learning_rate = model, learning_rate
        self.validation, self.validation_cameras = validation, validation_cameras

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return make_optimisers(self.model, self.learning_rate)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return Batch(batch.measurements.to(device), batch.truth.to(device), batch.unit.to(device))

    def learn(self, batch: Batch) -> dict[str, Tensor]:
        estimate = self.model(batch.measurements, fastest_precision(self.device)).radiance
        loss = perceptual_loss(estimate * batch.unit, batch.truth, batch.unit)
        self.manual_backward(loss)
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), 5.0, foreach=True)
        remaining = 1 - self.steps_done / self.run.steps
        schedule = min((self.steps_done + 1) / _WARM_UP_STEPS, 1, remaining / _DECAY_SHARE + 0.005)
        for optimiser in self.trainer.optimizers:
            for group in optimiser.param_groups:
                group["lr"] = group["peak_lr"] * schedule
            if norm.isfinite():
                optimiser.step()
            optimiser.zero_grad()
        self.model.project()
        return {"loss": loss.detach(), "gradient_norm": norm}

    def validate(self) -> None:
        for tag, camera in self.validation_cameras.items():
            self.score_on(self.validation, camera, CSCHDRReconstructor.pretrained(self.model), tag)

    def export(self, path: Path) -> None:
        save_model(path, self.model)
