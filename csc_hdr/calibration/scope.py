"""What self-calibration may look at, and what it may change."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from csc_hdr.camera.calibration import Calibration

PARTS = (
    "mask",
    "black_level",
    "white_level",
    "noise",
    "psf",
    "response",
    "stuck_pixels",
    "banding",
    "coded_by",
)
DEFECTS = frozenset({"stuck_pixels", "banding"})


@dataclass(frozen=True)
class Scope:
    """The parts that stay, and those to find. Any other is replaced if the data say so.

    Attributes:
        fixed: parts that stay as they are, with a diagnostic if the data contradict them.
        known: parts that are not even looked at; or `low_black`, that of the lower of two gains.
        unknown: those of the calibration, which are found or asked for. The mask's `levels` alone
            may be among them, and are then a first guess.
        raw: of a raw file. Its pattern is the sensor's own, so it is sharp and in place, and pairs
            of rows are two gains. Its mosaic may be Quad Bayer without saying so.
        has_border: black and read noise were measured where no light falls.
        mask_changes: the frames have masks of their own, which share only their levels.
        mask_adapts: the mask follows the scene, so the picture says nothing of it or of black.
        may_have_no_mask: if the mask is unknown and no pattern shows, there is none.
    """

    fixed: frozenset[str] = frozenset()
    known: frozenset[str] = frozenset()
    unknown: frozenset[str] = frozenset()
    raw: bool = False
    has_border: bool = False
    mask_changes: bool = False
    mask_adapts: bool = False
    may_have_no_mask: bool = False

    @classmethod
    def of(cls, calibration: Calibration, fixed: Collection[str] = (), **others: Any) -> "Scope":
        """Make the scope for a calibration. An unknown mask is found, whatever is `fixed`."""
        unknown = parts_named(calibration.unknown)
        return cls(frozenset(fixed) - (unknown & {"mask"}), unknown=unknown, **others)

    @property
    def is_exact(self) -> bool:
        """Whether nothing may change."""
        return self.fixed >= {*PARTS}

    @property
    def is_measured(self) -> bool:
        """Whether the sensor's own levels are all fixed, as those of a stored calibration are."""
        return self.fixed >= {*PARTS} - {"mask", "psf", "coded_by"}

    @property
    def finds_levels(self) -> bool:
        return bool(self.unknown & {"mask", "levels"})

    @property
    def doubts_the_black_tag(self) -> bool:
        return (
            not self.has_border and self.may_change("black_level") and self.may_change("low_black")
        )

    def may_change(self, part: str) -> bool:
        return part not in self.fixed | self.known

    def must_find(self, part: str) -> bool:
        return part in self.unknown and self.may_change(part)


def parts_named(names: Collection[str]) -> frozenset[str]:
    """Convert the parts of a `Calibration` to those of a scope, which has one for both noises."""
    return frozenset("noise" if name.endswith("_noise") else name for name in names)
