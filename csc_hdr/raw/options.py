"""What a reader is told of its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from csc_hdr.calibration.scope import DEFECTS, PARTS, parts_named
from csc_hdr.camera.calibration import NO_MASK, Calibration
from csc_hdr.core.errors import InputError
from csc_hdr.io.dumps import Dump
from csc_hdr.io.staggering import Field
from csc_hdr.io.windows import Selection


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of some files.

    Attributes:
        stated: kept, except that a mask is only nominal.
        stored: a measured calibration, which is kept whole but for what is `stated`.
        guessed: levels that several readings showed, for files that state none.
        may_have_no_mask: a coded image may be one of a bracket, and so need no mask.
        finds_mask: the mask must be found, whatever a file says of it.
        dual_iso: stated fields of `DualISO`, for raw files.
        exact: change nothing, but find a mask that is unknown.
        exposure: which one to read of a staggered frame.
        illuminant: the light to balance for: a temperature in kelvin, or `auto`.
        darks: files of dark frames, to subtract.
        all_are_raw: every file goes to LibRaw, whatever its name.
        doubts_files: a calibration that a file carries is only nominal.
    """

    stated: Calibration = field(default_factory=Calibration)
    stored: Calibration | None = None
    guessed: Calibration = field(default_factory=Calibration)
    may_have_no_mask: bool = False
    finds_mask: bool = False
    dual_iso: Mapping[str, Any] = field(default_factory=dict)
    exact: bool = False
    dump: Dump | None = None
    selection: Selection = field(default_factory=Selection)
    exposure: Field | None = None
    illuminant: float | str | None = None
    darks: Sequence[Path] = ()
    all_are_raw: bool = False
    doubts_files: bool = False

    def __post_init__(self) -> None:
        if self.dual_iso and self.sensor.states("mask"):
            raise InputError("give either a mask or the levels of dual ISO, not both")

    @property
    def sensor(self) -> Calibration:
        """All that the user says of the sensor."""
        sensor = self.stated if self.stored is None else self.stored | self.stated
        if self.finds_mask:
            return sensor.holding(mask=NO_MASK, dead=None).doubting(["mask"])
        return sensor

    def fixed(self, embedded: Calibration | None = None) -> frozenset[str]:
        """Return the parts that self-calibration must keep, in a file with this calibration."""
        fixed = parts_named([*self.stated.stated]) - {"mask"}
        for measured in (self.stored, None if self.doubts_files else embedded):
            if measured is not None:
                fixed |= parts_named([*measured.stated]) | DEFECTS
        return fixed | {*PARTS} if self.exact else fixed
