"""What is wrong with a calibration and was not put right, and what a caller can do about it."""

from typing import NamedTuple

from csc_hdr.camera.mosaic import shift_pattern

# For each cause: the remedy in Python, and with the command.
_REMEDIES = {
    "calibration": (
        "correct it with self_calibrate(capture), or calibrate the camera",
        "check --mask, --black-level and --response, or give a --calibration",
    ),
    "mask": (
        "check the mask and its alignment, or try self_calibrate(capture, find_mask=True)",
        "check --mask, or try --mask auto",
    ),
    "mask_or_black": (
        "check the mask and its alignment, and give black_level",
        "check --mask, or try --mask auto, and give --black-level",
    ),
    "mask_or_response": ("check the mask and the response", "check --mask and --response"),
    "black_level": ("give black_level", "give --black-level"),
    "response": ("give the camera's own as a table", "give the camera's own table with --response"),
    "inverse_response": (
        "swap the two arguments of Response.from_table",
        "a table of the exposure at each value is given as --response inverse:FILE",
    ),
    "pattern": (
        "check the mask, the mosaic and the black level, or try self_calibrate(capture)",
        "check --mask, --bayer and --black-level, or try --mask auto",
    ),
    "misfit": ("check the psf and the noise", "check --psf and --noise, or try another --method"),
    "still": (
        'give black_level, or try coded_by="attenuation"',
        "give --black-level, or try --coded-by attenuation",
    ),
    "method": ("try another method", "try another --method"),
    "range": ("check the response and the sensor_range", "check --response and --sensor-range"),
    "bayer": ("give one of those as bayer", "give one of those with --bayer"),
    "grey": ("if the sensor is grey, give no bayer", "if the sensor is grey, give --bayer none"),
    "coded_by": ('give the camera coded_by="time"', "give --coded-by time"),
} | {
    f"stated {part}": (f"check it, or leave {part} free", f"check --{flag}, or leave it out")
    for part in ("black_level", "white_level", "noise", "psf", "response")
    for flag in [part.replace("_", "-")]
}


class Diagnostic(NamedTuple):
    finding: str
    cause: str = ""
    mosaic: str | None = None  # one that fits, which `finding` leaves a place for

    def __str__(self) -> str:
        return self.worded(for_the_command=False)

    def worded(self, for_the_command: bool) -> str:
        finding = self.finding
        if self.mosaic:
            twin = self.mosaic.translate(str.maketrans("RB", "BR"))
            finding = finding.format(" or ".join(sorted([self.mosaic, twin], reverse=True)))
        return f"{finding}; {_REMEDIES[self.cause][for_the_command]}" if self.cause else finding

    def in_file(self, top: int, left: int) -> "Diagnostic":
        """Name the mosaic from the file's corner, for a capture that was cropped at (top, left)."""
        return self._replace(mosaic=self.mosaic and shift_pattern(self.mosaic, -top, -left))


MOTION = Diagnostic(
    "its exposures disagree in places, as with motion or a flickering light", "coded_by"
)
FLICKER = Diagnostic(
    "its exposures disagree over wide, even areas, as under a flickering light; the result shows "
    "what the shortest one saw, with any bands in that"
)
UNRELATED_MASK = Diagnostic("the mask does not explain this capture", "mask")
UNCODED_COLOUR = Diagnostic("under the mask that was found, a colour has only one exposure", "grey")
NO_BLACK = Diagnostic(
    "no black level is stated, and this picture is too even or too clipped to give it",
    "black_level",
)
OTHER_MOSAIC = Diagnostic(
    "the mosaic is wrong: its greens lie as in {}, which cannot be told apart", "bayer"
)
