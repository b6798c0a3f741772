"""Muon for matrices and Adam for the rest, as the one optimiser that Lightning's automation needs.

PyTorch's own Muon computes in bfloat16, which most CPUs only emulate.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

_NEWTON_SCHULZ, _NEWTON_SCHULZ_STEPS = (3.4445, -4.775, 2.0315), 5
_MOMENTUM = 0.93
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-8, "weight_decay": 0.0}
_ADAM |= {"amsgrad": False, "maximize": False}


class MuonAdam(torch.optim.Optimizer):
    """An optimiser that is Muon (Jordan et al. 2024), not Adam, for groups with `muon=True`."""

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr, "muon": False, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            for weight in weights if group["weight_decay"] else ():
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            (self._muon if group["muon"] else self._adam)(weights, group["lr"])
        return loss

    def _kept(self, weight: Tensor, name: str) -> Tensor:
        state = self.state[weight]
        return state[name] if name in state else state.setdefault(name, torch.zeros_like(weight))

    def _muon(self, weights: list[Any], rate: float) -> None:
        alike = defaultdict(list)  # small matrices are much quicker in a batch
        for weight in weights:
            alike[weight.shape].append(weight)
        for (rows, columns), members in alike.items():
            updates = []
            for weight in members:
                momentum = self._kept(weight, "momentum_buffer").lerp_(weight.grad, 1 - _MOMENTUM)
                updates.append(weight.grad.lerp(momentum, _MOMENTUM))
            stacked = torch.stack(updates).float()
            steps = _orthogonal(stacked.mT).mT if rows > columns else _orthogonal(stacked)
            for weight, step in zip(members, steps, strict=True):
                weight.sub_(step, alpha=rate * max(1, rows / columns) ** 0.5)

    def _adam(self, weights: list[Any], rate: float) -> None:
        means, squares = ([self._kept(w, n) for w in weights] for n in ("exp_avg", "exp_avg_sq"))
        taken = [int(self.state[weight].get("step", 0)) for weight in weights]
        counts = [torch.tensor(float(count), device="cpu") for count in taken]
        gradients = [weight.grad for weight in weights]
        adam(weights, gradients, means, squares, [], counts, foreach=True, lr=rate, **_ADAM)
        for weight, count in zip(weights, taken, strict=True):
            self.state[weight]["step"] = count + 1


def _orthogonal(wide: Tensor) -> Tensor:
    wide = wide / (torch.linalg.matrix_norm(wide, keepdim=True) + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = wide @ wide.mT
        wide = torch.baddbmm(wide, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), wide, beta=a)
    return wide
