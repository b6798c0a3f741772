"""A solver and one camera as a file that runs without this package."""

import copy
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from csc_hdr.camera.calibration import LEVELS
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import LARGEST_TILE, Mask
from csc_hdr.camera.measurements import Measurements, measure, peak_exposure, radiance_unit
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import plainly_on_cpu
from csc_hdr.io.files import PathLike, check_output, writing
from csc_hdr.methods.any_device import follow_the_input
from csc_hdr.methods.grain import with_grain
from csc_hdr.methods.solver import Solver
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.methods.unrolled.model import SIZE_MULTIPLE, UnrolledADMM

_AXES = {0: "batch", 2: "height", 3: "width"}
_EXAMPLE = {0: 2, 2: 4 * SIZE_MULTIPLE, 3: 6 * SIZE_MULTIPLE}
_OPSET = 18
_FOLD_ALL_WEIGHTS: dict[str, Any] = {"input_size_limit": 2**18, "output_size_limit": 2**18}


class _TabledMask(Mask):
    """A mask whose values are worked out beforehand, since ONNX cannot invert a Gaussian."""

    def __init__(self, mask: Mask) -> None:
        vars(self).update(vars(mask), table=mask.equally_likely_values().float())

    def equally_likely_values(self) -> Tensor:
        return vars(self)["table"]


class FixedOptics(nn.Module):
    """A copy of a trained model on the CPU, from measurements under one PSF to radiance."""

    system: Tensor

    def __init__(self, model: TrainedModel, psf: Tensor, precision: torch.dtype) -> None:
        super().__init__()
        self.model = copy.deepcopy(exportable(model)).to("cpu", torch.float32)
        self.precision = precision
        # Derived here, so that the graph holds a short filter and no complex numbers.
        self.register_buffer("system", self.model.system(psf.to("cpu", torch.float32)).detach())

    def forward(self, measurements: Measurements) -> Tensor:
        return self.model(measurements, self.precision, self.system).radiance.clamp_min(0)


class _CodesToRadiance(nn.Module):
    def __init__(self, solver: nn.Module, camera: CodedCamera, denoise: float) -> None:
        super().__init__()
        self.denoise = denoise
        self.solver, self.camera = solver, copy.deepcopy(camera).to("cpu", torch.float32)
        if isinstance(camera.mask, Mask):
            self.camera.mask = _TabledMask(camera.mask)

    def forward(self, codes: Tensor) -> Tensor:
        capture = self.camera.interpret(codes)
        samples = measure(capture)
        radiance = with_grain(self.solver(samples), samples, self.denoise)
        return radiance * radiance_unit(capture, peak_exposure(capture))


def export_model(
    path: PathLike, solver: Solver, camera: CodedCamera, channels: int | None, denoise: float
) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".onnx", ".pt2"):
        raise InputError(f"{path}: a model is exported as .onnx or .pt2")
    if suffix == ".onnx" and not find_spec("onnxscript"):
        raise InputError('writing ONNX needs the extra of that name: pip install ".[onnx]"')
    check_output(path)
    with plainly_on_cpu(), writing(path) as temporary:
        module = (
            _CodesToRadiance(solver.exportable(camera), camera, denoise)
            .requires_grad_(False)
            .eval()
        )
        program, free = _trace(module, channels)
        if suffix == ".onnx":
            sizes = {axis: _AXES[axis] for axis in free}
            temporary.write_bytes(as_onnx(program, input_names=["codes"], dynamic_shapes=(sizes,)))
        else:
            follow_the_input(program)
            with temporary.open("wb") as file:
                torch.export.save(program, file)


def exportable(model: TrainedModel) -> UnrolledADMM:
    if not isinstance(model, UnrolledADMM):
        raise InputError(
            "weights of releases 0.1 and 0.2 solve on a grid of the image's own size, so they "
            "cannot be traced or exported; use the shipped weights, or train again"
        )
    return model


def _trace(module: _CodesToRadiance, channels: int | None) -> tuple[ExportedProgram, list[int]]:
    """Export the module, and return the program with the axes that are free."""
    camera = module.camera
    if channels not in (None, 1, 3) or (channels == 3 and camera.cfa):
        raise InputError(f"a mosaic has 1 channel and other captures 1 or 3, not {channels}")
    planes = [getattr(camera, name) for name in ("mask", *LEVELS)]
    whole = [(1,) * (4 - p.ndim) + p.shape for p in planes if isinstance(p, Tensor)]
    shapes = [(*s[:2], 1, 1) if max(s[2:]) <= LARGEST_TILE else s for s in whole]  # tiles repeat
    fixed = {axis: shape[axis] for shape in shapes for axis in _AXES if shape[axis] > 1}
    batch, height, width = (_EXAMPLE | fixed).values()
    example = torch.zeros(batch, channels or (1 if camera.cfa else 3), height, width)
    camera.interpret(example)  # so that what does not fit is said plainly, and not in a trace
    free = [axis for axis in _AXES if axis not in fixed]
    sizes = dict.fromkeys(free, Dim.DYNAMIC)
    program = torch.export.export(module, (example,), dynamic_shapes=(sizes,), strict=False)
    program.example_inputs = None
    return program, free


def as_onnx(program: ExportedProgram, opset: int = _OPSET, **options: Any) -> bytes:
    from onnxscript import optimizer

    exported = torch.onnx.export(
        program,
        output_names=["radiance"],
        opset_version=opset,
        optimize=False,
        verbose=False,
        **options,
    )
    assert exported is not None
    # Not the whole optimiser: it takes a guard such as `+ 1e-9` for `+ 0`, which leaves NaNs.
    optimizer.fold_constants(exported.model, onnx_shape_inference=True, **_FOLD_ALL_WEIGHTS)
    optimizer.remove_unused_nodes(exported.model)
    for node in exported.model.graph:
        node.metadata_props.clear()  # stack traces, which are half of the file
    return exported.model_proto.SerializeToString()
