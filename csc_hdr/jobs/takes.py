"""Taking the frames of one take from their files to their results."""

import warnings
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path

from csc_hdr.camera.calibration import Calibration
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.calibrations import write_calibration
from csc_hdr.io.captures import Place
from csc_hdr.io.files import PathLike
from csc_hdr.io.records import Record
from csc_hdr.io.video import is_video
from csc_hdr.jobs.findings import clipping_line
from csc_hdr.jobs.inputs import Take
from csc_hdr.jobs.joining import Joiner, Step
from csc_hdr.jobs.naming import Namer, Target
from csc_hdr.jobs.outputs import Look, drafting, is_shown, look_of, scale_of_clip, write_frame
from csc_hdr.jobs.pipeline import pipeline
from csc_hdr.jobs.records import settings_text
from csc_hdr.jobs.report import Report
from csc_hdr.jobs.solving import Drafter, FrameSolver, Solved
from csc_hdr.jobs.sources import Source, Sources
from csc_hdr.jobs.video import filming
from csc_hdr.methods.readings.merging import step_file
from csc_hdr.methods.selection import shipped_files
from csc_hdr.raw.reader import CaptureReader
from csc_hdr.raw.shots import RawShot


class TakeRunner:
    """Reads, solves and writes frames that share one survey, one look and one record."""

    def __init__(
        self,
        take: Take,
        targets: list[Target],
        reader: CaptureReader,
        solver: FrameSolver,
        namer: Namer,
        on_failure: Callable[[InputError], None],
    ) -> None:
        self.take, self.targets, self.settings = take, targets, solver.settings
        self._unsurveyed, self._solver, self._namer = reader, solver, namer
        self._on_failure = on_failure
        self._said: set[str] = set()
        self._calibration: Calibration | None = None

    def has_finished(self, target: Target) -> bool:
        # With no output, there is no need of the look that the record holds.
        return target.outputs[0].exists() and target.is_finished(self._recorded_settings)

    def run(self, targets: Sequence[Target]) -> Report:
        report = Report(findings={line: line for line in self._sources.findings})
        if self._look and self.settings.exposure is None:
            line = f"one exposure for all frames: `exposure={self._look.stops:g}`"
            report.findings[line] = line
        if is_video(targets[0].outputs[0]):
            try:
                self._film(targets[0], report)
            except InputError as error:
                self._fail(error, report)
            return report
        by_place = {target.places[0]: target for target in targets}
        is_a_dng_clip = self.settings.format == "dng" and len(self.take.places) > 1
        scale = scale_of_clip(self._sources) if is_a_dng_clip and not self.settings.merge else None

        def write(place: Place, solved: Solved) -> None:
            target = by_place[place]
            self._namer.check_again(target)
            record = self._record_of(target)
            write_frame(target.outputs, solved, self.settings, record, scale, self._look)
            report.written.append(target.outputs[0])

        with drafting(targets[0].outputs[0], self.settings) as drafter:
            # Of several pictures, each is written while the next is solved.
            own_drafter = drafter if len(targets) == 1 and scale is None else None
            for _, failure in self._through([*by_place], write, report, own_drafter):
                self._fail(failure, report)
        return report

    def save_calibration(self, path: PathLike, finished: Collection[Path]) -> None:
        """Write the calibration under which the first frame that has a result passed its check."""
        targets = [target for target in self.targets if target.outputs[0] in finished]
        if targets and self._calibration is None:  # an earlier run or another process solved it
            with warnings.catch_warnings(action="ignore"):
                shot = self._reader.open(targets[0].places[0])
                self._calibration = self._solver(shot, self._reader).calibration
        if targets and self._calibration is not None:
            sensor = self._reader.options.sensor
            colours = {"white_balance": sensor.white_balance, "color_matrix": sensor.color_matrix}
            write_calibration(path, self._calibration.holding(**colours))

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self.take, self._unsurveyed, self.settings)

    @property
    def _reader(self) -> CaptureReader:
        return self._sources.readers[0]

    @cached_property
    def _look(self) -> Look | None:
        """The exposure and the tone curve that the frames share, if they do."""
        exposure, outputs = self.settings.exposure, self.targets[0].outputs
        is_shared = is_video(outputs[0]) or (self.take.is_sequence and len(self.take.places) > 1)
        if not is_shown(outputs) or exposure == "each" or (exposure is None and not is_shared):
            return None
        return look_of(self._sources, self.settings)

    @cached_property
    def _recorded_settings(self) -> str:
        settings = self.settings
        resolved: dict[str, object] = {
            "method": settings.chosen_method,
            "preset": None,
            "dark": [*self._unsurveyed.options.darks] or None,
            "exposure": self._look.stops if self._look else settings.exposure,
            "neighbours": settings.neighbours_in(self.take.is_sequence) or None,
            "self_calibration": None if settings.self_calibration else "no",
        }
        if is_video(self.targets[0].outputs[0]):
            places = self.targets[0].places
            resolved["part"] = [self.take.places.index(places[0]), len(places)]
        weights = shipped_files(settings.chosen_method, **settings.solver_options)
        if resolved["neighbours"] or settings.merge or settings.staggered is not None:
            weights.append(step_file(settings.preset or "default"))
        return settings_text("reconstruct", vars(settings) | resolved, weights)

    def _record_of(self, target: Target) -> str:
        return str(Record(target.source, self._recorded_settings))

    def _film(self, target: Target, report: Report) -> None:
        record = self._record_of(target)
        with filming(target, self._reader, self.settings, self._look, record) as film:
            with closing(self._through(target.places, film.write, report)) as failures:
                for _, error in failures:
                    self._fail(error, report)
                    film.note_failure(error)
            self._namer.check_again(target)
        report.written.append(target.outputs[0])

    def _through(
        self,
        places: Sequence[Place],
        write: Callable[[Place, Solved], None],
        report: Report,
        drafter: Drafter | None = None,
    ) -> Generator[tuple[Place, InputError], None, None]:
        """Take frames through the three steps, and yield those that fail."""
        joiner, shares = Joiner(self._sources, self._solver, drafter), []

        def solve(step: Step, shots: dict[Source, RawShot | InputError]) -> Solved:
            solved = joiner.solve(step, shots)
            self._calibration = self._calibration or solved.calibration
            shares.append(solved.clipping)
            for key, line in solved.findings.items():
                report.findings.setdefault(key, line)
            self._warn_of(solved)
            return solved

        def finish(step: Step, solved: Solved) -> None:
            write(step.place, solved)

        with closing(pipeline(joiner.steps(places), joiner.read, solve, finish)) as steps:
            outcomes: Iterator[tuple[Step, InputError | None]] = steps
            if self.settings.progress and len(places) > 1:
                from tqdm.auto import tqdm

                outcomes = tqdm(steps, total=len(places), unit="frame", disable=None)
            yield from ((step.place, error) for step, error in outcomes if error)
        report.findings |= clipping_line(shares)

    def _warn_of(self, solved: Solved) -> None:
        """Warn of each fault that was forced, and once of each remark."""
        for diagnostic in solved.diagnostics:
            if diagnostic.fails or str(diagnostic) not in self._said:
                warnings.warn(f"{solved.shot.name}: {diagnostic}", InputWarning, stacklevel=1)
            self._said.add(str(diagnostic))

    def _fail(self, error: InputError, report: Report) -> None:
        report.failed.append(str(error))
        self._on_failure(error)
