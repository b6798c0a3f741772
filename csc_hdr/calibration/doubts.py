"""What is wrong with a calibration and was not put right, and what a caller can do about it."""

from typing import NamedTuple

# The command has a table of its own, which names flags.
_REMEDIES = {
    "calibration": "correct it with self_calibrate(capture), or calibrate the camera",
    "mask": "check the mask and its alignment, or try self_calibrate(capture, find_mask=True)",
    "mask_or_black": "check the mask and its alignment, and give black_level",
    "mask_or_response": "check the mask and the response",
    "black_level": "give black_level",
    "response": "give the camera's own as a table",
    "inverse_response": "swap the two arguments of Response.from_table",
    "bayer": "give one of those as bayer",
    "coded_by": 'give the camera coded_by="time"',
}


class Doubt(NamedTuple):
    finding: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.finding}; {_REMEDIES[self.remedy]}" if self.remedy else self.finding


MOTION = Doubt("its exposures disagree in places, as with motion or a flickering light", "coded_by")
FLICKER = Doubt(
    "its exposures disagree over wide areas, as under a flickering light; the result shows what "
    "the shortest one saw, with any bands in that"
)
UNRELATED_MASK = Doubt("the mask does not explain this capture", "mask")
NO_BLACK = Doubt(
    "no black level is stated, and this picture is too even or too clipped to give it",
    "black_level",
)


def other_mosaic(rival: str) -> Doubt:
    twin = rival.translate(str.maketrans("RB", "BR"))
    finding = f"the mosaic's order is wrong: its greens lie as in {rival} or {twin}"
    return Doubt(f"{finding}, which cannot be told apart", "bayer")
