"""An exported model in ONNX Runtime and OpenVINO, beside eager PyTorch. Their telemetry is off."""

import os
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.errors import InputError
from csc_hdr.core.precision import fastest_precision
from csc_hdr.methods.openvino_runtime import compile_graph, read_graph
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.reconstructors.csc import CSCHDRReconstructor
from studies.timing import time_calls


def beside_eager(scene: Tensor, presets: list[str], repeats: int) -> dict[str, float]:
    """Time each runtime beside eager PyTorch, on a dual-ISO mosaic of the scene."""
    if not find_spec("onnxruntime"):
        raise InputError('this part of the benchmark needs pip install ".[openvino]"')
    sensor = {"psf": None, "bayer": "RGGB", "response": "linear", "bits": 14}
    camera = CodedCamera(Mask("interleaved", block=2), metering="highlights", **sensor)  # type: ignore[arg-type]
    camera.sensor_range = tuple(camera(scene).sensor_range[0].tolist())
    codes, figures = camera(scene).image, {}
    for preset in presets:
        options: dict[str, Any] = {"preset": preset, "camera": camera, "check": False}
        model = CSCHDRReconstructor.pretrained(**options)
        with tempfile.TemporaryDirectory() as folder:
            model.export(path := Path(folder, "model.onnx"))
            runners = {"ONNX Runtime": _onnx_runtime(path)}
            onnx = path.read_bytes()
        if find_spec("openvino"):
            graph = read_graph(onnx)
            graph.reshape(list(codes.shape))  # with free sizes it is half as fast
            runners["OpenVINO, float32"] = compile_graph(graph, "f32")
            if fastest_precision(codes.device) == torch.bfloat16:
                runners["OpenVINO, bfloat16"] = compile_graph(graph, "bf16")
            runners["--runtime openvino"] = make_reconstructor(
                "unrolled", runtime="openvino", **options
            )
        works = [partial(model, codes), *(partial(run, codes) for run in runners.values())]
        eager, *others = time_calls(works, repeats, codes.device)
        best, *scores = (pu21_psnr(work(), scene) for work in works)
        figures[f"{preset}, eager (s)"] = eager
        for name, seconds, score in zip(runners, others, scores, strict=True):
            figures[f"{preset}, {name}, times faster"] = eager / seconds
            figures[f"{preset}, {name}, below eager (dB)"] = best - score
    return figures


def _onnx_runtime(path: Path) -> Callable[[Tensor], Tensor]:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Its idle threads would slow whatever is timed next.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(path, options)
    return lambda codes: torch.from_numpy(session.run(None, {"codes": codes.numpy()})[0])
