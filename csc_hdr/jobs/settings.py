"""The settings of a job. Each has the name of the command's flag."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from csc_hdr.camera.calibration import Calibration
from csc_hdr.camera.coded_camera import CodedCamera
from csc_hdr.camera.masks import Mask
from csc_hdr.camera.response import Response
from csc_hdr.camera.simulation import simulation_arguments
from csc_hdr.core.errors import InputError, InputWarning
from csc_hdr.io.calibrations import read_calibration
from csc_hdr.io.camera_texts import is_auto, stated_calibration
from csc_hdr.io.discovery import find_files
from csc_hdr.io.dumps import Dump
from csc_hdr.io.files import PathLike
from csc_hdr.io.windows import Selection
from csc_hdr.jobs.names import COLOUR_SPACES, FORMATS, RUNTIMES, TRANSFERS
from csc_hdr.methods.names import DEFAULT_NEIGHBOURS, METHODS, check_options, choose_method
from csc_hdr.raw.dual_iso import DualISO, Levels
from csc_hdr.raw.options import ReadOptions
from csc_hdr.raw.reader import CaptureReader
from csc_hdr.raw.white_balance import parse_balance

_MOST_NEIGHBOURS = 8


@dataclass(frozen=True, kw_only=True)
class CameraSettings:
    """What a user states of a sensor. None is not stated."""

    mask: Mask | Tensor | PathLike | None = None
    mask_block: int | None = None
    mask_seed: int | None = None
    psf: Tensor | float | PathLike | None = None
    response: Response | PathLike | None = None
    bits: int | None = None
    bayer: Tensor | PathLike | None = None
    sensor_range: tuple[float, float] | None = None
    noise: tuple[float, float] | None = None
    black_level: float | None = None
    white_level: float | None = None
    coded_by: str | None = None
    white_balance: Sequence[float] | float | str | None = None
    color_matrix: Sequence[float] | None = None
    calibration: Calibration | PathLike | None = None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Make the settings from those of some values that bear their names."""
        return cls(**{one.name: values[one.name] for one in fields(cls) if one.name in values})

    def stated(self) -> Calibration:
        """Parse all that is stated, but for the stored calibration."""
        parts = {one.name: getattr(self, one.name) for one in fields(CameraSettings)}
        del parts["calibration"]
        parts["white_balance"] = parse_balance(self.white_balance)[0]
        parts["shot_noise"], parts["read_noise"] = parts.pop("noise") or (None, None)
        return stated_calibration({name: one for name, one in parts.items() if one is not None})

    def stored(self) -> Calibration | None:
        if self.calibration is None or isinstance(self.calibration, Calibration):
            return self.calibration
        return read_calibration(self.calibration)

    def camera_arguments(self) -> dict[str, Any]:
        """Return the arguments of the `CodedCamera` that simulates this sensor."""
        self._refuse_to_find_the_mask()
        stated, stored = self.stated(), self.stored()
        return simulation_arguments(stored | stated) if stored else stated.arguments(tiled=True)

    def camera_to_build_in(self) -> CodedCamera:
        """Make the camera of an export, which has no picture to estimate anything from."""
        self._refuse_to_find_the_mask()
        sensor = (self.stored() or Calibration()) | self.stated()
        if isinstance(sensor.mask, Mask) and sensor.mask.is_random:
            return CodedCamera(**self.camera_arguments())
        needed = ["mask"] if sensor.cfa else ["mask", "response"]
        needed += ["black_level"] if sensor.response.kind in ("linear", "table") else []
        if lacking := [part for part in needed if not sensor.states(part)]:
            names = " and ".join(f"`{part}`" for part in lacking)
            raise InputError(
                f"an export cannot estimate its camera; give {names}, or a `calibration`"
            )
        if not sensor.states("read_noise"):
            message = "no noise is stated, so the exported model will remove none; see `noise`"
            warnings.warn(message, InputWarning, stacklevel=2)
        return sensor.holding(unknown=()).camera()

    def _refuse_to_find_the_mask(self) -> None:
        if is_auto(self.mask):
            raise InputError(
                '`mask="auto"` needs a picture: reconstruct one with it and `save_calibration`, '
                "and give that file as `calibration`"
            )

    def files(self) -> list[PathLike]:
        """Return the values that may name input files."""
        values = [getattr(self, one.name) for one in fields(self) if one.name not in OUTPUTS]
        names = [str(one) for one in values if isinstance(one, (str, Path))]
        curves = [name.removeprefix("inverse:") for name in names]
        return [*names, *curves, *(name.rpartition(":")[0] for name in names)]


