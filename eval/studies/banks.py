"""What the bank itself is worth to `log-admm`: random, learned by Eq. 4, or through the solver."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from csc_hdr.io.weights import load_filters
from csc_hdr.layers.filter_bank import FilterBank
from studies.dim_scenes import NOISY
from studies.study import Rows, Study

_CAMERAS: dict[str, Callable[[Tensor], CodedCamera]] = {
    "default camera": lambda scene: CodedCamera(),
    "Bayer dual ISO": lambda scene: CodedCamera(Mask("interleaved", block=2), bayer="RGGB"),
    "noisy row pairs": NOISY.camera,
}
_OTHER_COUNTS = (7, 20, 40)  # of iterations, for a bank that the schedule has never seen


def _banks() -> dict[str, dict[str, Any]]:
    """Give each row's arguments. A plain tensor runs under the general schedule."""
    learned = load_filters(preset="hdr")
    banks: dict[str, dict[str, Any]] = {
        "random, 16 of 5×5": {"filters": FilterBank.random(16, 5)},
        "Eq. 4, 100 of 11×11": {"filters": load_filters(preset="paper")},
        "through the solver, 16 of 5×5": {"filters": learned.weight.detach()},
        "the same, with its own schedule": {"filters": learned},
    }
    if find_spec("sporco"):
        from sporco.util import convdicts

        stock = torch.from_numpy(convdicts()["G:8x8x32"]).float().permute(2, 0, 1)
        banks["SPORCO's G:8x8x32"] = {"filters": stock}
        for count in _OTHER_COUNTS:
            banks[f"the same, in {count} iterations"] = {"filters": stock, "iterations": count}
    return banks


def run(study: Study) -> tuple[Rows, Tensor]:
    banks = _banks()
    rows = [
        {"bank": name}
        | {
            label: study.trial("log-admm", camera_for(rgb), rgb, **options)[1]["pu21_psnr"]
            for label, camera_for in _CAMERAS.items()
        }
        for rgb in (scene.expand(-1, 3, -1, -1) for _, scene in study.scenes())
        for name, options in banks.items()
    ]
    means = means_by(rows, "bank")
    return means, bar_chart(means, "bank", [*_CAMERAS], "PU21-PSNR (dB)")
