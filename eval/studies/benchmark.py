"""Speed and memory, as ratios: to SPORCO, to an earlier release and to the machine's own peak."""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from csc_hdr.calibration.result_check import blocks_to_check, check_blocks
from csc_hdr.calibration.self_calibration import self_calibrate
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.measurements import measure
from csc_hdr.core.errors import InputError
from csc_hdr.core.precision import fastest_precision
from csc_hdr.io import load_filters, write_capture
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.learning.images import NormalisedCrops, bundled_photographs
from csc_hdr.methods.classical.coding import coding_objective, sparse_code
from csc_hdr.methods.classical.solver import SETTINGS, ClassicalSolver
from csc_hdr.methods.names import DEFAULT_NEIGHBOURS, PRESETS
from csc_hdr.metrics.scores import pu21_psnr
from csc_hdr.raw import read_raw
from csc_hdr.reconstructors.csc import CSCHDRReconstructor
from studies.dual_iso_sensor import as_seen, shoot, write_clip, write_dng
from studies.filter_learning import learn_briefly
from studies.releases import Race
from studies.runtimes import beside_eager
from studies.timing import (
    eagerly,
    mirrored_to,
    multiply_adds,
    peak_rate,
    plain_twin,
    time_calls,
    time_python,
)


class Benchmark:
    def __init__(self, scene: Tensor, device: str, quick: bool) -> None:
        self._scene = partial(mirrored_to, scene)
        self.device, self.quick = torch.device(device), quick

    def _seconds(self, work: Callable[[], object], repeats: int) -> float:
        return time_calls([work], 1 if self.quick else repeats, self.device)[0]

    def _reconstruct(
        self, capture: Capture, *flags: object, bare: bool = False
    ) -> tuple[float, float]:
        """Measure the command's seconds and gigabytes. A `bare` file brings no calibration."""
        with tempfile.TemporaryDirectory() as folder:
            coded = Path(folder, "coded.png")
            if bare:
                codes = (capture.image[0] * 255).round().byte().permute(1, 2, 0)
                Image.fromarray(codes.numpy()).save(coded, compress_level=1)
            else:
                write_capture(coded, capture, mask=Mask())
            paths = (coded, "-o", Path(folder, "out.exr"))
            return time_python(
                "-m", "csc_hdr", "reconstruct", *paths, "--device", self.device, *flags
            )

    @torch.no_grad()
    def bank(self) -> dict[str, float]:
        """Time `log-admm` beside `admm`."""
        side = 32 if self.quick else 512
        capture = CodedCamera()(self._scene(side, side)).to(self.device)
        models = [CSCHDRReconstructor(method=name, check=False) for name in ("log-admm", "admm")]
        works = [partial(model.to(self.device), capture) for model in models]
        ours, admm, eager = time_calls(
            [*works, eagerly()(works[0])], 1 if self.quick else 3, self.device
        )
        arithmetic = multiply_adds(partial(plain_twin(models[0]), capture))
        peak = peak_rate(self.device, torch.float32, 64 if self.quick else 2048)
        return {
            "log-admm, 512×512 RGB (s)": ours,
            "log-admm, times faster for the kernels": eager / ours,
            "admm, the same (s)": admm,
            "log-admm, times faster than admm": admm / ours,
            "log-admm, multiply-adds a pixel": arithmetic / side**2,
            "log-admm, over its arithmetic at the peak": ours * peak / arithmetic,
        }

    def check(self) -> dict[str, float]:
        """Time the result's check alone, since two whole commands differ by more than it takes."""
        scene = as_seen(self._scene(*((128, 192) if self.quick else (3456, 5184))))
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder, "shot.dng"), Path(folder, "out.dng")
            write_dng(source, shoot(scene))
            flags = ("-o", output, "--preset", "fast", "--device", self.device)
            command = time_python("-m", "csc_hdr", "reconstruct", source, *flags)[0]
            capture = read_raw(source).capture
        check = self._seconds(lambda: check_blocks(blocks_to_check(capture), scene), 5)
        return {
            "18 MP dual ISO, DNG to DNG, fast, whole command (s)": command,
            "the result's check (s)": check,
            "the result's check adds (%)": 100 * check / (command - check),
        }

    @torch.no_grad()
    def presets(self) -> dict[str, float]:
        side = 48 if self.quick else 800
        capture = CodedCamera()(self._scene(side, side)).to(self.device)
        models = [CSCHDRReconstructor.pretrained(preset=preset) for preset in PRESETS]
        works = [partial(model.to(self.device), capture) for model in models]
        times = time_calls(works, 1 if self.quick else 11, self.device)
        frame = CodedCamera(bayer="RGGB", psf=None)(self._scene(2 * side, 3 * side)).to(self.device)
        peak = peak_rate(self.device, fastest_precision(self.device), 64 if self.quick else 2048)
        figures = {"peak (G multiply-adds/s)": peak / 1e9}
        for name, model, seconds in zip(PRESETS, models, times, strict=True):
            unpaired = plain_twin(model)
            arithmetic = multiply_adds(partial(unpaired, capture))
            both = [partial(plain_twin(model, paired=True), frame), partial(unpaired, frame)]
            in_pairs, singly = time_calls(both, 1 if self.quick else 3, self.device)
            figures |= {
                f"{name} (s)": seconds,
                f"{name}, multiply-adds a pixel": arithmetic / side**2,
                f"{name}, over its arithmetic at the peak": seconds * peak / arithmetic,
                f"{name}, 4 MP mosaic, times faster for pairing tiles": singly / in_pairs,
            }
        return figures

    @torch.no_grad()
    def solvers(self) -> dict[str, float]:
        _require_sporco()
        from sporco.admm.cbpdn import ConvBPDNMaskDcpl

        side = 48 if self.quick else 800
        scene = self._scene(side, side)
        capture, bank = CodedCamera()(scene), load_filters(preset="paper")
        green = measure(capture).channel(1)
        options = ConvBPDNMaskDcpl.Options({"MaxMainIter": 1, "DataType": "float32"})
        samples = (green.value * green.unclipped)[0, 0].numpy()
        weights = (green.exposure * green.unclipped)[0, 0].numpy()
        peer = ConvBPDNMaskDcpl(
            bank.weight.permute(1, 2, 0).numpy(), samples, 1.5e-5, weights, options, dimK=0
        )
        sporco = self._seconds(peer.solve, 5)
        del peer

        capture = capture.to(self.device)
        solver = ClassicalSolver(bank, SETTINGS["paper"]).to(self.device)
        problem, step = solver.pose(measure(capture).channel(1)), solver.iterations[0]
        state = step(problem)
        iteration = self._seconds(lambda: step(problem, state), 11)
        # The same chunk each time, so that it stays in the cache.
        maps = state.maps[:, :, : len(problem.filters[0])].contiguous()

        def transform() -> None:
            for _ in problem.filters:
                torch.fft.irfft2(torch.fft.rfft2(maps))

        transforms = self._seconds(transform, 11)
        fast, exact = (
            CSCHDRReconstructor.pretrained(precision=dtype).to(self.device)
            for dtype in (None, torch.float32)
        )
        trained = self._seconds(lambda: fast(capture), 11)
        return {
            "SPORCO, one iteration of one channel (s)": sporco,
            "classical, the same (s)": iteration,
            "classical, times faster than SPORCO": sporco / iteration,
            "classical, over its bare FFTs": iteration / transforms,
            "classical, RGB, whole command (GB)": self._reconstruct(
                capture.cpu(), "--method", "paper", "--iterations", 3
            )[1],
            "trained, RGB, warm (s)": trained,
            "trained, times faster than 100 RGB iterations of SPORCO": 300 * sporco / trained,
            "trained, in float32 (s)": self._seconds(lambda: exact(capture), 3),
            "trained, PU21-PSNR below float32 (dB)": pu21_psnr(exact(capture).cpu(), scene)
            - pu21_psnr(fast(capture).cpu(), scene),
        }

    def large(self) -> dict[str, float]:
        sizes = ((48, 72), (152, 228)) if self.quick else ((1292, 1936), (4084, 6124))
        small, large = (CodedCamera()(self._scene(*size)) for size in sizes)
        small_seconds, _ = self._reconstruct(small)
        seconds, gigabytes = self._reconstruct(large, bare=True)
        fast_seconds, fast_gigabytes = self._reconstruct(large, "--preset", "fast")
        # Timed alone: two whole commands differ by more than it takes.
        calibration = self._seconds(partial(self_calibrate, large), 3)
        return {
            "2.5 MP, whole command (s)": small_seconds,
            "25 MP, whole command (s)": seconds,
            "25 MP over 2.5 MP": seconds / small_seconds,
            "25 MP (GB)": gigabytes,
            "25 MP, fast, whole command (s)": fast_seconds,
            "25 MP, fast (GB)": fast_gigabytes,
            "25 MP, self-calibration adds (%)": 100 * calibration / (seconds - calibration),
        }

    def neighbours(self) -> dict[str, float]:
        """Time a frame in the middle of a clip, by when the command writes its files."""
        count, height, width = (3, 128, 192) if self.quick else (12, 1080, 1920)
        figures = {}
        with tempfile.TemporaryDirectory() as folder:
            write_clip(clip := Path(folder, "clip"), self._scene(height, width + 4 * count), count)

            def seconds(preset: str, neighbours: int) -> float:
                output = Path(folder, f"{preset}{neighbours}")
                flags = ("--half", "--preset", preset, "--neighbours", neighbours)
                time_python(
                    "-m",
                    "csc_hdr",
                    "reconstruct",
                    clip,
                    "-o",
                    output,
                    *flags,
                    "--device",
                    self.device,
                )
                times = sorted(path.stat().st_mtime for path in output.glob("*.exr"))
                steady = times if self.quick else times[2:-2]  # the others have fewer neighbours
                return (steady[-1] - steady[0]) / (len(steady) - 1)

            for preset in PRESETS:
                alone, together = seconds(preset, 0), seconds(preset, DEFAULT_NEIGHBOURS)
                figures[f"a 1080p frame alone, {preset} (s)"] = alone
                figures[f"a 1080p frame with neighbours, {preset}, over alone"] = together / alone
        return figures

    def start(self) -> dict[str, float]:
        tiny, small = (CodedCamera()(self._scene(side, side)) for side in (32, 320))
        pairs = [
            (time_python("-c", "import torch")[0], self._reconstruct(tiny)[0])
            for _ in range(1 if self.quick else 11)
        ]
        importing, command = map(statistics.median, zip(*pairs, strict=True))
        faulty = replace(small, mask=small.mask**1.03, black=small.black + 0.002)
        return {
            "import torch (s)": importing,
            "32×32, whole command, over import torch": command / importing,
            "320×320, self-calibration (s)": self._seconds(partial(self_calibrate, faulty), 5),
        }

    def learning(self) -> dict[str, float]:
        """Race SPORCO's filter learning from the same start, and score both on unseen images."""
        _require_sporco()
        from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

        count, side, rounds = (8, 32, 3) if self.quick else (100, 128, 100)
        paths = bundled_photographs()
        images = torch.cat([NormalisedCrops([path], 1, side)[0] for path in paths[::2]])
        held_out = torch.cat([NormalisedCrops([path], 1, side)[0] for path in paths[1::2]])

        def objective(filters: Tensor) -> float:
            filters = filters.detach().cpu()
            return float(
                coding_objective(held_out, sparse_code(held_out, filters, 1.0, 50), filters, 1.0)
            )

        options = ConvBPDNDictLearn.Options(
            {"MaxMainIter": rounds, "CBPDN": {"rho": 50.5}, "CCMOD": {"rho": 10.0}}, dmethod="cns"
        )
        start = FilterBank.random(count).weight.detach().permute(1, 2, 0).numpy()
        started = time.perf_counter()
        peer = ConvBPDNDictLearn(
            start, images[:, 0].permute(1, 2, 0).numpy(), 1.0, options, dmethod="cns", dimK=1
        )
        learned = torch.from_numpy(peer.solve().squeeze()).permute(2, 0, 1).float()
        sporco, target = time.perf_counter() - started, objective(learned)

        for steps in (2, 4) if self.quick else (25, 35, 50, 70, 100, 140, 200, 400):
            started = time.perf_counter()
            crops = NormalisedCrops(list(images), 4, min(54, side), normalise=False)
            filters = learn_briefly(crops, count, steps, self.device.type).weight.cpu()
            ours, reached = time.perf_counter() - started, objective(filters)
            if reached <= target:
                break
        return {
            f"SPORCO, {rounds} rounds of dictionary learning (s)": sporco,
            "SPORCO, held-out objective × 1000": 1000 * target,
            "filter learning (s)": ours,
            "filter learning, held-out objective × 1000": 1000 * reached,
            "filter learning, times sooner (0 if never)": sporco / ours
            if reached <= target
            else 0.0,
        }

    def runtimes(self) -> dict[str, float]:
        scene = self._scene(*((48, 64) if self.quick else (1080, 1920)))
        return beside_eager(scene, ["fast"] if self.quick else [*PRESETS], 1 if self.quick else 5)

    def release(self, checkout: Path) -> dict[str, float]:
        return Race(checkout, self._scene, self.quick).figures()

    def help(self) -> dict[str, float]:
        times = [time_python("-m", "csc_hdr", "--help")[0] for _ in range(5)]
        return {"csc-hdr --help (s)": statistics.median(times)}


def _require_sporco() -> None:
    if find_spec("sporco") is None:
        raise InputError("this part of the benchmark needs SPORCO: pip install sporco")
