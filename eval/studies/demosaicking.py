"""Plain demosaicking of 8-bit photographs, beside whichever of two peers are installed."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec

import torch
import torch.nn.functional as F
from torch import Tensor

from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.colour_array import named
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.response import Response
from csc_hdr.catalogue import make_reconstructor
from csc_hdr.display.figures import bar_chart
from csc_hdr.evaluation.tables import means_by
from csc_hdr.methods.names import PRESETS
from studies.study import Rows, Study

_SRGB, _BORDER = Response("srgb"), 10
_NOISE_LEVELS = (5, 10, 20)  # of 255


def cpsnr(estimate: Tensor, photograph: Tensor) -> float:
    """Return the colour PSNR of sRGB values, rounded to 8 bits, without the border."""
    error = (estimate.clamp(0, 1) * 255).round() / 255 - photograph
    squared = error[..., _BORDER:-_BORDER, _BORDER:-_BORDER].square().mean()
    return float(-10 * squared.clamp_min(1e-10).log10())


def run(study: Study) -> tuple[Rows, Tensor]:
    """Score each method, which takes an RGGB mosaic of sRGB values and gives sRGB values."""
    methods: dict[str, Callable[[Tensor], Tensor]] = {}
    if find_spec("colour_demosaicing"):
        methods["menon"] = _menon
    if find_spec("demosaicnet"):
        methods["demosaicnet"] = _demosaicnet
    methods |= {preset: _ours(preset) for preset in PRESETS}
    rows: Rows = []
    noisy: Rows = []
    for _, scene in study.scenes():
        photograph = (_SRGB.encode(scene.expand(1, 3, -1, -1).clamp(0, 1)) * 255).round() / 255
        codes = named("RGGB").sample(photograph)
        scores = {label: cpsnr(method(codes), photograph) for label, method in methods.items()}
        rows.append({"noise": "none", **scores})
        for level in _NOISE_LEVELS:
            noisy.append({"noise": f"{level} in 255", **_under_noise(photograph, level / 255)})
    means = means_by(rows, "noise") + means_by(noisy, "noise")
    return means, bar_chart(means, "noise", PRESETS, "CPSNR (dB)")


def _under_noise(photograph: Tensor, deviation: float) -> dict[str, float]:
    """Add Gaussian noise to the sRGB values, which a linear sensor with a pedestal stands for."""
    camera = CodedCamera(
        Mask("interleaved", (1,)),
        bayer="RGGB",
        psf=None,
        response="linear",
        bits=16,
        black_level=0.2,
        sensor_range=(0, 1.5),
        read_noise=deviation / 1.5,
    )
    capture = camera(photograph, generator=torch.Generator().manual_seed(0))
    models = {name: make_reconstructor("unrolled", preset=name, check=False) for name in PRESETS}
    return {name: cpsnr(model(capture), photograph) for name, model in models.items()}


def _ours(preset: str) -> Callable[[Tensor], Tensor]:
    ones = Mask("interleaved", (1,))
    camera = CodedCamera(ones, psf=None, response="srgb", sensor_range=(0, 1), bayer="RGGB")
    model = make_reconstructor("unrolled", preset=preset, camera=camera, check=False)
    return lambda codes: _SRGB.encode(model(codes).clamp(0, 1))


def _menon(codes: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore"):
        from colour_demosaicing import demosaicing_CFA_Bayer_Menon2007

    pixels = demosaicing_CFA_Bayer_Menon2007(codes[0, 0].numpy(), "RGGB")
    return torch.from_numpy(pixels).permute(2, 0, 1)[None].float()


@torch.no_grad()
def _demosaicnet(codes: Tensor) -> Tensor:
    with warnings.catch_warnings(action="ignore"):
        import demosaicnet

    # It wants GRBG and even sides, and gives only the inside.
    (height, width), top, left = codes.shape[2:], 32, 33
    padded = F.pad(codes, (left, left + width % 2, top, top + height % 2), "reflect")
    result = demosaicnet.BayerDemosaick()(demosaicnet.bayer(padded.expand(1, 3, -1, -1).clone()))
    lost = (padded.shape[2] - result.shape[2]) // 2
    return result[..., top - lost :, left - lost :][..., :height, :width]
