"""Wrong flags and wrong files: each must be put right, be refused, or cost little."""

import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import percentile
from csc_hdr.display.figures import bar_chart
from csc_hdr.io.images import read_image, to_pixels
from csc_hdr.jobs.reconstruct import reconstruct_files
from csc_hdr.metrics.scores import pu21_psnr
from studies.study import Rows, Study

_HARM = 3.0  # dB
_RAW = {"response": "linear", "bits": 10, "psf": 0.0, "sensor_range": (0, 1)}
_PAPER = {"response": "gamma:2.2", "bits": 8, "psf": 0.6, "sensor_range": (1e-4, 0.1)}
_LEVELS = {"black_level": 64 / 1023, "shot_noise": 1.5e-4, "read_noise": 1e-3}
_ROWS, _QUAD = Mask("interleaved", (1, 1 / 8), 2), Mask("fixed", (1, 1 / 4, 1 / 4, 1 / 16))
# What a user would state of each camera, and what else is true of it.
CAMERAS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "row pairs": ({"mask": _ROWS, "bayer": "RGGB", **_RAW}, _LEVELS),
    "quad": ({"mask": _QUAD, "bayer": "quad-RGGB", **_RAW}, _LEVELS),
    "zigzag": ({"mask": Mask("zigzag"), "bayer": "GRBG", **_RAW}, _LEVELS),
    "random": ({"mask": Mask(), **_PAPER}, {}),
}


class Case(NamedTuple):
    name: str
    camera: str
    stated: dict[str, Any] = {}  # in place of the truth
    true: dict[str, Any] = {}  # in place of what is stated
    dump: dict[str, Any] | None = None  # how a file of 16-bit words is said to be laid out


RIGHT = [Case("right", name) for name in CAMERAS]
RIGHT += [Case("right, --mask auto", name, {"mask": "auto"}) for name in list(CAMERAS)[:3]]
WRONG = [
    Case("mask: another seed", "random", {"mask": Mask(seed=1)}),
    Case("mask: the other phase", "row pairs", {"mask": Mask("interleaved", (1 / 8, 1), 2)}),
    Case("mask: rows for zigzag", "zigzag", {"mask": _ROWS}),
    Case("mask: turned round", "quad", {"mask": Mask("fixed", _QUAD.levels[::-1])}),
    Case("mask: none", "quad", {"mask": "none"}),
    Case("mask: none for a random one", "random", {"mask": "none"}),
    Case("period: single rows for pairs", "row pairs", {"mask": Mask("interleaved")}),
    Case(
        "period: four rows for six",
        "row pairs",
        true={"mask": Mask("interleaved", (1, 0.35, 0.125), 2)},
    ),
    Case("period: cells for pixels", "quad", {"mask": Mask("fixed", _QUAD.levels, 2)}),
    Case("mosaic: the other diagonal", "row pairs", {"bayer": "GRBG"}),
    Case("mosaic: the other diagonal, --mask auto", "quad", {"bayer": "quad-GRBG", "mask": "auto"}),
    Case("mosaic: Bayer for quad", "quad", {"bayer": "RGGB"}),
    Case("mosaic: quad for Bayer", "row pairs", {"bayer": "quad-RGGB"}),
    Case("response: gamma for linear", "row pairs", {"response": "gamma:2.2"}),
    Case("response: linear for sRGB", "row pairs", true={"response": "srgb", "black_level": 0.0}),
    Case("response: gamma for sRGB", "random", true={"response": "srgb"}),
    Case("levels: 8 for 16", "zigzag", {"mask": Mask("zigzag", (1, 1 / 8))}),
    Case("levels: 10% off", "quad", true={"mask": Mask("fixed", (1, 0.275, 0.275, 0.056))}),
    Case("levels: black of 0 for 64", "row pairs", {"black_level": 0.0}),
    Case("levels: black of 70 for 64", "quad", {"black_level": 70 / 1023}),
    Case("levels: white at 80%", "row pairs", true={"white_level": 0.8}),
    Case("PSF: 0.6 for none", "random", true={"psf": 0.0}),
    Case("PSF: 1.5 for 0.6", "random", {"psf": 1.5}),
    Case("PSF: 1 for none", "row pairs", {"psf": 1.0}),
    Case("PSF: 3 for none", "row pairs", {"psf": 3.0}),
    Case("packing: 12 bits for 10", "quad", {"bits": 12}, dump={}),
    Case("packing: the other byte order", "quad", dump={"raw_byte_order": "big"}),
    Case("packing: MIPI for words", "row pairs", dump={"raw_packing": "mipi"}),
    Case("packing: width and height swapped", "row pairs", dump={"swapped": True}),
]


