"""What to evaluate on: scenes to photograph, or fixed captures with their ground truth."""

import json
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.core.errors import InputError, blame
from csc_hdr.core.tensors import as_real_tensor, check_image
from csc_hdr.evaluation.demo_scene import demo_scene
from csc_hdr.io.arrays import read_mask
from csc_hdr.io.captures import CaptureFiles
from csc_hdr.io.discovery import find_files
from csc_hdr.io.files import reading
from csc_hdr.io.images import HDR_FORMATS, read_image

_CODED = "_coded"


@dataclass(frozen=True)
class Case:
    """One thing to score. `scene` is a file or a loader, and `coded` is a fixed capture's file."""

    name: str
    scene: Path | Callable[[], Any]
    coded: Path | None = None
    camera: dict[str, Any] | CodedCamera = field(default_factory=dict)

    @torch.no_grad()
    def load(self) -> tuple[Capture, Tensor]:
        camera = self.camera
        if self.coded and isinstance(self.scene, Path) and isinstance(camera, dict):
            mask_file = self.coded.with_name(f"{self.name}_mask.npy")
            own_mask: dict[str, Any] = {"mask": read_mask(mask_file)} if mask_file.exists() else {}
            # A file with no calibration is of the camera that would photograph the scenes.
            simulator = CodedCamera(**own_mask | camera)
            stated = simulator.calibration.doubting(simulator.unstated)
            opened = CaptureFiles().open((self.coded, None), stated)
            capture, is_ours = opened.capture, opened.embedded is not None
            sensor = simulator.calibration | capture.calibration
            # `simulate` converts a scene's primaries; other tools code the values as stored.
            return Capture(capture.image, sensor), read_image(self.scene, convert_primaries=is_ours)
        item = self.scene if isinstance(self.scene, Path) else self.scene()
        with blame(item if isinstance(item, Path) else f"scene {self.name}"):
            if is_pair(item):
                capture, truth = checked_pair(item)
                capture, truth = capture.detach().cpu(), truth.cpu()
            else:
                truth = _radiance_of(item)
                generator = torch.Generator().manual_seed(zlib.crc32(ascii(self.name).encode()))
                camera = CodedCamera(**camera) if isinstance(camera, dict) else camera
                truth = truth.expand(-1, 3, -1, -1) if camera.cfa else truth
                capture = camera(truth, generator=generator).detach()
            if len(truth) != 1:
                raise InputError(f"must be one image, not {len(truth)}")
        return capture, truth


def is_pair(item: Any) -> bool:
    return isinstance(item, (tuple, list)) and len(item) == 2 and isinstance(item[0], Capture)


def checked_pair(item: Any) -> tuple[Capture, Tensor]:
    """Check a pair, and return its capture and its (B, C, H, W) truth."""
    if not is_pair(item):
        raise InputError("a pair is a Capture and its truth; see CodedCamera.interpret")
    capture, truth = item[0], as_real_tensor(item[1], "the truth")
    # A loader stacks truths that were batches of one.
    truth = truth.flatten(0, 1) if truth.ndim == 5 else truth[(None,) * (truth.ndim == 3)]
    if truth.shape != capture.scene_shape:
        raise InputError(f"this capture's truth is {capture.scene_shape}, not {tuple(truth.shape)}")
    return capture, truth.to(capture.dtype)


def _radiance_of(item: Any) -> Tensor:
    if isinstance(item, (tuple, list)) and len(item) == 2 and np.ndim(item[1]) == 0:
        item = item[0]  # a data set's image with its label
    if isinstance(item, (str, os.PathLike)):
        return read_image(item)
    if not isinstance(item, (Tensor, np.ndarray)):
        raise InputError(
            f"is a {type(item).__name__}, and no file, tensor, or Capture with its truth"
        )
    radiance = as_real_tensor(item, "radiance").detach().cpu().float()
    check_image(radiance := radiance[(None,) * (radiance.ndim == 3)], "radiance")
    return radiance


def cases_of(scenes: Any, camera: CodedCamera | None) -> list[Case]:
    """Turn whatever `evaluate` takes into cases. A `Dataset` is read only as items are needed."""
    own = camera or CodedCamera()
    if isinstance(scenes, (str, os.PathLike, Tensor, np.ndarray)) or is_pair(scenes):
        scenes = [scenes]
    if isinstance(scenes, Dataset) and isinstance(scenes, Sized):
        read = scenes.__getitem__
        cases = [Case(str(n), partial(read, n), camera=own) for n in range(len(scenes))]
    elif isinstance(scenes, Iterable):
        named = scenes.items() if isinstance(scenes, Mapping) else zip(repeat(None), scenes)
        cases = []
        for name, item in named:
            found = [*_cases_in(item, camera)]
            for case in found:
                is_named = name is not None and len(found) == 1
                label = str(name) if is_named else case.name or str(len(cases))
                cases.append(replace(case, name=label, camera=case.camera if case.coded else own))
    else:
        raise InputError(f"scenes cannot be a {type(scenes).__name__}")
    if not cases:
        raise InputError("there are no scenes")
    counts = Counter(case.name for case in cases)
    return [
        replace(c, name=f"{c.name} {n}") if counts[c.name] > 1 and not c.coded else c
        for n, c in enumerate(cases)
    ]


def _cases_in(item: Any, camera: CodedCamera | None) -> Iterator[Case]:
    if isinstance(item, (str, os.PathLike)):
        yield from find_cases(Path(item), camera.arguments() if camera else {})
        return
    parts = [item]
    if is_pair(item):
        capture, truth = checked_pair(item)
        parts = [(capture[n], truth[n]) for n in range(len(truth))]
    elif getattr(item, "ndim", 0) == 4:
        parts = list(item)
    yield from (Case("", partial(parts.__getitem__, n)) for n in range(len(parts)))


def find_cases(
    source: Path | None, camera: dict[str, Any], ranges: Path | None = None
) -> list[Case]:
    """Find a folder's fixed captures if there are any, and otherwise its scenes.

    A capture `NAME_coded.png` lies in the folder or its `captures/`, with an optional
    `NAME_mask.npy` and `sensor_ranges.json`. Its scene `NAME.*` lies beside it or in `scenes/`.
    """
    if source is None:
        return [Case("demo", demo_scene, camera=camera)]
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
