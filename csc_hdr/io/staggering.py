"""Frames whose rows take turns among two or three exposures, of which the later start late."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csc_hdr.core.errors import InputError, setting

_MOST_EXPOSURES, _LEAST_ROWS = 3, 8
_RUN, _MOST_RUNS = 4, 256  # pixels of a row that are averaged
_LEAST_DELAY, _LEAST_LIKENESS, _CLEARLY = 2, 0.3, 2.0
_LEAST_RATIO = 1.4  # of the exposures' contrasts


class Field(NamedTuple):
    """One exposure of a staggered frame."""

    delays: tuple[int, ...]  # of every exposure after the first, in its own rows
    number: int

    def of(self, pixels: np.ndarray) -> np.ndarray:
        """Return this exposure's picture, without the filler rows before and after it."""
        count = 1 + len(self.delays)
        height = len(pixels) // count - max(self.delays)
        if height < _LEAST_ROWS:
            raise InputError(
                f"its {len(pixels)} rows do not hold {count} exposures of which one starts "
                f"{max(self.delays)} rows late; check `staggered`"
            )
        start = (0, *self.delays)[self.number]
        return np.ascontiguousarray(pixels[self.number :: count][start : start + height])


def fields_of(staggered: Sequence[int] | int) -> list[Field]:
    delays = tuple(np.ravel(staggered).tolist())
    is_whole = all(isinstance(delay, int) and delay >= 0 for delay in delays)
    if not (is_whole and 0 < len(delays) < _MOST_EXPOSURES):
        raise InputError(
            "`staggered` is the rows by which the second exposure, and any third, is late"
        )
    return [Field(delays, number) for number in range(1 + len(delays))]


def check_is_not_staggered(pixels: np.ndarray) -> None:
    """Refuse (H, W) pixels whose rows repeat a picture further down, at another exposure."""
    for count in range(2, _MOST_EXPOSURES + 1):
        height = len(pixels) // count
        if height < 4 * _LEAST_ROWS or pixels.shape[1] < 8 * _RUN:
            return
        first, *later = (_steps_down(pixels[number::count][:height]) for number in range(count))
        delays = [_delay(first, other) for other in later]
        contrasts = [np.quantile(np.abs(steps), 0.9) for steps in (first, *later)]
        if all(delays) and max(contrasts) > _LEAST_RATIO * min(contrasts):
            found = setting("staggered", delays[0] if count == 2 else tuple(delays))
            raise InputError(f"its rows take turns among {count} exposures; give {found}")


def _steps_down(field: np.ndarray) -> np.ndarray:
    """Return the steps between rows of one colour, less what a whole row shares."""
    runs = field[:, : field.shape[1] // _RUN * _RUN].reshape(len(field), -1, _RUN)
    means = runs[:, :: 1 + runs.shape[1] // _MOST_RUNS].mean(2, dtype=np.float32)
    steps = means[2:] - means[:-2]
    return steps - np.median(steps, 1, keepdims=True)


def _delay(first: np.ndarray, second: np.ndarray) -> int | None:
    """Find the one delay at which two fields show the same edges, if that is not about zero."""
    edges = [np.tanh(steps / (np.quantile(np.abs(steps), 0.8) + 1e-9)) for steps in (first, second)]
    early, late = (np.fft.rfft(part, 2 * len(first), 0) for part in edges)
    likeness = np.fft.irfft((early.conj() * late).sum(1))
    likeness /= np.linalg.norm(edges[0]) * np.linalg.norm(edges[1]) + 1e-9
    best = int(likeness[: len(first) // 2].argmax())
    # A scene that repeats is alike at no delay too.
    at_once = likeness[[-1, 0, 1]].max()
    is_clear = likeness[best] > max(_LEAST_LIKENESS, _CLEARLY * at_once)
    return best if is_clear and best >= _LEAST_DELAY else None
