"""What the studies share: their scenes, their methods, and their table and figure."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.tensors import best_window
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.evaluation.evaluator import timed
from csc_hdr.evaluation.tables import markdown_table, write_json
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import check_output, make_folder, write_bytes
from csc_hdr.io.images import read_image, write_image
from csc_hdr.metrics.scores import encode_pair, score

Rows = list[dict[str, Any]]
_QUICK_CROP, _QUICK_ITERATIONS = 48, 3


@dataclass(frozen=True)
class Study:
    name: str
    source: Path | None
    output: Path
    crop: int | None
    quick: bool
    methods: list[str]
    training_data: Path | None = None
    videos: Sequence[Path] = ()

    def __post_init__(self) -> None:
        check_output(make_folder(self.output) / f"{self.name}.md")

    @property
    def iterations(self) -> int | None:
        return _QUICK_ITERATIONS if self.quick else None

    def scenes(self) -> Iterator[tuple[str, Tensor]]:
        """Yield each scene's name and radiance, one at a time."""
        paths = find_files([self.source]) if self.source else [None]
        for path in paths[:1] if self.quick else paths:
            scene = read_image(path) if path else demo_scene()
            side = _QUICK_CROP if self.quick else self.crop
            yield path.stem if path else "demo", _most_contrast(scene, side) if side else scene

    def trial(
        self, method: str, camera: CodedCamera, scene: Tensor, **options: Any
    ) -> tuple[Tensor, dict[str, float]]:
        """Return the reconstruction, and its scores and seconds."""
        options = options | {"iterations": self.iterations} if self.quick else options
        reconstructor = make_reconstructor(method, check=False, **options)
        estimate, seconds = timed(
            reconstructor, camera(scene, generator=torch.Generator().manual_seed(0))
        )
        return estimate, score(estimate, scene) | {"seconds": seconds}

    def write(self, rows: Rows, figure: Tensor) -> str:
        table = markdown_table(rows)
        write_json(self.output / f"{self.name}.json", rows)
        write_bytes(self.output / f"{self.name}.md", f"{table}\n".encode())
        write_image(self.output / f"{self.name}.png", figure)
        return f"{table}\n\nwrote {self.output / self.name}.md, .json and .png"


def _most_contrast(scene: Tensor, side: int) -> Tensor:
    code = encode_pair(scene, scene)[0].mean(1)
    size = (min(side, scene.shape[-2]), min(side, scene.shape[-1]))
    variance = (F.avg_pool2d(code**2, size, 32) - F.avg_pool2d(code, size, 32) ** 2)[0]
    return scene[(..., *best_window(variance, size, 32))]
