"""ADMM unrolled into a few trained stages.

Log radiance is x = o + Dz: a smooth offset, and RGB filters at stride 2. The stages minimise

    f(o + Dz) + Σ θw    subject to    w = z ≥ 0,

where f is the misfit to the capture. Each replaces f by a quadratic around the present x, whose
slope comes from the camera's physics and whose curvature is the PSF's, PᵀP. That makes the z-step
a spectral solve, the same at every stage, and so a fixed, short filter. The filters D, the penalty
ρ and the thresholds θ are learned.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor, nn

from csc_hdr.camera.measurements import LOG_FLOOR, Measurements
from csc_hdr.core.errors import InputError
from csc_hdr.core.tensors import ceil_div
from csc_hdr.kernels.fusion import pointwise
from csc_hdr.layers import ADMMStack, SpectralSolve, StridedBank
from csc_hdr.layers.convolutions import Conv
from csc_hdr.layers.data_step import LOG_LIMITS
from csc_hdr.layers.sample_step import blur_kernels
from csc_hdr.layers.spectral import gram_spectra
from csc_hdr.layers.unshuffled import UNSHUFFLED_RGB, convolve, shuffle
from csc_hdr.methods.shadows import mend_planes
from csc_hdr.methods.solution import Solution, residuals_of
from csc_hdr.methods.trained_model import TrainedModel
from csc_hdr.methods.unrolled.architecture import Architecture
from csc_hdr.methods.unrolled.clipped_regions import smooth_clipped_regions
from csc_hdr.methods.unrolled.context import Context
from csc_hdr.methods.unrolled.stage import GatedDataStep, Stage, StageProblem, StageState

SIZE_MULTIPLE = 16
_GRID = (8, 8)  # on which the z-step is derived; its filter has died out well within that


class UnrolledADMM(TrainedModel):
    architecture: Architecture
    corrections: tuple[str, ...] = ("clipped", "shadows")  # so that a study can leave each out

    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.architecture = sizes
        self.context = Context(sizes)
        self.first_maps = Conv(sizes.filters, sizes.filters, 1, gain=0.3, scale=0.3)
        self.bank, self.solve = StridedBank(sizes.filters, norm=0.4), SpectralSolve()
        self.log_damping = nn.Parameter(torch.tensor(0.0))
        self.stages = ADMMStack(Stage(sizes.filters, sizes.timed) for _ in range(sizes.stages))
        self.output = Output(sizes.filters, sizes.timed)

    @property
    def bytes_per_pixel(self) -> int:
        return 12 * self.architecture.filters + 200

    @property
    def is_light(self) -> bool:
        return self.architecture.stages <= 3

    @property
    def halo(self) -> int:
        return 24 if self.is_light and not self.knows_motion else 32

    @property
    def knows_motion(self) -> bool:
        return self.architecture.timed

    def for_motion(self) -> "UnrolledADMM":
        """Copy the model, and add the parts for motion. They start at zero, so the results stay."""
        timed = UnrolledADMM(replace(self.architecture, timed=True))
        timed.load_state_dict(self.state_dict(), strict=False)
        return timed

    def deepened(self, count: int) -> "UnrolledADMM":
        """Copy the model with `count` stages. Each new one starts close to the identity."""
        extra, stages = count - len(self.stages), []
        if extra < 0:
            raise InputError(f"a model of {len(self.stages)} stages cannot be cut to {count}")
        copied = [(new + 1) * len(self.stages) // (extra + 1) for new in range(extra)]
        for index, stage in enumerate(self.stages):
            assert isinstance(stage, Stage)
            stages += [stage, *(stage.near_identity_copy() for _ in range(copied.count(index)))]
        deeper = deepcopy(self)
        deeper.architecture = replace(self.architecture, stages=count)
        deeper.stages = ADMMStack(map(deepcopy, stages))
        return deeper

    def to_train_on(self, measurements: Measurements, precision: torch.dtype) -> Tensor:
        return self(measurements, precision, correct=False).radiance

    def system(self, psf: Tensor) -> Tensor:
        """Return Dᵀ(ρ + PᵀP·DDᵀ)⁻¹ as a (K, 12, 3, 3) kernel, or one for each image's own PSF."""
        curvature = self.bank.gram(_GRID)
        if blur := blur_kernels(psf):
            lens = gram_spectra(blur[0], _GRID)
            curvature = lens @ curvature.to(lens.dtype)
        inverse = self.solve.invert(curvature, self.log_damping.to(psf.dtype).exp())
        return self.solve.then_filter(self.bank.filters, inverse)

    def forward(
        self,
        measurements: Measurements,
        precision: torch.dtype,
        system: Tensor | None = None,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
        correct: bool = True,
    ) -> Solution:
        _, channels, height, width = measurements.value.shape
        padded, top, left = _aligned(measurements.lifted())
        samples, hidden, offset, log_snr, motion = self.context(padded, precision)
        problem = StageProblem(
            samples,
            log_snr,
            motion,
            samples.reached.take(offset),
            self.bank.synthesis.to(precision),
            self.system(measurements.psf) if system is None else system,
        )
        first = self.first_maps(hidden)
        # A view, since one tensor given twice would be a case of its own to `torch.compile`.
        iterate, history = StageState(hidden, first, first.view_as(first)), []
        if keep_maps or callback is not None:
            estimates = [problem.estimate(first)]

            def record(state: StageState) -> None:
                assert state.step is not None
                estimates[:] = estimates[-1], problem.estimate(state.target)
                history.append(residuals_of(state.step, *estimates))
                if callback is not None:
                    callback(len(history), history[-1])

            iterate = self.stages(problem, iterate, record)
        else:
            iterate = self.stages(problem, iterate)

        def picture(image: Tensor) -> Tensor:
            image = image[..., top : top + height, left : left + width] / padded.saturation
            return image.mean(1, keepdim=True) if channels == 1 and not padded.cfa else image

        level, agreement = self.output(problem, iterate, offset)
        corrections = self.corrections if correct else ()
        if "clipped" in corrections:
            level = smooth_clipped_regions(level, padded)
        light = _less_floor(level)
        if "shadows" in corrections:
            light = mend_planes(light, padded, samples.sampling, agreement)
        radiance = picture(shuffle(light))
        if not keep_maps:
            return Solution.of_radiance(radiance)
        maps = iterate.maps[..., top // 2 :, left // 2 :]
        maps = maps[..., : ceil_div(height, 2), : ceil_div(width, 2)]
        offset = picture(shuffle(offset).exp())
        return Solution(radiance, offset, maps.to(radiance.dtype), torch.stack(history))


class Output(nn.Module):
    """The last layer, which synthesises log radiance from the maps and takes one more data step."""

    def __init__(self, filters: int, timed: bool) -> None:
        super().__init__()
        self.correction = nn.Parameter(torch.zeros(filters, 9 * UNSHUFFLED_RGB))  # of the bank
        self.data_step = GatedDataStep(filters, timed)

    def forward(
        self, problem: StageProblem, last: StageState, offset: Tensor
    ) -> tuple[Tensor, Tensor | float]:
        """Return log radiance, and each sample's agreement with the shortest exposure."""
        correction = self.correction.view(-1, 3, 3, UNSHUFFLED_RGB).permute(3, 0, 1, 2) / 2
        synthesis = (problem.synthesis + correction).to(last.target.dtype)
        estimate = convolve(last.target, synthesis, then=(_sum, offset))
        reached = problem.samples.reached
        descent, agreement = self.data_step(problem, reached.take(estimate), last.hidden)
        return _bounded_sum(estimate, reached.spread(descent.step)), agreement


@pointwise
def _sum(detail: Tensor, offset: Tensor) -> Tensor:
    return offset + detail  # not in place, since the offset is more precise


@pointwise
def _bounded_sum(estimate: Tensor, step: Tensor) -> Tensor:
    return (estimate + step).clamp(*LOG_LIMITS)


@pointwise
def _less_floor(level: Tensor) -> Tensor:
    return level.exp() - LOG_FLOOR


def margins(measurements: Measurements) -> tuple[int, int, int, int]:
    """Return the top, bottom, left and right padding that ends on a multiple.

    Bayer and Quad Bayer then start on red. The models know any other array in every phase.
    """
    cfa, (height, width) = measurements.cfa, measurements.value.shape[2:]
    top, left = (cfa and cfa.distance_to_red) or (0, 0)
    # Not by `%`, so that an exporter can tell that any size becomes a multiple.
    bottom, right = (
        ceil_div(side, SIZE_MULTIPLE) * SIZE_MULTIPLE - side
        for side in (top + height, left + width)
    )
    return top, bottom, left, right


def _aligned(measurements: Measurements) -> tuple[Measurements, int, int]:
    """Pad with missing samples. Also return by how much, at the top and at the left."""
    top, bottom, left, right = margins(measurements)
    if torch.compiler.is_exporting() or top or left or bottom or right:
        measurements = measurements.padded(top, bottom, left, right)
    return measurements if measurements.cfa else measurements.as_rgb(), top, left
