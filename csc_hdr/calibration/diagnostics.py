"""What is wrong with a calibration and was not put right, and what a caller can do about it."""

from enum import Enum
from typing import NamedTuple

from csc_hdr.camera.colour_array import ColourArray

_FIND_THE_MASK = 'or have it found with `mask="auto"`'
_REMEDIES = {
    "calibration": "check `mask`, `black_level` and `response`, or calibrate the camera again",
    "mask": f"check `mask` and its alignment, {_FIND_THE_MASK}",
    "mask_or_black": f"give `black_level`; and check `mask`, {_FIND_THE_MASK}",
    "mask_or_response": "check `mask` and `response`",
    "unstated mask": f"give `mask`, {_FIND_THE_MASK}",
    "black_level": "give `black_level`",
    "no response": "give `response`",
    "response": "give the camera's own table as `response`",
    "inverse_response": 'a table of the exposure at each value is `response="inverse:FILE"`',
    "pattern": f"check `bayer`, `black_level` and `mask`, {_FIND_THE_MASK}",
    "misfit": "check `psf`, `noise` and `mask`, or try another `method`",
    "still": 'give `black_level`, or try `coded_by="attenuation"`',
    "method": "try another `method`",
    "range": "check `response` and `sensor_range`",
    "bayer": "give one of those as `bayer`",
    "no mosaic": 'give `bayer`, which is `bayer="none"` for a grey sensor',
    "grey": 'if the sensor is grey, give `bayer="none"`',
    "no rival": "no other calibration passes, and `force=True` writes the result all the same",
    "stated mask": f"check the levels of `mask`, {_FIND_THE_MASK}; `force=True` writes it as it is",
    "coded_by": 'give `coded_by="time"`',
} | {
    f"stated {part}": f"check `{part}`, or leave it out"
    for part in ("black_level", "white_level", "noise", "psf", "response")
}


class Severity(Enum):
    REMARK = 0  # the result is still good
    FAULT = 1  # the result would be wrong
    QUESTION = 2  # something is unknown, and the picture does not show it


class Diagnostic(NamedTuple):
    finding: str
    cause: str = ""
    severity: Severity = Severity.FAULT
    mosaic: ColourArray | None = None  # one that fits, which `finding` leaves a place for

    def __str__(self) -> str:
        finding = self.finding
        if self.mosaic:
            name = str(self.mosaic)
            twin = name.translate(str.maketrans("RB", "BR"))
            finding = finding.format(" or ".join(sorted([name, twin], reverse=True)))
        return f"{finding}; {_REMEDIES[self.cause]}" if self.cause else finding

    @property
    def fails(self) -> bool:
        """Whether a result under this calibration must not pass for a good one."""
        return self.severity is not Severity.REMARK

    def weighed(self, harms: bool) -> "Diagnostic":
        """Return the diagnostic as a fault if it harms the result, and otherwise as a remark."""
        return self._replace(severity=Severity.FAULT if harms else Severity.REMARK)

    def in_file(self, top: int, left: int) -> "Diagnostic":
        """Name the mosaic from the file's corner, for a capture that was cropped at (top, left)."""
        return self._replace(mosaic=self.mosaic and self.mosaic.shifted(-top, -left))


MOTION = Diagnostic(
    "its exposures disagree in places, as with motion or a flickering light", "coded_by"
)
FLICKER = Diagnostic(
    "its exposures disagree over wide, even areas, as under a flickering light; the result shows "
    "what the shortest one saw, with any bands in that",
    severity=Severity.REMARK,
)
UNRELATED_MASK = Diagnostic("the mask does not explain this capture", "mask")
UNSTATED_MASK = Diagnostic("its pixels differ in exposure, but no mask is stated", "unstated mask")
UNCODED_COLOUR = Diagnostic("under the mask that was found, a colour has only one exposure", "grey")
OTHER_MOSAIC = Diagnostic(
    "the mosaic is wrong: its greens lie as in {}, which cannot be told apart", "bayer"
)
NO_BLACK = Diagnostic(
    "no black level is stated, and this picture cannot give it", "black_level", Severity.QUESTION
)
NO_RESPONSE = Diagnostic(
    "no response is stated, and this picture fits a linear one and a gamma alike",
    "no response",
    Severity.QUESTION,
)
NO_MOSAIC = Diagnostic(
    "it has one channel and shows a colour mosaic, whose order no picture can give",
    "no mosaic",
    Severity.QUESTION,
)
