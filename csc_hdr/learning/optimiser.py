"""Muon for matrices and Adam for the rest, as the one optimiser that Lightning's automation needs.

PyTorch's own Muon computes in bfloat16, which most CPUs only emulate.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_NEWTON_SCHULZ, _NEWTON_SCHULZ_STEPS = (3.4445, -4.775, 2.0315), 5
_MOMENTUM, _BETAS = 0.93, (0.9, 0.99)


class MuonAdam(torch.optim.Optimizer):
    """Groups with `muon=True` take orthogonalised steps (Jordan et al. 2024)."""

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr, "muon": False, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            direction = _muon if group["muon"] else _adam
            for weight in group["params"]:
                if weight.grad is not None:
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.sub_(direction(weight.grad, self.state[weight]), alpha=group["lr"])
        return loss


def _muon(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    momentum = state.setdefault("momentum_buffer", torch.zeros_like(gradient))
    update = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM).float()
    rows, columns = update.shape
    wide = update.T if rows > columns else update
    wide = wide / (wide.norm() + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=b, alpha=c), wide, beta=a)
    return (wide.T if rows > columns else wide).to(gradient.dtype) * max(1, rows / columns) ** 0.5


def _adam(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    mean, square = (
        state.setdefault(n, torch.zeros_like(gradient)) for n in ("exp_avg", "exp_avg_sq")
    )
    steps = state["step"] = int(state.get("step", 0)) + 1
    mean.lerp_(gradient, 1 - _BETAS[0])
    square.lerp_(gradient**2, 1 - _BETAS[1])
    return mean / (1 - _BETAS[0] ** steps) / ((square / (1 - _BETAS[1] ** steps)).sqrt() + 1e-8)
