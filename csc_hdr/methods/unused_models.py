"""`DistributedDataParallel` waits for a gradient of every parameter, though a capture uses only one
model. A gradient of zero satisfies it, but would let weight decay shrink the other models. So once
the processes have averaged their gradients, those of a model that none of them used are dropped."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.autograd import Variable


def with_gradients_for_all(radiance: Tensor, models: Sequence[nn.Module]) -> Tensor:
    """Return the same radiance, tied to every model's parameters by a gradient of zero."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    if len(models) < 2 or not (distributed and radiance.requires_grad):
        return radiance
    radiance = radiance + 0 * sum(w.sum() for model in models for w in model.parameters())
    queue = Variable._execution_engine.queue_callback
    # Queued by a queued call, it runs after the averaging, which the backward pass queues.
    radiance.register_hook(lambda _: queue(lambda: queue(lambda: _drop_zero_gradients(models))))
    return radiance


def _drop_zero_gradients(models: Sequence[nn.Module]) -> None:
    for model in models:
        gradients = [w.grad.flatten() for w in model.parameters() if w.grad is not None]
        if gradients and not torch.cat(gradients).any():
            model.zero_grad()
