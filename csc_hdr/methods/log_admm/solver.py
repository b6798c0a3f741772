"""The `log-admm` method: a bank, a schedule, and the iterations that run on them."""

from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.measurements import Measurements
from csc_hdr.core.errors import InputError
from csc_hdr.io.files import PathLike
from csc_hdr.io.weights import general_schedule, save_filters
from csc_hdr.layers.filter_bank import FilterBank
from csc_hdr.methods.log_admm.completion import completed
from csc_hdr.methods.log_admm.dictionary import reach_of
from csc_hdr.methods.log_admm.iteration import Iterate, LogIteration
from csc_hdr.methods.log_admm.problem import LogProblem, mixed
from csc_hdr.methods.log_admm.schedule import check_schedule, steps_of, trained_iterations
from csc_hdr.methods.shadows import mend_picture
from csc_hdr.methods.solution import Solution, residuals_of
from csc_hdr.methods.solver import BankSolver, Plan, Solver

_CPU_TILE_PIXELS = 400_000  # larger tiles are slower
_LEAST_FUSED_PIXELS = 200_000


class LogSolver(BankSolver):
    """The `log-admm` solver. It runs the bank's own schedule, or else completes the bank and
    runs the general one."""

    completes: Tensor | None  # only a mark, for the `state_dict`

    def __init__(
        self,
        filters: FilterBank | Tensor,
        iterations: int | None = None,
        schedule: Tensor | None = None,
    ) -> None:
        super().__init__(filters)
        if schedule is None:
            schedule = getattr(filters, "schedule", None)
        self.register_buffer("completes", self.filters.new_ones(()) if schedule is None else None)
        schedule = general_schedule() if schedule is None else schedule
        check_schedule(schedule)
        if iterations is not None and iterations < 1:
            raise InputError(f"a solver needs at least one iteration, not {iterations}")
        self.schedule = nn.Parameter(schedule.detach().to(self.filters, copy=True))
        self.iterations, self.iteration = iterations, LogIteration()

    def extra_repr(self) -> str:
        return f"log-admm, {super().extra_repr()}, {self.count} iterations"

    def callbacks(self, measurements: Measurements) -> int:
        return self.count

    @property
    def count(self) -> int:
        return self.iterations or trained_iterations(self.schedule)

    @property
    def all_filters(self) -> Tensor:
        """The bank's filters, and any that complete them."""
        return self.filters if self.completes is None else completed(self.filters)

    def forward(
        self,
        measurements: Measurements,
        keep_maps: bool = False,
        callback: Callable[[int, Tensor], None] | None = None,
    ) -> Solution:
        problem = LogProblem(measurements, self.all_filters.to(measurements.value.dtype))
        last, history = problem.start, []
        for index, state in enumerate(self.iterates(problem, keep_maps), 1):
            if keep_maps or callback is not None:
                assert state.move is not None
                history.append(residuals_of(state.move, last, state.estimate))
            if callback is not None:
                callback(index, history[-1])
            last = state.estimate

        light = problem.light(problem.without_rings(state.estimate))
        radiance = problem.picture(mend_picture(light, measurements.lifted())).clamp_min(0)
        if not keep_maps:
            return Solution.of_radiance(radiance)
        assert state.offset is not None and state.maps is not None
        bank, count, offset = problem.dictionary, len(self.filters), state.offset
        if self.completes is not None:  # so that the caller's own filters rebuild the rest
            offset = offset + bank.synthesise(F.pad(state.maps[..., count:], (count, 0)))
        offset = problem.picture(mixed(problem.cropped(offset), *problem.to_rgb).exp())
        maps = (problem.cropped(state.maps) * bank.map_units)[..., :count]
        maps = maps[:, : 1 if problem.is_grey else 3].permute(0, 1, 4, 2, 3)
        return Solution(radiance, offset, maps, torch.stack(history))

    def iterates(self, problem: LogProblem, keep_maps: bool = False) -> Iterator[Iterate]:
        """Yield the result after each iteration. Before the last trained one, that is a running
        mean, since momentum makes the iterates overshoot."""
        schedule, zero = self.schedule.to(problem.start.dtype), problem.start.new_zeros(())
        trained = trained_iterations(schedule)
        result = state = Iterate(problem.start, problem.start, zero, zero)
        for count, step in enumerate(
            steps_of(schedule, self.count, problem.is_mosaic, problem.psf), 1
        ):
            state = self.iteration(problem, state, step, keep_maps)
            if count > trained:  # ever shorter steps, since the last one was not made to repeat
                result = _between(result, state, 0.5 / (count - trained + 1) ** 2)
                state = result._replace(previous=result.estimate)
            else:
                result = state if count in (1, trained) else _between(result, state, 0.5)
            yield result

    def to_load(self, state: Mapping[str, Any], prefix: str) -> Solver:
        """Hand a bank with no schedule to `admm`, which stored it up to release 0.3."""
        has_bank = f"{prefix}bank.weight" in state or f"{prefix}bank" in state
        if not has_bank or f"{prefix}schedule" in state:
            return self
        from csc_hdr.legacy.state_dicts import classical_solver

        return classical_solver(self, self.iterations)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}schedule" in state:  # it was learned either with the Haar filters or without
            self.completes = self.filters.new_ones(()) if f"{prefix}completes" in state else None
        super()._load_from_state_dict(state, prefix, *args)

    def plan(self, capture: Capture, budget: float) -> Plan:
        count = len(self.all_filters)
        pixels = budget / (600 + 80 * count)
        if capture.device.type == "cpu" and not torch.is_grad_enabled():
            pixels = min(_CPU_TILE_PIXELS, budget / (600 + 12 * count))
        halo = 28 + reach_of(self.filters)
        return Plan(self.solve_tile, halo, int(pixels), least_fused=_LEAST_FUSED_PIXELS)

    def save(self, path: PathLike) -> None:
        if self.completes is None:
            bank = FilterBank(self.filters, self.schedule)
        elif self.schedule.equal(general_schedule().to(self.schedule)):
            bank = FilterBank(self.filters)
        else:  # a schedule that has learned needs the filters that it learned with
            filters = self.all_filters
            bank = FilterBank(filters / filters.norm(dim=(1, 2)).max(), self.schedule)
        save_filters(path, bank)

    def exportable(self, camera: CodedCamera) -> nn.Module:
        return _Radiance(deepcopy(self).to("cpu", torch.float32))


def _between(last: Iterate, new: Iterate, share: float) -> Iterate:
    parts = ("estimate", "offset", "maps") if new.maps is not None else ("estimate",)
    return new._replace(**{n: getattr(last, n).lerp(getattr(new, n), share) for n in parts})


class _Radiance(nn.Module):
    def __init__(self, solver: LogSolver) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, measurements: Measurements) -> Tensor:
        return self.solver(measurements).radiance
