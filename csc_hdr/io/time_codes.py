"""SMPTE time codes, as a CinemaDNG's tag holds them and as a QuickTime file takes them."""

import math
from collections.abc import Sequence
from fractions import Fraction

_MOST_FRAMES = 30  # that a second counts; at a higher rate they count in groups
_DIGITS = (0x3F, 0x7F, 0x7F, 0x3F)  # of frames, seconds, minutes and hours; other bits are flags
_DROPS_FRAMES = 0x40


def packed(start: int, frame: int, rate: Fraction) -> list[int]:
    """Return the tag of a frame, in a clip that began so many seconds after midnight."""
    seconds, frame = divmod(frame, max(1, round(rate)))
    seconds += start
    clock = (frame // _group(rate), seconds % 60, seconds // 60 % 60, seconds // 3600 % 24)
    return [number // 10 * 16 + number % 10 for number in clock] + [0] * 4


def as_text(tag: Sequence[int], rate: Fraction, earlier: int = 0) -> str:
    """Word a tag's time code, or that of so many frames before it."""
    codes = (byte & digits for byte, digits in zip(tag, _DIGITS, strict=False))
    frame, second, minute, hour = (code // 16 * 10 + code % 16 for code in codes)
    count = max(1, round(rate))
    frames = (3600 * hour + 60 * minute + second) * count + frame * _group(rate) - earlier
    seconds, frame = divmod(max(0, frames), count)
    mark = ";" if tag[0] & _DROPS_FRAMES else ":"
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{mark}{frame:02}"


def _group(rate: Fraction) -> int:
    return math.ceil(max(1, round(rate)) / _MOST_FRAMES)
