"""How often a photograph is refused, although its camera is stated rightly."""

import random
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.calibration import NO_MASK
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import percentile
from csc_hdr.display.figures import bar_chart
from csc_hdr.methods.names import PRESETS
from studies.study import Rows, Study
from studies.wrong_statements import CAMERAS, through_files

_STOPS = (-4, 3)  # of a scene's 99.5th percentile, over 1


def run(study: Study) -> tuple[Rows, Tensor]:
    """Photograph each scene with each camera, at a random exposure, for a random preset."""
    plain, levels = CAMERAS["row pairs"]
    cameras = CAMERAS | {"plain Bayer": (plain | {"mask": NO_MASK}, levels)}
    refusals: dict[str, list[bool]] = {name: [] for name in cameras}
    for name, scene in study.scenes():
        for camera, (usual, levels) in cameras.items():
            rng = random.Random(f"{name!a}{camera}")
            light = scene.expand(-1, 3, -1, -1) / percentile(scene, 99.5)
            light = light * 2 ** rng.uniform(*_STOPS)
            generator = torch.Generator().manual_seed(rng.getrandbits(62))
            true = CodedCamera(**usual | levels)(light, generator=generator)
            stated: dict[str, Any] = usual | levels | {"preset": rng.choice(PRESETS)}
            try:
                through_files(true, stated)
                refusals[camera].append(False)
            except InputError as error:
                print(f"{name}, {camera}: {error}")
                refusals[camera].append(True)
    refusals["all"] = [refused for own in refusals.values() for refused in own]
    rows: Rows = [
        {"camera": camera, "captures": len(own), "refused": sum(own)}
        for camera, own in refusals.items()
    ]
    return rows, bar_chart(rows, "camera", ["captures", "refused"], "count")
