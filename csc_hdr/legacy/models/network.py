"""The stages of releases 0.1 and 0.2, on RGB measurements whose sides are multiples of 16."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.tensors import average_pool, constant, mirror_pad
from csc_hdr.layers import ADMMStack, LogDataStep, SpectralSolve, StridedBank
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.layers.fill import quick_log_fill
from csc_hdr.layers.spectral import gram_spectra
from csc_hdr.layers.unshuffled import (
    UNSHUFFLED_RGB,
    channels_last,
    polyphase_kernel,
    shuffle,
    unshuffle,
)
from csc_hdr.legacy.models.architecture import LegacyArchitecture
from csc_hdr.legacy.models.confidence import log_snr
from csc_hdr.legacy.models.context import Context, describe
from csc_hdr.legacy.models.stage import Iterate, LogProblem, Stage
from csc_hdr.methods.trained_model import TrainedModel

_OFFSET_SCALE = 4


class Decomposition(NamedTuple):
    radiance: Tensor
    log_offset: Tensor  # as planes
    maps: Tensor


class LegacyNetwork(TrainedModel):
    architecture: LegacyArchitecture

    def __init__(self, sizes: LegacyArchitecture) -> None:
        super().__init__()
        self.architecture = sizes
        self.context = Context(sizes)
        self.bank, self.output_bank = StridedBank(sizes.filters), StridedBank(sizes.filters)
        self.output_bank.weight = nn.Parameter(self.bank.weight.detach().clone())
        self.log_damping = nn.Parameter(torch.tensor(0.0))
        self.stages = ADMMStack(Stage(sizes) for _ in range(sizes.stages))
        self.last_step_size = Conv(sizes.width, UNSHUFFLED_RGB, 1, gain=0.1)
        self.data_step = LogDataStep()

    def invert(self, psf: Tensor, size: tuple[int, int]) -> Tensor:
        """Return the z-step's system (ρ + PᵀP·DDᵀ)⁻¹ at each frequency, for every stage."""
        blur = gram_spectra(polyphase_kernel(psf), size)
        curvature = blur @ self.bank.gram(size).to(blur.dtype)
        return SpectralSolve.invert(curvature, self.log_damping.to(psf.dtype).exp())

    def decompose(
        self,
        measurements: Measurements,
        precision: torch.dtype,
        inverse: Tensor,
        callback: Callable[[Tensor, Tensor], None] | None,
    ) -> Decomposition:
        """Run the stages. `callback(data step, estimate)` runs at the start and after each."""
        samples = self.data_step.prepare(measurements)
        start = quick_log_fill(measurements)
        coarse = average_pool(start, _OFFSET_SCALE)
        detail = unshuffle(start) - _upsampled(coarse)
        hidden, correction = self.context(describe(measurements, start, coarse, detail, precision))
        offset = _upsampled(coarse + correction.to(coarse.dtype))

        def watch(iterate: Iterate) -> None:
            if callback is not None:
                callback(iterate.image_dual, iterate.estimate(offset, self.bank))

        iterate = Iterate(detail, hidden, image_dual=offset.new_zeros(()))
        watch(iterate)
        snr = log_snr(measurements, start) if self.architecture.version > 1 else None
        iterate = self.stages(LogProblem(samples, self.bank, inverse, offset, snr), iterate, watch)

        estimate = iterate.estimate(offset, self.output_bank)
        step_size = self.last_step_size(iterate.hidden).to(estimate.dtype).sigmoid_()
        *_, last = self.stages
        assert isinstance(last, Stage)
        weights = last.trust(snr) if last.trust else None
        step = self.data_step(estimate, samples, weights).step
        estimate = torch.addcmul(estimate, step, step_size, value=3)
        radiance = shuffle(estimate).clamp(*LOG_LIMITS).exp() - LOG_FLOOR
        assert iterate.maps is not None
        return Decomposition(radiance, offset, iterate.maps)


def _upsampled(coarse: Tensor) -> Tensor:
    """Upsample bilinearly by four, to unshuffled channels, by a convolution at the small size."""
    centres = constant((-0.375, -0.125, 0.125, 0.375), coarse.device, coarse.dtype)
    taps = torch.stack([-centres, 1 - centres.abs(), centres], 1).clamp_min(0).view(2, 2, 3)
    kernel = torch.einsum("aiy,bjx,cd->abcijdyx", taps, taps, coarse.new_ones(3).diag())
    padded = channels_last(mirror_pad(coarse, 1, 1, 1, 1), coarse.dtype)
    cells = F.conv2d(padded, kernel.flatten(0, 4)).permute(0, 2, 3, 1).unflatten(3, (2, -1))
    planes = cells.transpose(2, 3).reshape(-1, *(2 * n for n in coarse.shape[2:]), UNSHUFFLED_RGB)
    return planes.permute(0, 3, 1, 2)
