"""A device beside the CPU: whether it gives the same results, and how quickly."""

import copy
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

import csc_hdr
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.learning.scenes import Scene
from csc_hdr.learning.simulated_crops import Batch, SimulatedCrops
from csc_hdr.learning.unrolled import UnrolledLearner
from csc_hdr.methods.csc import CSCHDRReconstructor
from csc_hdr.methods.names import PRESETS
from csc_hdr.methods.trained_model import fastest_precision
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.studies.timing import time_calls

_CPU = torch.device("cpu")
_REPEATS = 3
Work = Callable[[], Tensor]


@dataclass(frozen=True)
class _Check:
    name: str
    work_on: Callable[[torch.device], Work]
    difference: Callable[[Tensor, Tensor], float]
    unit: str
    limit: float


def describe(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return (
        f"csc-hdr {csc_hdr.__version__}, torch {torch.__version__}, Python "
        f"{platform.python_version()}, {platform.system()}; {device} ({name}) in "
        f"{fastest_precision(device)}; the CPU in {fastest_precision(_CPU)} on "
        f"{torch.get_num_threads()} threads"
    )


def compare(device: torch.device, side: int) -> list[dict[str, Any]]:
    """A row for each check. Its `result` is `ok`, `DIFFERS`, or the error that it raised."""
    rows = []
    for check in _checks(demo_scene(side, side)):
        row: dict[str, Any] = {"check": check.name}
        row |= dict.fromkeys(("result", "difference", "limit", "CPU (s)", "device (s)"), "")
        try:
            reference, own = check.work_on(_CPU), check.work_on(device)
            difference = check.difference(own().cpu(), reference())
            row["result"] = "ok" if difference <= check.limit else "DIFFERS"
            row["difference"], row["limit"] = f"{difference:.2g} {check.unit}", f"{check.limit:g}"
            row["CPU (s)"], row["device (s)"] = time_calls([reference, own], _REPEATS, device)
        except Exception as error:  # the report is for exactly this, and the other checks go on
            row["result"] = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        rows.append(row)
    return rows


def _checks(scene: Tensor) -> Iterator[_Check]:
    def score_gap(first: Tensor, second: Tensor) -> float:
        return abs(pu21_psnr(first, scene) - pu21_psnr(second, scene))

    def solving(model: CSCHDRReconstructor, camera: CodedCamera, device: torch.device) -> Work:
        return partial(copy.deepcopy(model).to(device), camera(scene).to(device))

    def photographing(device: torch.device) -> Work:
        camera, light = CodedCamera().to(device), scene.to(device)
        return lambda: camera(light).image * 255

    yield _Check("camera", photographing, lambda a, b: float((a - b).abs().mean()), "codes", 0.1)
    classical = CSCHDRReconstructor(iterations=5)
    yield _Check("classical", partial(solving, classical, CodedCamera()), score_gap, "dB", 0.1)
    dual_iso = CodedCamera(Mask("interleaved", block=2), psf=None, bayer="RGGB")
    for preset in PRESETS:
        trained = CSCHDRReconstructor.pretrained(preset=preset)
        for name, camera in (("RGB", CodedCamera()), ("dual ISO", dual_iso)):
            work = partial(solving, trained, camera)
            yield _Check(f"trained, {preset}, {name}", work, score_gap, "dB", 0.2)
    crops = SimulatedCrops([Scene(scene[0])], batch_size=4, size=32, shares={"colour": 1})
    yield _Check("training step", partial(_training, crops[0]), _angle, "rad", 0.3)


def _training(batch: Batch, device: torch.device) -> Work:
    """Gives the gradient. From random weights, where it is not mostly rounding."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        learner = UnrolledLearner("fast").to(device)
    batch = Batch(batch.measurements.to(device), *(part.to(device) for part in batch[1:]))
    optimiser = learner.configure_optimizers()

    def step() -> Tensor:
        optimiser.zero_grad()
        learner.loss_on(batch).backward()
        optimiser.step()
        return torch.cat([p.grad.flatten() for p in learner.parameters() if p.grad is not None])

    return step


def _angle(first: Tensor, second: Tensor) -> float:
    return float(torch.cosine_similarity(first.double(), second.double(), 0).clamp(-1, 1).acos())
