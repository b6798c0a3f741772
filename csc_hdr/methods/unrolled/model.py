"""ADMM unrolled into a few trained stages.

Log radiance is x = o + Dz: a smooth offset, and RGB filters at stride 2. The stages minimise

    f(o + Dz) + Σ θ|w|    subject to    w = z,

where f is the misfit to the capture. Each replaces f by a quadratic around the present x, whose
slope comes from the camera's physics and whose curvature is the PSF's, PᵀP. That makes the z-step
a spectral solve. The filters, the penalties and the thresholds θ are learned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.layers import ADMMStack, LogDataStep, SpectralSolve, StridedBank
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.layers.fill import quick_log_fill
from csc_hdr.layers.planes import PLANES, channels_last, from_planes, polyphase_kernel, to_planes
from csc_hdr.layers.spectral import gram_spectra
from csc_hdr.methods.unrolled.architecture import ARCHITECTURES, Architecture
from csc_hdr.methods.unrolled.context import Context, describe
from csc_hdr.methods.unrolled.convolutions import Conv
from csc_hdr.methods.unrolled.stage import Iterate, LogProblem, Stage
from csc_hdr.methods.unrolled.trust import clarity
from csc_hdr.tensors import mirror_pad

SIZE_MULTIPLE = 16
_OFFSET_SCALE = 4
# Asked once, since `torch.compile` cannot trace the question.
_CPU_HAS_BFLOAT16 = torch.cpu._is_amx_tile_supported() or torch.cpu._is_avx512_bf16_supported()


class Decomposition(NamedTuple):
    radiance: Tensor
    log_offset: Tensor  # as planes
    maps: Tensor


class UnrolledADMM(nn.Module):
    """The trained model, on RGB measurements whose sides are multiples of `SIZE_MULTIPLE`.

    It takes on the architecture of any `state_dict` that is loaded into it.
    """

    def __init__(self, architecture: Architecture = ARCHITECTURES["default"]) -> None:
        super().__init__()
        self._build(architecture)

    def _build(self, sizes: Architecture) -> None:
        self.architecture = sizes
        self.context = Context(sizes)
        self.bank, self.output_bank = StridedBank(sizes.filters), StridedBank(sizes.filters)
        self.output_bank.weight = nn.Parameter(self.bank.weight.detach().clone())
        self.log_damping = nn.Parameter(torch.tensor(0.0))
        self.stages = ADMMStack(Stage(sizes) for _ in range(sizes.stages))
        self.last_step_size = Conv(sizes.width, PLANES, 1, gain=0.1)
        self.data_step = LogDataStep()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        stored, like = Architecture.of_state(state, prefix), self.log_damping
        if stored and stored != self.architecture:
            with torch.random.fork_rng([]):
                self._build(stored)
            self.to(like.device, like.dtype).requires_grad_(like.requires_grad).train(self.training)
        super()._load_from_state_dict(state, prefix, *args)

    def project(self) -> None:
        self.bank.project()
        self.output_bank.project()

    def invert(self, psf: Tensor, size: tuple[int, int]) -> Tensor:
        """(ρ + PᵀP·DDᵀ)⁻¹ at each frequency: the z-step's system, the same for every stage."""
        blur = gram_spectra(polyphase_kernel(psf), size)
        curvature = blur @ self.bank.gram(size).to(blur.dtype)
        return SpectralSolve.invert(curvature, self.log_damping.to(psf.dtype).exp())

    def forward(
        self,
        measurements: Measurements,
        precision: torch.dtype,
        inverse: Tensor | None = None,
        callback: Callable[[Tensor, Tensor], None] | None = None,
    ) -> Decomposition:
        """The networks and the maps use `precision`. The batch shares one PSF.

        `callback(data step, estimate)` runs at the start and after each stage.
        """
        samples = self.data_step.prepare(measurements)
        start = quick_log_fill(measurements)
        coarse = F.avg_pool2d(start, _OFFSET_SCALE)
        detail = to_planes(start) - _enlarged_planes(coarse)
        steering, correction = self.context(
            describe(measurements, start, coarse, detail, precision)
        )
        offset = _enlarged_planes(coarse + correction.to(coarse.dtype))
        if inverse is None:
            inverse = self.invert(measurements.psf, (offset.shape[2], offset.shape[3]))

        def watch(iterate: Iterate) -> None:
            if callback is not None:
                callback(iterate.image_dual, iterate.estimate(offset, self.bank))

        iterate = Iterate(detail, steering, image_dual=offset.new_zeros(()))
        watch(iterate)
        clear = clarity(measurements, start) if self.architecture.version > 1 else None
        iterate = self.stages(
            LogProblem(samples, self.bank, inverse, offset, clear), iterate, watch
        )

        estimate = iterate.estimate(offset, self.output_bank)
        step_size = self.last_step_size(iterate.steering).to(estimate.dtype).sigmoid_()
        *_, last = self.stages
        assert isinstance(last, Stage)
        weights = last.trust(clear) if last.trust else None
        step = self.data_step(estimate, samples, weights).step
        estimate = torch.addcmul(estimate, step, step_size, value=3)
        radiance = from_planes(estimate).clamp(*LOG_LIMITS).exp() - LOG_FLOOR
        assert iterate.maps is not None
        return Decomposition(radiance, offset, iterate.maps)


def _enlarged_planes(coarse: Tensor) -> Tensor:
    """The planes of a bilinear enlargement by four, by a convolution at the small size."""
    centres = coarse.new_tensor([-0.375, -0.125, 0.125, 0.375])
    taps = torch.stack([-centres, 1 - centres.abs(), centres], 1).clamp_min(0).view(2, 2, 3)
    kernel = torch.einsum("aiy,bjx,cd->abcijdyx", taps, taps, coarse.new_ones(3).diag())
    padded = channels_last(mirror_pad(coarse, 1, 1, 1, 1), coarse.dtype)
    cells = F.conv2d(padded, kernel.flatten(0, 4)).permute(0, 2, 3, 1).unflatten(3, (2, -1))
    planes = cells.transpose(2, 3).reshape(-1, *(2 * n for n in coarse.shape[2:]), PLANES)
    return planes.permute(0, 3, 1, 2)


def fastest_precision(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware computes in it; emulated, it is slower than float32."""
    if device.type == "cuda" and torch.cuda.is_available():
        native = torch.cuda.get_device_properties(device).major >= 8
    else:
        native = device.type == "cpu" and _CPU_HAS_BFLOAT16
    return torch.bfloat16 if native else torch.float32
