"""What to evaluate on: scenes to photograph, or fixed captures with their ground truth."""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.errors import InputError, blame
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io.arrays import read_mask
from csc_hdr.io.captures import open_capture
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import reading
from csc_hdr.io.images import HDR_FORMATS, read_image

_CODED = "_coded"


@dataclass(frozen=True)
class Case:
    """`scene` is None for the demo scene, and `coded` is None if the capture is to be simulated."""

    name: str
    scene: Path | None = None
    coded: Path | None = None
    camera: dict[str, Any] = field(default_factory=dict)

    def load(self) -> tuple[Capture, Tensor]:
        if self.coded and self.scene:
            mask_file = self.coded.with_name(f"{self.name}_mask.npy")
            own_mask = {"mask": read_mask(mask_file)} if mask_file.exists() else {}
            opened = open_capture(self.coded, own_mask | self.camera)
            # `simulate` converts a scene's primaries; other tools code the values as stored.
            return opened.capture, read_image(self.scene, convert_primaries=opened.has_calibration)
        truth = read_image(self.scene) if self.scene else demo_scene()
        generator = torch.Generator().manual_seed(zlib.crc32(ascii(self.name).encode()))
        with blame(self.scene or self.name):
            return CodedCamera(**self.camera)(truth, generator=generator), truth


def find_cases(
    source: Path | None, camera: dict[str, Any], ranges: Path | None = None
) -> list[Case]:
    """Fixed captures if there are any, and otherwise scenes.

    A capture `NAME_coded.png` lies in the folder or its `captures/`, with an optional
    `NAME_mask.npy` and `sensor_ranges.json`. Its scene `NAME.*` lies beside it or in `scenes/`.
    """
    if source is None:
        return [Case("demo", camera=camera)]
    folder = source / "captures" if (source / "captures").is_dir() else source
    files = find_files([folder])
    captures = [path for path in files if path.stem.endswith(_CODED)]
    if not captures:
        stems = [path.stem for path in files]
        return [
            Case(path.stem if stems.count(path.stem) == 1 else path.name, path, camera=camera)
            for path in files
        ]

    home = captures[0].parent
    places = [place for place in (home, home.parent / "scenes") if place.is_dir()]
    scenes = {
        path.stem: path
        for place in places
        for path in place.iterdir()
        if path.suffix.lower() in HDR_FORMATS
    }
    listed = home / "sensor_ranges.json"
    known_ranges = _read_ranges(ranges or listed) if ranges or listed.exists() else {}
    cases = []
    for path in captures:
        name = path.stem.removesuffix(_CODED)
        if name not in scenes:
            raise InputError(f"{path}: has no ground truth named {name} beside it or in scenes/")
        own_range = {"sensor_range": known_ranges[name]} if name in known_ranges else {}
        cases.append(Case(name, scenes[name], path, own_range | camera))
    return cases


def _read_ranges(path: Path) -> dict[str, tuple[float, float]]:
    with reading(path, 'JSON of the form {"NAME": [lo, hi]}'):
        return {
            name: (float(lo), float(hi)) for name, (lo, hi) in json.loads(path.read_bytes()).items()
        }