class Outcome(NamedTuple):
    loss: float  # in dB, against the true calibration
    refusal: str = ""  # empty if a result was written


def run(study: Study) -> tuple[Rows, Tensor]:
    """Run each case twice: with the levels and the noise left out, and with all of them stated."""
    outcomes: dict[str, list[Outcome]] = {}
    for name, scene in study.scenes():
        for case, outcome in trials(name, scene, RIGHT[:1] if study.quick else RIGHT + WRONG):
            outcomes.setdefault(case.name, []).append(outcome)
    rows: Rows = [
        {
            "statement": name,
            "trials": len(own),
            "refused": sum(bool(one.refusal) for one in own),
            "written_over_3_dB_worse": sum(one.loss > _HARM for one in own),
            "worst_written_loss_(dB)": max(one.loss for one in own),
        }
        for name, own in outcomes.items()
    ]
    return rows, bar_chart(rows, "statement", ["worst_written_loss_(dB)"], "dB lost")


def trials(name: str, scene: Tensor, cases: list[Case]) -> Iterator[tuple[Case, Outcome]]:
    solve = make_reconstructor("unrolled", check=False)
    height, width = (side // 4 * 4 for side in scene.shape[2:])
    scene = scene[..., : height * 3 // 16 * 4, :width].expand(-1, 3, -1, -1)
    scene = scene * (4 / percentile(scene, 99.5))

    def score(result: Tensor) -> float:
        if result.shape != scene.shape:
            return 0.0
        return pu21_psnr(result * (scene / result.clamp_min(1e-9)).median(), scene)

    for case in cases:
        usual, levels = CAMERAS[case.camera]
        generator = torch.Generator().manual_seed(zlib.crc32(f"{name!a}{case.camera}".encode()))
        true = CodedCamera(**usual | levels | case.true)(scene, generator=generator)
        best = score(solve(true))
        for stated in (usual, usual | levels) if levels else (usual,):
            try:
                result = through_files(true, stated | case.stated, case.dump)
            except InputError as error:
                yield case, Outcome(0.0, str(error))
            else:
                yield case, Outcome(best - score(result))


def through_files(
    true: Capture, stated: dict[str, Any], dump: dict[str, Any] | None = None
) -> Tensor:
    """Write a capture's bare codes, and reconstruct them as the command would."""
    codes = (to_pixels(true.image) * (2**true.bits - 1)).round().astype("<u2")
    settings = stated | (dump or {})
    if "read_noise" in settings:
        settings["noise"] = (settings.pop("shot_noise"), settings.pop("read_noise"))
    with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path, result = (
            Path(folder, "shot.npy" if dump is None else "shot.raw"),
            Path(folder, "x.pfm"),
        )
        if dump is None:
            np.save(path, codes.astype(np.uint8) if true.bits == 8 else codes)
        else:
            codes.tofile(path)
            height, width = codes.shape[:2]
            is_swapped = settings.pop("swapped", False)
            settings["raw_size"] = (height, width) if is_swapped else (width, height)
        reconstruct_files(path, result, **settings)
        return read_image(result)
