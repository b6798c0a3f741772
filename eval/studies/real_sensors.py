"""Coded captures with real noise, made by taking each pixel from one frame of a bracket.

A bracket is a folder of linear 8-bit RGGB mosaics of a still scene, `0.png` and up, from the
shortest exposure to the longest, with their nominal times in `times.txt`.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from csc_hdr.calibration.self_calibration import self_calibrate
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.colour_array import named
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import centre_crop, repeat_to
from csc_hdr.display import tone_map
from csc_hdr.display.figures import panels
from csc_hdr.io.files import reading
from csc_hdr.io.images import read_raster
from csc_hdr.io.text import parse_table, read_lines
from csc_hdr.metrics.scores import pu21_psnr
from studies.study import Rows, Study

_SAFE_CODE = 245


@dataclass(frozen=True)
class Bracket:
    """A real bracket, whose true calibration comes from comparing its frames pixel by pixel."""

    frames: Tensor  # (N, H, W) codes
    times: Tensor
    exposures: Tensor
    black: float
    noise: tuple[float, float]  # as `CodedCamera` takes it

    @classmethod
    def read(cls, folder: Path) -> "Bracket":
        with reading(folder / "times.txt", "a list of times"):
            times = parse_table(read_lines(folder / "times.txt"))[1].ravel()
        frames = np.stack(
            [read_raster(folder / f"{n}.png").pixels[..., 0] for n in range(len(times))]
        )
        lines = [_line(dim, bright) for dim, bright in zip(frames, frames[1:], strict=False)]
        ratios, blacks, shots, reads = np.array(lines).T
        exposures = torch.tensor(np.cumprod([1, *ratios])).float()
        noise = (float(np.median(shots)) / 255, float(np.median(reads)) / 255)
        black = float(np.average(blacks, weights=(ratios - 1) ** 2))
        return cls(torch.from_numpy(frames), torch.tensor(times).float(), exposures, black, noise)

    def layouts(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each mask's name, and one period of its frames' numbers."""
        last = len(self.frames) - 1
        bright, dim = (last, 0) if last < 3 else (3, 1)
        yield f"rows of {bright} and {dim}", torch.tensor([[bright], [bright], [dim], [dim]])
        if last >= 4:
            cell = torch.tensor([[4, 1], [2, 3]])
            yield "cell of 4, 1, 2 and 3", cell.repeat_interleave(2, 0).repeat_interleave(2, 1)

    def capture(self, layout: Tensor, *, true: bool) -> Capture:
        """Assemble a capture with the true levels, black and noise, or with the nominal times
        alone."""
        frame = repeat_to(layout, *self.frames.shape[1:])
        levels = (self.exposures if true else self.times)[frame]
        shot, read = self.noise if true else (0, 0)
        camera = CodedCamera(
            levels / levels.max(),
            psf=None,
            response="linear",
            sensor_range=(0, 1),
            bayer="RGGB",
            black_level=self.black / 255 * true,
            shot_noise=shot,
            read_noise=read,
        )
        return camera.interpret(self.frames.gather(0, frame[None])[None])

    def score(self, radiance: Tensor, layout: Tensor) -> float:
        """Score on the mosaic's own sites, with one gain, where the shortest is unclipped."""
        usable = self.frames < _SAFE_CODE
        signal = ((self.frames - self.black) * usable).sum(0)
        merged = (signal / (self.exposures[:, None, None] * usable).sum(0)).clamp_min(0)
        where = usable[int(layout.min())]
        estimate, reference = named("RGGB").sample(radiance)[0, 0][where], merged[where]
        gain = (reference / estimate.clamp_min(1e-9))[reference > reference.median()].median()
        return pu21_psnr(estimate * gain, reference)


def _line(dim: np.ndarray, bright: np.ndarray) -> tuple[float, float, float, float]:
    """Return the ratio of two frames, and the black level, shot noise and read noise in counts."""
    # Neighbours of the same colour, with noise of their own, find even places and group them.
    around = np.stack([bright[2:-2, :-4], bright[2:-2, 4:], bright[:-4, 2:-2], bright[4:, 2:-2]])
    guide = around.mean(0).round().astype(int)
    keep = (np.ptp(around, axis=0) <= 2 + 0.04 * guide) & (guide < 0.85 * _SAFE_CODE)
    guide = guide[keep]
    x = dim[2:-2, 2:-2][keep].astype(float)
    y = bright[2:-2, 2:-2][keep].astype(float)
    count = np.bincount(guide)
    many = count > 100

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(guide, values)[many] / count[many]

    ratio, offset = np.polyfit(means(x), means(y), 1, w=1 / means(y))
    black, miss = offset / (1 - ratio), y - ratio * x - offset
    scatter = means(np.minimum(miss**2, ratio**2 * (2 + 0.05 * x)))  # leaves move
    shot, floor = np.polyfit((means(y) - black) * (1 + ratio), scatter, 1, w=1 / scatter)
    return ratio, black, max(shot, 0), max(floor / (1 + ratio**2) - 1 / 12, 0) ** 0.5


def run(study: Study) -> tuple[Rows, Tensor]:
    folders = (
        sorted(path.parent for path in study.source.glob("*/times.txt")) if study.source else []
    )
    if not folders:
        raise InputError("give a folder of brackets, each a folder with 0.png, 1.png and times.txt")
    trained, plain = (
        make_reconstructor(name, check=False) for name in ("unrolled", "interpolation")
    )
    rows, pictures = [], {}
    for folder in folders[:1] if study.quick else folders:
        bracket = Bracket.read(folder)
        for name, layout in bracket.layouts():
            nominal, true = (bracket.capture(layout, true=known) for known in (False, True))
            with warnings.catch_warnings(action="ignore"):
                found = self_calibrate(nominal, keep=("psf", "response"), find_mask=True)
            results = {
                "nominal_times": trained(nominal),
                "interpolation,_true_calibration": plain(true),
                "true_calibration": trained(true),
                "self-calibrated": trained(found),
            }
            scores = {column: bracket.score(result, layout) for column, result in results.items()}
            rows.append({"capture": f"{folder.name}, {name}", **scores})
            for column in ("nominal_times", "self-calibrated"):
                title = f"{rows[-1]['capture']}: {column.replace('_', ' ')}"
                pictures[title] = tone_map(centre_crop(results[column], 160, 240))
    return rows, panels(pictures, columns=2, width=480)
