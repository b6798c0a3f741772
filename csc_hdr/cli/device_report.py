"""A device beside the CPU: whether it gives the same results, and how quickly."""

import copy
import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram
from torch.nn.utils import parameters_to_vector

import csc_hdr
from csc_hdr import CodedCamera, CSCHDRReconstructor, FilterBank, Mask, check_result, self_calibrate
from csc_hdr.camera.moving_clips import film
from csc_hdr.core.distributed import Hardware
from csc_hdr.core.precision import fastest_precision
from csc_hdr.core.tensors import centre_crop
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.learning import BankLearner, FilterData, FilterLearner, UnrolledData, UnrolledLearner
from csc_hdr.learning.learner import Learner
from csc_hdr.methods.names import PRESETS
from csc_hdr.metrics import PU21Loss
from csc_hdr.metrics.scores import pu21_psnr

_CPU = torch.device("cpu")
_NOISY: dict[str, Any] = {"response": "linear", "black_level": 0.06, "read_noise": 0.002}
_QUIET: dict[str, Any] = _NOISY | {"read_noise": 5e-5, "bits": 16, "dynamic_range": 1e5}
_EXPORTED = CodedCamera(Mask("interleaved", block=2), psf=None, bayer="RGGB", sensor_range=(0, 9))
_LEARNERS: dict[str, Callable[[], Learner]] = {
    "Eq. 4": lambda: FilterLearner(8, 5),
    "a bank": lambda: BankLearner(8),
    "the trained stages": lambda: UnrolledLearner("fast"),
}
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
    """Run each check, for a row whose `result` is `ok`, `DIFFERS`, or the error that it raised."""
    rows = []
    for check in _checks(demo_scene(side, side)):
        row: dict[str, Any] = {"check": check.name}
        row |= dict.fromkeys(("result", "difference", "limit", "CPU (s)", "device (s)"), "")
        try:
            expected, row["CPU (s)"] = _last_of(check.work_on(_CPU), 1)
            # A device's first call plans its FFTs and uploads constants.
            found, row["device (s)"] = _last_of(check.work_on(device), 1 if device == _CPU else 2)
            difference = check.difference(found, expected)
            row["result"] = "ok" if difference <= check.limit else "DIFFERS"
            row["difference"], row["limit"] = f"{difference:.2g} {check.unit}", f"{check.limit:g}"
        except Exception as error:  # the report is for exactly this, and the other checks go on
            row["result"] = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        rows.append(row)
    return rows


def _last_of(work: Work, count: int) -> tuple[Tensor, float]:
    """Return the result and the seconds of the last of so many calls."""
    for _ in range(count):
        started = time.perf_counter()
        result = work().detach().cpu()
    return result, time.perf_counter() - started


def _checks(scene: Tensor) -> Iterator[_Check]:
    def score_gap(first: Tensor, second: Tensor) -> float:
        return abs(pu21_psnr(first, scene) - pu21_psnr(second, scene))

    def solving(model: CSCHDRReconstructor, camera: CodedCamera, device: torch.device) -> Work:
        capture = camera(scene, generator=torch.Generator().manual_seed(0))
        return partial(copy.deepcopy(model).to(device), capture.to(device))

    def photographing(device: torch.device) -> Work:
        camera, light = CodedCamera().to(device), scene.to(device)
        return lambda: camera(light).image * 255

    yield _Check("camera", photographing, lambda a, b: float((a - b).abs().mean()), "codes", 0.1)
    classical = CSCHDRReconstructor(FilterBank.random(16, 7), method="admm", iterations=5)
    for name, model in (("classical", classical), ("log-admm", CSCHDRReconstructor())):
        yield _Check(name, partial(solving, model, CodedCamera()), score_gap, "dB", 0.1)
    dual_iso = CodedCamera(Mask("interleaved", block=2), psf=None, bayer="RGGB")
    for preset in PRESETS:
        trained = CSCHDRReconstructor.pretrained(preset=preset)
        for name, camera in (("RGB", CodedCamera()), ("dual ISO", dual_iso)):
            work = partial(solving, trained, camera)
            yield _Check(f"trained, {preset}, {name}", work, score_gap, "dB", 0.2)
    fast = CSCHDRReconstructor.pretrained(preset="fast")
    for array in ("x-trans", "RGBW"):
        camera = CodedCamera(Mask("interleaved", block=2), psf=None, bayer=array)
        yield _Check(f"trained, {array}", partial(solving, fast, camera), score_gap, "dB", 0.2)
    grainy = CSCHDRReconstructor.pretrained(preset="fast", denoise=0.3)
    deep = CodedCamera(Mask("interleaved", block=2), psf=None, bayer="RGGB", **_QUIET)
    yield _Check("deep shadows, with grain", partial(solving, grainy, deep), score_gap, "dB", 0.2)
    yield _Check("neighbouring frames", partial(_streaming, scene), score_gap, "dB", 0.2)
    small = centre_crop(scene, 96, 128)
    for name in ("log-admm", "trained"):
        yield _Check(f"gradients, {name}", partial(_gradients, name, small), _angle, "rad", 0.1)
    yield _Check("self-calibration", partial(_calibrating, small), _largest_gap, "", 0.01)
    yield _Check("the result's check", partial(_checking, small), _largest_gap, "", 0.005)
    yield _Check("export", partial(_exported, small), _angle, "rad", 0.02)
    for name in _LEARNERS:
        yield _Check(f"training, {name}", partial(_training, name, small), _angle, "rad", 0.8)