@dataclass(frozen=True, kw_only=True)
class ReadSettings(CameraSettings):
    """And how its files are to be read."""

    self_calibration: bool = True
    bad_pixels: PathLike | None = None
    dark: Sequence[PathLike] | PathLike | None = None
    crop: tuple[int, int, int, int] | None = None
    raw_size: tuple[int, int] | None = None
    raw_packing: str | None = None
    raw_byte_order: str | None = None
    raw_stride: int | None = None
    raw_offset: int | None = None
    raw_padding_rows: int | None = None
    iso_phase: int | None = None
    iso_ratio: float | None = None
    iso_black: Levels | None = None
    iso_black_offset: Levels | None = None
    iso_white: tuple[Levels, Levels] | None = None
    iso_shot_noise: tuple[float, float] | None = None
    iso_read_noise: tuple[float, float] | None = None

    def reader(self) -> CaptureReader:
        dump = self._dump()
        darks = [self.dark] if isinstance(self.dark, (str, Path)) else self.dark or []
        dual_iso = {name: getattr(self, f"iso_{name}") for name in DualISO.__dataclass_fields__}
        options = ReadOptions(
            self.stated(),
            stored=self.stored(),
            finds_mask=is_auto(self.mask),
            dual_iso={name: _frozen(one) for name, one in dual_iso.items() if one is not None},
            exact=not self.self_calibration,
            dump=dump,
            illuminant=parse_balance(self.white_balance)[1],
            selection=Selection(_frozen(self.crop), self.bad_pixels),
            darks=find_files(darks, CaptureReader(ReadOptions(dump=dump)).suffixes),  # type: ignore[arg-type]
        )
        return CaptureReader(options)

    def _dump(self) -> Dump | None:
        names = ("packing", "byte_order", "stride", "offset", "padding_rows")
        layout = {name: getattr(self, f"raw_{name}") for name in names}
        if not self.raw_size and any(layout.values()):
            raise InputError("a dump with no header needs its width and height as `raw_size`")
        return Dump(_frozen(self.raw_size), self.bits, **layout) if self.raw_size else None


@dataclass(frozen=True, kw_only=True)
class Settings(ReadSettings):
    """And how they are solved, checked and written."""

    method: str | None = None
    filters: PathLike | None = None
    iterations: int | None = None
    weights: PathLike | None = None
    preset: str | None = None
    runtime: str | None = None
    denoise: float = 1.0
    neighbours: int | None = None
    merge: bool = False
    staggered: Sequence[int] | int | None = None
    memory_budget: float | None = None
    device: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    strict: bool = False
    force: bool = False
    overwrite: bool = False
    format: str = "exr"
    frames: slice | None = None
    color_space: str = "srgb"
    half: bool = False
    exposure: float | str | None = None
    transfer: str | None = None
    mosaic_dng: bool = False
    fps: Fraction | float | None = None
    private_tags: bool = False
    preview: PathLike | bool = False
    save_calibration: PathLike | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        choices = {"format": FORMATS, "color_space": COLOUR_SPACES}
        choices |= {"method": METHODS, "runtime": RUNTIMES, "transfer": TRANSFERS}
        for name, allowed in choices.items():
            if getattr(self, name) not in (None, *allowed):
                raise InputError(f"`{name}` is one of {', '.join(allowed)}")
        if isinstance(self.exposure, str) and self.exposure != "each":
            raise InputError('`exposure` is a number of stops, or `exposure="each"`')
        check_options([self.chosen_method], **self.solver_options)
        if self.neighbours is not None and self.neighbours not in range(_MOST_NEIGHBOURS + 1):
            raise InputError(f"`neighbours` is from 0 to {_MOST_NEIGHBOURS}")
        if self.merge and self.neighbours:
            raise InputError("`merge` uses every input, so it takes no `neighbours`")

    def neighbours_in(self, is_sequence: bool) -> int:
        """Return how many frames on each side a frame uses. A method of the past uses none."""
        if self.neighbours is None and self.chosen_method in ("unrolled", "log-admm"):
            return DEFAULT_NEIGHBOURS if is_sequence else 0
        return (self.neighbours or 0) if is_sequence else 0

    @property
    def chosen_method(self) -> str:
        return choose_method(self.method, self.filters)

    @property
    def solver_options(self) -> dict[str, Any]:
        names = ("filters", "iterations", "weights", "preset", "runtime")
        return {name: getattr(self, name) for name in names}


OUTPUTS = ("preview", "save_calibration")  # the settings that name files to write


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value
