"""What is said of a capture's camera, beside the values themselves."""

from collections.abc import Collection
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Statement:
    """How far each part of a calibration is believed. Any other is replaced if the data say so.

    Attributes:
        fixed: parts that stay as they are, with a diagnostic if the data contradict them.
        known: parts that are not even looked at.
        unknown: what nobody has stated: the `mask`, which then says only which pixels are missing;
            its `levels`, which are then a first guess; the `black_level`; the `sensor_range`.
        raw: of a raw file. Its pattern is the sensor's own, so it is sharp and in place, and pairs
            of rows are two gains. Its mosaic may be Quad Bayer without saying so.
        has_border: black and read noise were measured where no light falls.
    """

    fixed: frozenset[str] = frozenset()
    known: frozenset[str] = frozenset()
    unknown: frozenset[str] = frozenset()
    raw: bool = False
    has_border: bool = False

    @property
    def is_exact(self) -> bool:
        """Whether nothing may change."""
        return self.fixed >= {*PARTS}

    @property
    def is_exact_but_for_the_mask(self) -> bool:
        return self.fixed >= {*PARTS} - {"mask"}

    @property
    def finds_levels(self) -> bool:
        return bool(self.unknown & {"mask", "levels"})

    def may_change(self, part: str) -> bool:
        return part not in self.fixed | self.known


def fixed_parts(camera: Collection[str], exact: bool, find_mask: bool) -> frozenset[str]:
    """Return the parts that these stated arguments fix. A mask is only nominal, unless `exact`."""
    names = {"noise" if name.endswith("_noise") else name for name in camera} - {"mask"}
    names |= {*PARTS} - ({"mask"} if find_mask else set()) if exact else set()
    return frozenset(names & {*PARTS, "bayer"})
