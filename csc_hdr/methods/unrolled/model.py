"""ADMM unrolled into a few trained stages.

Log radiance is x = o + Dz: a smooth offset, and RGB filters at stride 2. The stages minimise

    f(o + Dz) + Σ θ|w|    subject to    w = z,

where f is the misfit to the capture. Each replaces f by a quadratic around the present x, whose
slope comes from the camera's physics and whose curvature is the PSF's, PᵀP. That makes the z-step
a spectral solve. The filters, the penalties and the thresholds θ are learned.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.layers import ADMMStack, LogDataStep, Shrinkage, SpectralSolve, StridedBank
from csc_hdr.layers.data_step import LOG_LIMITS, LogSamples
from csc_hdr.layers.fill import quick_log_fill
from csc_hdr.layers.planes import PLANES, from_planes, polyphase_kernel, to_planes
from csc_hdr.layers.spectral import gram_spectra
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.unrolled.steering import Context, Conv, Thresholds, describe
from csc_hdr.tensors import is_plain_inference

SIZE_MULTIPLE = 16
_OFFSET_SCALE = 4
_LONGEST_STEP = 4
_STRIP_ELEMENTS = 2**19


@dataclass(frozen=True)
class Architecture:
    stages: int = 8
    filters: int = 48
    width: int = 32
    inner_width: int = 48
    coarse_width: int = 64


@dataclass
class LogProblem:
    """All that stays fixed from stage to stage."""

    samples: LogSamples
    bank: StridedBank
    inverse: Tensor
    offset: Tensor


@dataclass
class Iterate:
    estimate: Tensor  # x
    steering: Tensor
    image_dual: Tensor
    maps: Tensor | None = None  # w
    map_target: Tensor | None = None  # ξ = w − dual


class Stage(nn.Module):
    """One ADMM iteration, with its own penalties and thresholds."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.step_size = Conv(architecture.width, PLANES, 1, gain=0.1)
        self.thresholds = Thresholds(
            architecture.filters, architecture.width, architecture.inner_width
        )
        self.image_dual_gain = nn.Parameter(torch.tensor(0.2))
        self.map_dual_gain = nn.Parameter(torch.full((architecture.filters, 1, 1), 0.1))
        self.data_step, self.solve, self.shrinkage = LogDataStep(), SpectralSolve(), Shrinkage()

    def forward(self, problem: LogProblem, last: Iterate) -> Iterate:
        bank, offset = problem.bank, problem.offset

        # The data step, and the image's dual.
        descent = self.data_step(last.estimate, problem.samples)
        push = descent.step * self.step_size(last.steering).to(offset.dtype).sigmoid_()
        push = torch.addcmul(push, self.image_dual_gain, last.image_dual)
        mismatch = push * _LONGEST_STEP
        if last.maps is None:  # no maps yet code the first guess's detail
            mismatch = mismatch + last.estimate - offset

        # The z-step.
        residual = self.solve(mismatch, problem.inverse)
        sums = bank.analyse(residual.to(last.steering.dtype, memory_format=torch.channels_last))
        if last.maps is not None:
            sums = sums.add_(last.maps)

        # Shrinkage, and the maps' dual.
        steering = self.thresholds(last.steering, sums, descent)
        maps, target = self._shrink(sums, steering)
        return Iterate(offset + bank.synthesise(target), steering, push, maps, target)

    def _shrink(self, sums: Tensor, steering: Tensor) -> tuple[Tensor, Tensor]:
        """w and w − dual. Unless a graph is being recorded, w takes the place of `sums`."""
        gain = self.map_dual_gain.to(sums.dtype)
        if not is_plain_inference() or sums.device.type != "cpu":
            maps, dual = self.shrinkage.split(sums, *self.thresholds.dead_zone(steering))
            return maps, torch.addcmul(maps, dual, gain, value=-1)
        # A CPU is bound by its memory here, so it takes strips that stay in the cache.
        target, rows = torch.empty_like(sums), max(1, _STRIP_ELEMENTS // sums[:, :, 0].numel())
        for maps, state, result in zip(
            *(t.split(rows, 2) for t in (sums, steering, target)), strict=True
        ):
            below, above = self.thresholds.dead_zone(state)
            dual = torch.clamp(maps, below, above, out=below)
            torch.addcmul(maps.sub_(dual), dual, gain, value=-1, out=result)
        return sums, target


class UnrolledADMM(nn.Module):
    """The trained model, on RGB measurements whose sides are multiples of `SIZE_MULTIPLE`."""

    def __init__(self, architecture: Architecture | None = None) -> None:
        super().__init__()
        self.architecture = architecture = architecture or Architecture()
        self.context = Context(architecture.width, architecture.coarse_width)
        self.bank, self.output_bank = (
            StridedBank(architecture.filters),
            StridedBank(architecture.filters),
        )
        self.output_bank.load_state_dict(self.bank.state_dict())
        self.log_damping = nn.Parameter(torch.tensor(0.0))
        self.stages = ADMMStack(Stage(architecture) for _ in range(architecture.stages))
        self.last_step_size = Conv(architecture.width, PLANES, 1, gain=0.1)
        self.data_step = LogDataStep()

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
        callback: Callable[[Iterate], None] | None = None,
    ) -> Solution:
        """The networks and the maps use `precision`. The batch shares one PSF."""
        samples = self.data_step.prepare(measurements)
        start = quick_log_fill(measurements)
        coarse = F.avg_pool2d(start, _OFFSET_SCALE)
        detail = to_planes(start - _enlarge(coarse))
        steering, correction = self.context(
            describe(measurements, start, coarse, detail, precision)
        )
        smooth = _enlarge(coarse + correction.to(coarse.dtype).contiguous())
        offset = to_planes(smooth)
        if inverse is None:
            inverse = self.invert(measurements.psf, (offset.shape[2], offset.shape[3]))

        iterate = Iterate(offset + detail, steering, image_dual=offset.new_zeros(()))
        if callback:
            callback(iterate)
        iterate = self.stages(LogProblem(samples, self.bank, inverse, offset), iterate, callback)

        assert iterate.maps is not None and iterate.map_target is not None
        estimate = offset + self.output_bank.synthesise(iterate.map_target)
        step_size = self.last_step_size(iterate.steering).to(estimate.dtype).sigmoid_()
        estimate = torch.addcmul(
            estimate, self.data_step(estimate, samples).step, step_size, value=3
        )
        radiance = from_planes(estimate).clamp(*LOG_LIMITS).exp() - LOG_FLOOR
        return Solution(radiance, smooth.exp(), iterate.maps, radiance.new_empty(0, 2))


def _enlarge(coarse: Tensor) -> Tensor:
    return F.interpolate(coarse, scale_factor=float(_OFFSET_SCALE), mode="bilinear")


def fastest_precision(device: torch.device) -> torch.dtype:
    """bfloat16 where the hardware computes in it; emulated, it is slower than float32."""
    if device.type == "cpu":
        native = torch.cpu._is_amx_tile_supported() or torch.cpu._is_avx512_bf16_supported()
    else:
        native = (
            device.type == "cuda"
            and torch.cuda.is_available()
            and torch.cuda.get_device_capability(device)[0] >= 8
        )
    return torch.bfloat16 if native else torch.float32
