"""Eq. 11 for a capture: the `paper` and `admm` settings of the classical solver."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.tensors import gaussian_blur
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import save_filters
from csc_hdr.layers.admm import ADMMState
from csc_hdr.layers.fill import START_NOISE_TOLERANCE, interpolate
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.layers.problem import Problem, on_periodic_grid
from csc_hdr.layers.stack import ADMMStack
from csc_hdr.methods.classical.in_place import (
    InPlaceIteration,
    filters_at_once,
    scratch_bytes_per_pixel,
)
from csc_hdr.methods.solution import Solution
from csc_hdr.methods.solver import BankSolver, Plan


@dataclass(frozen=True)
class Settings:
    """A classical method's settings, in units in which the most exposed pixels saturate at 1."""

    iterations: int
    beta: Tensor | float
    smoothness: Tensor | float
    image_penalty: float
    map_penalty: float
    margin: int  # mirrored pixels; `admm` fits shadows closely enough to show a narrower one
    as_published: bool


SETTINGS = {
    # λ is what the authors' code applies; the paper prints 0.5e-5. See docs/method.md.
    "paper": Settings(100, 1.5e-5, 3e-5, 6e-5, 3e-4, margin=20, as_published=True),
    "admm": Settings(20, 0.06, 1.0, 1.0, 27.0, margin=26, as_published=False),
}
# The authors' Gaussian, as (σ, radius): it blurs the first offset and normalises contrast.
CONTRAST_WINDOW = (4.77, 6)
_TRUSTED = (0.01, 0.95)  # the part of the sensor's range that `paper` fits


class ClassicalSolver(BankSolver):
    """ADMM with a fixed bank of grey filters. Colour channels are solved one after another."""

    maps_are_linear = True

    def __init__(
        self, filters: FilterBank | Tensor, settings: Settings, tolerance: float = 0.0
    ) -> None:
        super().__init__(filters)
        self.settings, self.tolerance = settings, tolerance
        iteration = InPlaceIteration(
            settings.beta,
            settings.map_penalty,
            image_rho=settings.image_penalty,
            smoothness=settings.smoothness,
        )
        self.iterations = ADMMStack.of(iteration, settings.iterations)

    def extra_repr(self) -> str:
        method = "paper" if self.settings.as_published else "admm"
        return f"{method}, {super().extra_repr()}, {self.settings.iterations} iterations"

    @property
    def asks_for_gradients(self) -> bool:  # type: ignore[override]
        """Whether β or λ requires gradients. They are found by name, as a replica has no
        parameters."""
        held = (getattr(module, "value", None) for module in self.iterations.modules())
        return any(isinstance(value, Tensor) and value.requires_grad for value in held)

    def callbacks(self, measurements: Measurements) -> int:
        cfa = measurements.cfa
        return self.settings.iterations * (len(cfa.filters) if cfa else measurements.value.shape[1])

    def plan(self, capture: Capture, budget: float) -> Plan:
        """Budget for one channel's maps, the filters' spectra, the image's planes and scratch."""
        count = len(self.filters)
        each = 8 * count + 400 + scratch_bytes_per_pixel(count, capture.device)
        return Plan(self.solve_tile, 48, int(budget / each))

    def save(self, path: PathLike) -> None:
        save_filters(path, FilterBank(self.filters))

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        if not self.settings.as_published:
            measurements = measurements.lifted()
        samples = measurements.by_filter()
        planes = [
            self._solve_channel(samples.channel(index), keep_maps, callback)
            for index in range(samples.value.shape[1])
        ]
        radiance, offset, maps, histories = zip(*planes, strict=True)
        # A channel that met the tolerance early keeps its last residuals.
        length = max(map(len, histories))
        residuals = [torch.cat([h, h[-1:].expand(length - len(h), 2)]) for h in histories]
        return Solution(
            radiance=measurements.in_colour(torch.cat(radiance, 1)).clamp_min(0),
            offset=measurements.in_colour(torch.cat(offset, 1)),
            maps=torch.cat(maps, 1),
            residuals=torch.stack(residuals).amax(0),
        )

    def _solve_channel(
        self,
        measurements: Measurements,
        keep_maps: bool,
        callback: Callable[[int, Tensor], None] | None,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        problem, history = self.pose(measurements), []

        def watch(state: ADMMState) -> bool:
            history.append(state.residuals)
            if callback is not None:
                callback(len(history), state.residuals)
            return self.tolerance > 0 and bool(state.residuals.max() < self.tolerance)

        state = self.iterations[0].finish(problem, self.iterations(problem, callback=watch))  # type: ignore[operator]
        unit = measurements.saturation
        radiance = problem.radiance(state) / unit
        offset = torch.fft.irfft2(state.offset, s=problem.size)[problem.window] / unit
        maps = radiance.new_empty(0, 1)
        if keep_maps:
            maps = (state.maps[problem.window].flatten(1, 2) / unit).unsqueeze(1)
        return radiance, offset, maps, torch.stack(history)

    def pose(self, measurements: Measurements) -> Problem:
        """Pose Eq. 11 of Serrano et al. on a periodic grid, with the capture mirrored out."""
        samples, window = on_periodic_grid(measurements, self.filters, self.settings.margin)
        at_once = filters_at_once(len(self.filters), samples.value)
        if self.settings.as_published:
            level = (samples.value * samples.exposure).masked_fill(samples.saturated, 1)
            problem = Problem(
                self.filters,
                samples.psf,
                low=samples.value,
                high=samples.value,
                weight=samples.exposure**2 * ((level >= _TRUSTED[0]) & (level <= _TRUSTED[1])),
                start=gaussian_blur(interpolate(samples, START_NOISE_TOLERANCE), *CONTRAST_WINDOW),
                filters_at_once=at_once,
            )
        else:
            problem = Problem.relative(samples, self.filters, at_once)
        problem.window = window
        return problem
