"""From files of scenes to files of coded captures."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from csc_hdr.camera.capture import Capture
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.metering import Survey, meter, meter_highlights, sample_evenly
from csc_hdr.camera.timing import pan
from csc_hdr.core.errors import InputError, blame
from csc_hdr.core.lazy import OnDemand
from csc_hdr.io.capture_chunk import write_capture
from csc_hdr.io.discovery import find_files, is_pattern
from csc_hdr.io.files import PathLike, make_folder
from csc_hdr.io.images import READ_FORMATS, format_of, read_image
from csc_hdr.io.records import Record, is_simulated
from csc_hdr.jobs.naming import Namer, Request, Target, is_a_folder
from csc_hdr.jobs.pipeline import pipeline
from csc_hdr.jobs.records import settings_text
from csc_hdr.jobs.report import Report
from csc_hdr.jobs.settings import CameraSettings
from csc_hdr.raw.reader import spread

_METERED_FRAMES = 8


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(CameraSettings):
    metering: str | None = None
    dynamic_range: float | None = None
    align: str | None = None
    pan: tuple[float, float] | None = None
    layer: str | None = None
    seed: int = 0
    overwrite: bool = False

    def camera_arguments(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("metering", "dynamic_range", "align")}
        return super().camera_arguments() | {name: one for name, one in own.items() if one}


def simulate_files(
    inputs: Sequence[PathLike],
    output: Path,
    settings: SimulationSettings,
    on_failure: Callable[[InputError], None],
) -> Report:
    """Photograph scenes under one mask and one exposure; or sub-frames, as one capture."""
    camera, report = CodedCamera(**settings.camera_arguments()), Report()
    if settings.align and camera.coded_by != "time":
        raise InputError('`align` is for exposures of different lengths; give `coded_by="time"`')
    has_several = len(inputs) > 1 or is_pattern(inputs[0])
    scenes = [path for path in find_files(inputs) if not (has_several and is_simulated(path))]
    if not scenes:
        raise InputError(f"{inputs[0]}: holds only coded captures, and no scenes")
    namer = Namer(inputs, [*scenes, *settings.files()], settings.overwrite, simulates=True)
    recorded = settings_text("simulate", vars(settings))

    are_sub_frames = camera.coded_by == "time" and output.suffix.lower() == ".png"
    if is_a_folder(output, has_several and not are_sub_frames, [*READ_FORMATS]):
        requests = [Request(path.stem, [(((path, None),), [".png"])]) for path in scenes]
        targets = [target for (target,) in namer.in_folder(make_folder(output), requests)]
        if not settings.overwrite:
            report.done = [one.outputs[0] for one in targets if one.is_finished(recorded)]
        finished = set(report.done)
        todo = [target for target in targets if target.outputs[0] not in finished]
        if camera.sensor_range is None and len(scenes) > 1 and todo:
            camera.sensor_range = _meter_sequence(scenes, camera, settings.layer)
    else:
        format_of(output, {".png": "png"})
        if has_several and settings.pan:
            raise InputError("give either sub-frames or `pan`")
        todo = [namer.at(tuple((path, None) for path in scenes), [output])]

    def read(target: Target) -> Tensor:
        return read_image(target.places[0][0], layer=settings.layer)

    def photograph(target: Target, scene: Tensor) -> Capture:
        return _photograph(camera, [source for source, _ in target.places], scene, settings)

    def write(target: Target, capture: Capture) -> None:
        namer.check_again(target)
        recipe = camera.mask if isinstance(camera.mask, Mask) else None
        record = str(Record(target.source, recorded))
        write_capture(target.outputs[0], capture, mask=recipe, record=record)

    for target, error in pipeline(todo, read, photograph, write):
        if error:
            report.failed.append(str(error))
            on_failure(error)
        else:
            report.written.append(target.outputs[0])
    return report


def _photograph(
    camera: CodedCamera, sources: Sequence[Path], first: Tensor, settings: SimulationSettings
) -> Capture:
    # Seeded by name, so that a resumed run draws the same noise.
    seed = zlib.crc32(f"{settings.seed}/{sources[0].stem!a}".encode())
    generator = torch.Generator().manual_seed(seed)
    if len(sources) > 1:
        scenes = OnDemand(partial(_read_like, first, layer=settings.layer), sources)
        return camera.photograph(scenes, generator)
    with blame(sources[0]):
        if settings.pan:
            return camera.photograph(pan(first, *settings.pan, camera.align), generator)
        return camera(first, generator=generator)


def _read_like(first: Tensor, path: Path, layer: str | None) -> Tensor:
    scene = read_image(path, layer=layer)
    if scene.shape != first.shape:
        raise InputError(f"{path}: differs in size or channels from the first sub-frame")
    return scene


def _meter_sequence(
    sources: Sequence[Path], camera: CodedCamera, layer: str | None
) -> tuple[float, float] | None:
    """Meter one exposure for all frames. A bad frame is reported later, when its turn comes."""
    samples: list[Any] = []
    for source in spread(sources, _METERED_FRAMES):
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            scene = read_image(source, layer=layer)
            if camera.metering == "paper":
                samples.append(sample_evenly(camera.expose(scene)[0].flatten(1), 2**19))
            else:
                samples.append(camera.survey(scene))
    if not samples:
        return None
    if camera.metering == "paper":
        lo, hi = meter(torch.cat(samples, 1), camera.dynamic_range)[0].tolist()
    else:
        lo, hi = meter_highlights(Survey.joined(samples), camera.calibration)[0].tolist()
    return lo, hi
