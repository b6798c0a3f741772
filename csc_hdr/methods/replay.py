"""CUDA graphs. A solve is some thousand short kernels, which take longer to launch than to run."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

_EAGER_CALLS = 3  # with one layout, before it is worth capturing; they also make cuFFT's plans
_MOST_GRAPHS, _MOST_LAYOUTS = 2, 64  # each graph keeps its working memory


class _Graph:
    def __init__(self, work: Callable[..., Tensor], inputs: Sequence[Tensor]) -> None:
        self.inputs = [part.clone(memory_format=torch.contiguous_format) for part in inputs]
        self.graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(self.graph, capture_error_mode="thread_local"):
            self.output = work(*self.inputs)

    def __call__(self, *inputs: Tensor) -> Tensor:
        for own, part in zip(self.inputs, inputs, strict=True):
            own.copy_(part)
        self.graph.replay()
        return self.output.clone()


class Replays:
    """Runs work eagerly, until the same layout has come often enough; then replays its graph."""

    def __init__(self) -> None:
        self._calls: dict[Hashable, int] = {}
        self._graphs: dict[Hashable, _Graph] = {}
        self._has_failed = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Replays, ()  # a graph belongs to one module's memory

    def __call__(
        self, work: Callable[..., Tensor], inputs: Sequence[Tensor], settings: Hashable
    ) -> Tensor:
        """Run `work(*inputs)`. `settings` stands for all that it depends on beside its inputs."""
        if self._has_failed:
            return work(*inputs)
        layout = tuple((part.shape, part.dtype) for part in inputs)
        key = (settings, inputs[0].device, torch.is_inference_mode_enabled(), layout)
        if key in self._graphs:
            return self._graphs[key](*inputs)
        result = work(*inputs)
        self._calls = _latest(self._calls | {key: self._calls.get(key, 0) + 1}, _MOST_LAYOUTS)
        if self._calls[key] == _EAGER_CALLS and (graph := self._captured(work, inputs, result)):
            self._graphs = _latest(self._graphs | {key: graph}, _MOST_GRAPHS)
        return result

    def _captured(
        self, work: Callable[..., Tensor], inputs: Sequence[Tensor], expected: Tensor
    ) -> _Graph | None:
        """Capture a graph, and return it only if it gives what the eager call gave."""
        try:
            with torch.cuda.device(expected.device):
                graph = _Graph(work, inputs)
            if (graph(*inputs) - expected).abs().sum() <= 0.01 * expected.abs().sum():
                return graph
            cause = "its result differs"
        except RuntimeError as error:
            cause = str(error).splitlines()[0]
        self._has_failed = True
        message = f"a CUDA graph cannot be used, which costs only speed: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None


def _latest(items: dict[Hashable, Any], count: int) -> dict[Hashable, Any]:
    return dict([*items.items()][-count:])
