"""Speed beside a checkout of an earlier release. The two take turns, each in a new interpreter."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from torch import Tensor

import csc_hdr
from csc_hdr.core.errors import InputError
from studies.dual_iso_sensor import as_seen, shoot, write_dng
from studies.timing import time_python


def beside_release(
    release: Path, scene: Callable[[int, int], Tensor], quick: bool
) -> dict[str, float]:
    """Time the command of both checkouts. `scene(height, width)` gives radiance."""
    if not (release / "csc_hdr" / "__init__.py").is_file():
        raise InputError(f"{release}: is not a checkout of csc-hdr")
    checkouts = (release, Path(csc_hdr.__file__).parent.parent)
    figures: dict[str, float] = {}

    def compare(work: str, seconds: Callable[[Path], float]) -> None:
        earlier, ours = map(seconds, checkouts)
        figures[f"{work}, the earlier release (s)"] = earlier
        figures[f"{work} (s)"], figures[f"{work}, times faster"] = ours, earlier / ours

    with tempfile.TemporaryDirectory() as name:
        still, clip = Path(name, "still.dng"), Path(name, "clip")
        write_dng(still, shoot(as_seen(scene(*((128, 192) if quick else (3456, 5184))))))
        clip.mkdir()
        count, (height, width) = (2, (128, 192)) if quick else (48, (1080, 1920))
        wide = as_seen(scene(height, width + 4 * count))
        for frame in range(count):
            write_dng(clip / f"{frame:02}.dng", shoot(wide[..., 4 * frame :][..., :width], frame))

        def command(source: Path, output: str, preset: str, *more: str) -> Callable[[Path], float]:
            flags = ("-o", Path(name, output), "--overwrite", "--preset", preset, *more)
            arguments = ("-m", "csc_hdr", "reconstruct", source, *flags, "--device", "cpu")
            return lambda checkout: time_python(*arguments, folder=checkout)[0]

        frames = command(clip, "frames", "fast", "--half")
        compare("48 frames of 1080p, DNG to half-float EXR, fast", frames)
        compare("18 MP dual ISO, DNG to DNG, fast", command(still, "out.dng", "fast"))
    return figures