def _streaming(scene: Tensor, device: torch.device) -> Work:
    """Solve a frame of a pan with the frame on each side."""
    frames = torch.cat([scene.roll((shift, 3 * shift), (2, 3)) for shift in (-1, 0, 1)])
    clip = film(frames, float(scene.mean()) * 10, Mask("interleaved", block=2)).to(device)
    model = CSCHDRReconstructor.pretrained(preset="fast", check=False).to(device)
    return lambda: model(clip[1].with_readings(clip[0], clip[2]))


def _gradients(name: str, scene: Tensor, device: torch.device) -> Work:
    """Differentiate by the scene through a noisy camera, whose shadows exercise every step."""
    trained = partial(CSCHDRReconstructor.pretrained, preset="fast", precision=torch.float32)
    model = (trained if name == "trained" else CSCHDRReconstructor)(check=False).to(device)
    camera = CodedCamera(**_NOISY, bits=None, sensor_range=(0, float(scene.mean()))).to(device)

    def work() -> Tensor:
        light = scene.to(device).clone().requires_grad_()
        capture = camera(light, generator=torch.Generator().manual_seed(0))
        return torch.autograd.grad(PU21Loss()(model(capture), light.detach()), light)[0] * light

    return work


def _calibrating(scene: Tensor, device: torch.device) -> Work:
    capture = CodedCamera(Mask("fixed"), **_NOISY)(scene, generator=torch.Generator())
    wrong = capture.with_(mask=capture.mask**1.03).to(device)
    return lambda: self_calibrate(wrong, keep=["coded_by"]).mask


def _checking(scene: Tensor, device: torch.device) -> Work:
    capture, wrong = CodedCamera()(scene).to(device), (0.8 * scene).to(device)
    return lambda: torch.tensor(check_result(capture, wrong).misfit)


@cache
def _export() -> ExportedProgram:
    with TemporaryDirectory() as folder:
        model = CSCHDRReconstructor.pretrained(preset="fast", camera=_EXPORTED)
        model.export(path := Path(folder, "model.pt2"))
        return torch.export.load(path)


def _exported(scene: Tensor, device: torch.device) -> Work:
    """Run the export. It shares the program's weights, so the CPU's must run before they move."""
    return partial(_export().module().to(device), _EXPORTED(scene).image.to(device))


def _training(name: str, scene: Tensor, device: torch.device) -> Work:
    """Measure how far three steps under Lightning move the weights, from a random start."""

    def work() -> Tensor:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            learner = _LEARNERS[name]()
        data = (FilterData if name == "Eq. 4" else UnrolledData)(scene, scene, crop_size=32)
        before = parameters_to_vector(learner.parameters()).detach().clone()
        trainer = Hardware(device.type).trainer(
            max_steps=3, limit_val_batches=0, num_sanity_val_steps=0, enable_progress_bar=False
        )
        trainer.fit(learner, data)
        return parameters_to_vector(learner.parameters()).detach().cpu() - before

    return work


def _largest_gap(first: Tensor, second: Tensor) -> float:
    return float((first - second).abs().max())


def _angle(first: Tensor, second: Tensor) -> float:
    first, second = (part.double().flatten() for part in (first, second))
    return float((first @ second / (first.norm() * second.norm())).clamp(-1, 1).acos())
