"""Speed beside a checkout of an earlier release. The two take turns, each in a new interpreter."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import csc_hdr
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.core.errors import InputError
from csc_hdr.core.precision import fastest_precision
from csc_hdr.reconstructors.csc import CSCHDRReconstructor
from studies.dual_iso_sensor import as_seen, shoot, write_clip, write_dng
from studies.timing import multiply_adds, peak_rate, plain_twin, time_python

_WARM_CALLS = """
import statistics, sys, timeit, torch
from csc_hdr import CodedCamera, CSCHDRReconstructor
model, capture = CSCHDRReconstructor(check=False), CodedCamera(**{camera})(torch.load(sys.argv[1]))
print(statistics.median(timeit.repeat(lambda: model(capture), number=1, repeat=4)[1:]))
"""
_BAYER = {"bayer": "RGGB", "psf": None}
_CPU = torch.device("cpu")


class Race:
    """Times work in both checkouts. `scene(height, width)` gives radiance."""

    def __init__(self, release: Path, scene: Callable[[int, int], Tensor], quick: bool) -> None:
        if not (release / "csc_hdr" / "__init__.py").is_file():
            raise InputError(f"{release}: is not a checkout of csc-hdr")
        self._release, self._ours = release, Path(csc_hdr.__file__).parent.parent
        self._scene, self._quick = scene, quick

    def figures(self) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as name:
            parts = (self._bank, self._stills, self._clip, self._memory)
            return {key: value for part in parts for key, value in part(Path(name)).items()}

    def _bank(self, folder: Path) -> dict[str, float]:
        side, figures = 32 if self._quick else 512, dict[str, float]()
        torch.save(self._scene(side, side).clone(), scene := folder / "scene.pt")
        for name, camera in (("RGB with a PSF", {}), ("Bayer", _BAYER)):
            seconds = partial(_printed_by, _WARM_CALLS.format(camera=camera), scene)
            floor = self._floor(CSCHDRReconstructor(), camera, side**2, torch.float32)
            figures |= self._compared(f"log-admm, 512×512, {name}", seconds, floor, rounds=3)
        return figures

    def _stills(self, folder: Path) -> dict[str, float]:
        (height, width), figures = (128, 192) if self._quick else (3456, 5184), dict[str, float]()
        write_dng(still := folder / "still.dng", shoot(as_seen(self._scene(height, width))))
        # Once beforehand, so that the kernels are in their cache.
        self._command(still, folder / "out.dng", "--preset", "fast")(self._ours)
        for preset, rounds in (("fast", 3), ("default", 1)):
            seconds = self._command(still, folder / "out.dng", "--preset", preset)
            floor = self._floor_of(preset, height * width)
            figures |= self._compared(
                f"18 MP dual ISO, DNG to DNG, {preset}", seconds, floor, rounds
            )
        return figures

    def _clip(self, folder: Path) -> dict[str, float]:
        count, height, width = (2, 128, 192) if self._quick else (48, 1080, 1920)
        write_clip(folder / "clip", self._scene(height, width + 4 * count), count)

        def seconds(checkout: Path) -> float:
            alone = ("--neighbours", "0") if checkout == self._ours else ()
            flags = ("--preset", "fast", "--half", *alone)
            return self._command(folder / "clip", folder / "frames", *flags)(checkout)

        floor = self._floor_of("fast", count * height * width)
        return self._compared("48 frames of 1080p, DNG to half-float EXR, fast", seconds, floor, 1)

    def _memory(self, folder: Path) -> dict[str, float]:
        height, width = (128, 192) if self._quick else (4084, 6124)
        write_dng(still := folder / "large.dng", shoot(as_seen(self._scene(height, width))))
        flags = ("reconstruct", still, "-o", folder / "out.exr", "--overwrite", "--device", "cpu")
        earlier, ours = (
            time_python("-m", "csc_hdr", *flags, folder=checkout)[1]
            for checkout in (self._release, self._ours)
        )
        work = "25 MP dual ISO, DNG to EXR, default"
        return {f"{work}, the earlier release (GB)": earlier, f"{work} (GB)": ours}

    def _command(self, source: Path, output: Path, *flags: str) -> Callable[[Path], float]:
        arguments = ("reconstruct", source, "-o", output, "--overwrite", "--device", "cpu", *flags)
        return lambda checkout: time_python("-m", "csc_hdr", *arguments, folder=checkout)[0]

    def _compared(
        self, work: str, seconds: Callable[[Path], float], floor: float, rounds: int
    ) -> dict[str, float]:
        pairs = [
            (seconds(self._release), seconds(self._ours))
            for _ in range(1 if self._quick else rounds)
        ]
        earlier, ours = map(statistics.median, zip(*pairs, strict=True))
        return {
            f"{work}, the earlier release (s)": earlier,
            f"{work} (s)": ours,
            f"{work}, times faster": earlier / ours,
            f"{work}, over its arithmetic at the peak": ours / floor,
        }

    def _floor_of(self, preset: str, pixels: int) -> float:
        model = CSCHDRReconstructor.pretrained(preset=preset)
        return self._floor(model, _BAYER, pixels, fastest_precision(_CPU))

    def _floor(
        self, model: CSCHDRReconstructor, camera: dict[str, Any], pixels: int, dtype: torch.dtype
    ) -> float:
        """Return the seconds that a solve's multiply-adds would take at the CPU's peak."""
        side = 32 if self._quick else 256
        capture = CodedCamera(**camera)(self._scene(side, side))
        each = multiply_adds(partial(plain_twin(model), capture)) / side**2
        return each * pixels / peak_rate(_CPU, dtype, 64 if self._quick else 2048)


def _printed_by(program: str, argument: Path, checkout: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-c", program, argument], cwd=checkout))
