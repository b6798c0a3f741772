"""Speed beside a checkout of an earlier release. The two take turns, each in a new interpreter."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import csc_hdr
from csc_hdr.errors import InputError
from csc_hdr.studies.dual_iso_sensor import as_seen, shoot, write_dng
from csc_hdr.studies.timing import time_python

_THE_CALL = """
import statistics, sys, timeit, torch
from csc_hdr import CodedCamera, CSCHDRReconstructor
capture = CodedCamera()(torch.load(sys.argv[1]))
model = CSCHDRReconstructor.pretrained(preset=sys.argv[2])
print(statistics.median(timeit.repeat(lambda: model(capture), number=1, repeat=6)[1:]))
"""


def beside_release(
    release: Path, scene: Callable[[int, int], Tensor], quick: bool
) -> dict[str, float]:
    """`scene(height, width)` gives radiance."""
    if not (release / "csc_hdr" / "__init__.py").is_file():
        raise InputError(f"{release}: is not a checkout of csc-hdr")
    checkouts = (release, Path(csc_hdr.__file__).parent.parent)
    figures: dict[str, float] = {}

    def compare(work: str, seconds: Callable[[Path], float], count: int = 3) -> None:
        turns = [
            [seconds(checkout) for checkout in checkouts] for _ in range(1 if quick else count)
        ]
        earlier, ours = map(statistics.median, zip(*turns, strict=True))
        figures[f"{work}, the earlier release (s)"] = earlier
        figures[f"{work} (s)"], figures[f"{work}, times faster"] = ours, earlier / ours

    with tempfile.TemporaryDirectory() as name:
        still, clip, rgb = (Path(name, file) for file in ("still.dng", "clip", "scene.pt"))
        write_dng(still, shoot(as_seen(scene(*((128, 192) if quick else (3456, 5184))))))
        clip.mkdir()
        count, (height, width) = (2, (128, 192)) if quick else (12, (1080, 1920))
        wide = as_seen(scene(height, width + 4 * count))
        for frame in range(count):
            write_dng(clip / f"{frame:02}.dng", shoot(wide[..., 4 * frame :][..., :width], frame))
        torch.save(scene(*[48 if quick else 800] * 2).clone(), rgb)

        def command(source: Path, output: str, preset: str) -> Callable[[Path], float]:
            flags = ("-o", Path(name, output), "--format", "dng", "--overwrite", "--preset", preset)
            arguments = ("-m", "csc_hdr", "reconstruct", source, *flags, "--device", "cpu")
            return lambda checkout: time_python(*arguments, folder=checkout)[0]

        def call(preset: str) -> Callable[[Path], float]:
            arguments = [sys.executable, "-c", _THE_CALL, str(rgb), preset]
            return lambda checkout: float(subprocess.check_output(arguments, cwd=checkout))

        for preset in ("fast",) if quick else ("default", "fast"):
            compare(f"18 MP dual ISO, DNG to DNG, {preset}", command(still, "out.dng", preset))
            compare(f"800×800 RGB with a PSF, the call, {preset}", call(preset), 9)
        compare("twelve 1080p frames, DNG to DNG, fast", command(clip, "frames", "fast"))
    return figures
