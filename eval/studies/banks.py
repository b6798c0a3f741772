"""What the bank itself is worth to `log-admm`: random, learned by Eq. 4, or through the solver."""

from importlib.util import find_spec

import torch
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from csc_hdr.io.weights import load_filters
from csc_hdr.layers.filter_bank import FilterBank
from studies.study import Rows, Study

_CAMERAS = {
    "default camera": CodedCamera(),
    "Bayer dual ISO": CodedCamera(Mask("interleaved", block=2), bayer="RGGB"),
}


def _banks() -> dict[str, FilterBank | Tensor]:
    """Make the banks to compare. A plain tensor runs under the general schedule."""
    learned = load_filters(preset="hdr")
    banks: dict[str, FilterBank | Tensor] = {
        "random, 16 of 5×5": FilterBank.random(16, 5),
        "Eq. 4, 100 of 11×11": load_filters(preset="paper"),
        "through the solver, 16 of 5×5": learned.weight.detach(),
        "the same, with its own schedule": learned,
    }
    if find_spec("sporco"):
        from sporco.util import convdicts

        stock = torch.from_numpy(convdicts()["G:8x8x32"]).float().permute(2, 0, 1)
        banks["SPORCO's G:8x8x32"] = stock
    return banks


def run(study: Study) -> tuple[Rows, Tensor]:
    banks = _banks()
    rows = [
        {"bank": name}
        | {
            label: study.trial("log-admm", camera, rgb, filters=bank)[1]["pu21_psnr"]
            for label, camera in _CAMERAS.items()
        }
        for rgb in (scene.expand(-1, 3, -1, -1) for _, scene in study.scenes())
        for name, bank in banks.items()
    ]
    means = means_by(rows, "bank")
    return means, bar_chart(means, "bank", [*_CAMERAS], "PU21-PSNR (dB)")
