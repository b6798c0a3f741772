"""What a wrong calibration costs, and how much of that self-calibration wins back."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.calibration.self_calibration import self_calibrate
from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.core.tensors import mirror_pad
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from csc_hdr.metrics.scores import pu21_psnr
from studies.study import Rows, Study


def faulty_captures(scene: Tensor) -> Iterator[tuple[str, Capture, Capture]]:
    """Yield each fault's name, and its capture with the true calibration and with the default."""
    generator, mask = torch.Generator().manual_seed(0), Mask().render(*scene.shape[2:])
    around = F.avg_pool2d(mirror_pad(mask[None], 1, 1, 1, 1), 3, 1)[0]
    uneven = mask * (1 + 0.03 * torch.randn(mask.shape, generator=generator))
    cameras = {
        "nothing": CodedCamera(),
        "three levels off by 4 to 12%": CodedCamera(Mask(levels=(1.12 / 64, 0.93 / 8, 0.52, 1))),
        "5% of the mask is its 3×3 mean": CodedCamera(torch.lerp(mask, around, 0.05)),
        "black level of 0.03": CodedCamera(black_level=0.03),
        "white level of 0.8": CodedCamera(white_level=0.8),
        "noise of 2e-4 and 5e-4": CodedCamera(shot_noise=2e-4, read_noise=5e-4),
        "0.04% of samples stuck": CodedCamera(),
        "sRGB response": CodedCamera(response="srgb"),
        "no blur": CodedCamera(psf=None),
        "PSF of σ = 0.45": CodedCamera(psf=0.45),
        "mask off by 3% a pixel": CodedCamera(uneven),
    }
    for name, camera in cameras.items():
        true = camera(scene, generator=generator)
        if "stuck" in name:
            stuck, bright = torch.rand(2, *true.shape, generator=generator)
            image = torch.where(stuck < 4e-4, bright.round(), true.image)
            true = replace(true, image=image, mask=true.mask * (stuck >= 4e-4))
        yield (
            name,
            true,
            CodedCamera().interpret(true.image).with_(sensor_range=true.sensor_range),
        )


def run(study: Study) -> tuple[Rows, Tensor]:
    trained, plain = (
        make_reconstructor(name, check=False) for name in ("unrolled", "interpolation")
    )
    rows = []
    for _, scene in study.scenes():
        for fault, true, stated in faulty_captures(scene):
            with warnings.catch_warnings(action="ignore"):
                corrected = self_calibrate(stated)
            results = {
                "true_calibration": trained(true),
                "interpolation": plain(stated),
                "as_stated": trained(stated),
                "self-calibrated": trained(corrected),
            }
            scores = {name: pu21_psnr(result, scene) for name, result in results.items()}
            rows.append({"what_is_wrong": fault, **scores})
    means = means_by(rows, "what_is_wrong")
    return means, bar_chart(means, "what_is_wrong", list(results), "PU21-PSNR (dB)")
