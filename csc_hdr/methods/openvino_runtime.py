"""The trained solver with its stages run by OpenVINO, for the runtime of that name."""

import hashlib
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import SAMPLE_PLANES, Measurements
from csc_hdr.core.cache import read_cached, write_cached
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.methods.exporting import FixedOptics, as_onnx, exportable
from csc_hdr.methods.progress import Progress
from csc_hdr.methods.solver import Plan
from csc_hdr.methods.trained import TrainedSolver
from csc_hdr.methods.unrolled.model import UnrolledADMM, margins

_INPUTS = (*SAMPLE_PLANES, "floor")
_OPSET = 22  # the first whose convolutions take bfloat16
_MOST_COMPILED = 4  # an image's last row and column of tiles may be smaller


class OpenVINOSolver(TrainedSolver):
    """The trained solver with its networks in OpenVINO, on a CPU and without gradients. Measuring
    and tiling stay in PyTorch, so any camera will do."""

    def __init__(self, solver: TrainedSolver) -> None:
        super().__init__(solver.models, solver.precision)
        if not (find_spec("openvino") and find_spec("onnxscript")):
            raise InputError('OpenVINO needs the extra of that name: pip install ".[openvino]"')
        for model in solver.models.values():
            exportable(model)
        self.knows_any_psf = solver.knows_any_psf
        self._compiled: dict[str, Callable[..., Tensor]] = {}

    def plan(self, capture: Capture, budget: float) -> Plan:
        model = exportable(self.model_for(capture))
        precision = self.precision_for(capture.image)

        def solve(tile: Measurements, _: Progress) -> Tensor:
            (height, width), (top, bottom, left, right) = tile.value.shape[2:], margins(tile)
            # As the model would, so that tiles of nearly one size share a graph.
            tile = tile.padded(top, bottom, left, right)
            radiance = self._compiled_for(model, tile, precision)(*_planes(tile))
            return radiance[..., top : top + height, left : left + width]

        return super().plan(capture, budget)._replace(solve=solve, pairs_tiles=False)

    def _compiled_for(
        self, model: UnrolledADMM, tile: Measurements, precision: torch.dtype
    ) -> Callable[..., Tensor]:
        layout = repr(
            (
                tile.value.shape,
                tile.cfa and tile.cfa.argument,
                tile.coded_by,
                tile.psf.tolist(),
                precision,
            )
        )
        if layout not in self._compiled:
            name = f"graphs/{_digest(model, layout)}.graph"
            graph = _kept(name, lambda: _trace(model, tile, precision))
            recent = [*self._compiled.items(), (layout, compile_graph(graph))]
            self._compiled = dict(recent[-_MOST_COMPILED:])
        return self._compiled[layout]


class _PlanesToRadiance(nn.Module):
    def __init__(self, model: UnrolledADMM, like: Measurements, precision: torch.dtype) -> None:
        super().__init__()
        self.solver, self.like = FixedOptics(model, like.psf, precision), like

    def forward(self, *planes: Tensor) -> Tensor:
        return self.solver(replace(self.like, **dict(zip(_INPUTS, planes, strict=True))))  # type: ignore[arg-type]


def _planes(tile: Measurements) -> tuple[Tensor, ...]:
    return tuple(getattr(tile, name).contiguous() for name in _INPUTS)


def _trace(model: UnrolledADMM, like: Measurements, precision: torch.dtype) -> bytes:
    """Trace a model to ONNX for one size, since free sizes take several times as long."""
    module = _PlanesToRadiance(model, like, precision).requires_grad_(False).eval()
    return as_onnx(torch.export.export(module, _planes(like), strict=False), _OPSET)


def read_graph(onnx: bytes) -> Any:
    return _openvino().Core().read_model(onnx)


def compile_graph(graph: Any, precision: str = "dynamic") -> Callable[..., Tensor]:
    """Compile a graph. By default each operation keeps its precision, as bfloat16 would band."""
    settings = {
        "INFERENCE_PRECISION_HINT": precision,
        "INFERENCE_NUM_THREADS": torch.get_num_threads(),
    }
    compiled = _openvino().Core().compile_model(graph, "CPU", settings)
    return lambda *inputs: torch.from_numpy(compiled([x.numpy() for x in inputs], True)[0])


def _openvino() -> Any:
    """Import OpenVINO without its telemetry."""
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    import openvino

    return openvino


def _kept(name: str, trace: Callable[[], bytes]) -> Any:
    """Read a graph from the cache, or trace it and store it there."""
    with suppress(RuntimeError):
        if onnx := read_cached(name):
            return read_graph(onnx)
    onnx = trace()
    try:
        write_cached(name, onnx)
    except OSError as error:
        warnings.warn(f"{error}; each run will trace the model anew", InputWarning, stacklevel=2)
    return read_graph(onnx)


def _digest(model: UnrolledADMM, layout: str) -> str:
    """Hash all that a traced graph depends on, this package's code included."""
    digest = hashlib.sha256(layout.encode())
    for weight in model.parameters():
        digest.update(weight.detach().numpy().tobytes())
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:24]
