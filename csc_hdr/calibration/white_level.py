"""Where a sensor really clips.

A bright, even area piles readings up just as clipping does. What marks clipping is that the
reading stays put while less exposed neighbours say that the light goes on rising.
"""

import numpy as np

from csc_hdr.calibration.blocks import Blocks
from csc_hdr.calibration.triplets import Triplets

_MOST_SAMPLES, _LEAST_SAMPLES = 8000, 8
_OVERDRIVEN = 1.2
_WIDEST_BELL = 0.04
_TAIL = 4.0  # deviations of the bell that lie between its middle and the white level


def under_the_pile(pile: np.ndarray) -> float:
    """The reading from which on a sample may be clipped, given readings that are."""
    low, middle = np.quantile(pile, [0.16, 0.5], method="lower")
    return float(middle - _TAIL * (middle - low))


def clipped_readings(blocks: Blocks, among: np.ndarray) -> np.ndarray | None:
    """Clipped readings of the samples `among`, if their neighbours clearly show any."""
    samples = np.flatnonzero(among & (blocks.mask > 0))
    reading = blocks.reading.reshape(-1)
    if len(samples) > _MOST_SAMPLES:
        # Some of the very brightest, and a sample of the rest, in case the pile is a large one.
        order = samples[np.argpartition(-reading[samples], _MOST_SAMPLES // 2)]
        rest = order[_MOST_SAMPLES // 2 :]
        rest = rest[reading[rest] > 0.75 * reading[order[: _MOST_SAMPLES // 2]].min()]
        if len(rest) > 4 * _MOST_SAMPLES:  # then the brightest are only the pile's upper tail
            samples = np.random.default_rng(0).choice(
                np.append(order[: _MOST_SAMPLES // 2], rest), 4 * _MOST_SAMPLES
            )
        else:
            samples = np.append(order[: _MOST_SAMPLES // 2], rest)
    triplets = Triplets.around(blocks, samples.repeat(2), np.tile([0, 1], len(samples)))
    mask, reading, zero = (triplets.take(v) for v in (blocks.mask, blocks.reading, blocks.zero))
    dimmer = (mask[1:] > 0) & (mask[1:] * _OVERDRIVEN < mask[0])
    keep = dimmer.any(0) & (reading[0] > zero[0])
    expected = ((reading - zero)[1:] * dimmer).sum(0)[keep] / (mask[1:] * dimmer).sum(0)[keep]
    drive, reading = expected * mask[0, keep] / (reading - zero)[0, keep], reading[0, keep]

    lit = reading[drive > 0.7]  # which a stuck pixel is not
    if len(lit) < _LEAST_SAMPLES:
        return None
    top = np.sort(lit)[-max(_LEAST_SAMPLES // 2, len(lit) // 500)]
    near_top = reading > (1 - 5 * _WIDEST_BELL) * top
    far_over = near_top & (drive > _OVERDRIVEN**2)
    pile = reading[
        far_over if far_over.sum() > 4 * _LEAST_SAMPLES else near_top & (drive > _OVERDRIVEN)
    ]
    if len(pile) < _LEAST_SAMPLES:
        return None
    low, middle = np.quantile(pile, [0.16, 0.5], method="lower")
    width = middle - low
    inside = drive[(np.abs(reading - middle) <= 2 * width) & (drive > 0.3)]
    over, under = np.mean(inside > _OVERDRIVEN), np.mean(inside < 1 / _OVERDRIVEN)
    spread = np.diff(np.log(np.quantile(inside, [0.1, 0.9])))[0]
    clear = (
        width < _WIDEST_BELL * middle
        and over > max(0.3, 3 * under)
        and spread > max(0.1, 8 * width / middle)
        and np.sum(lit > middle + 6 * width + 0.01 * middle) < 0.03 * len(pile) + 1
    )
    return pile if clear else None


def lower_white(blocks: Blocks) -> float | None:
    """The lowest level at which any colour clips, if that is under the capture's own."""
    piles = (clipped_readings(blocks, blocks.colour == colour) for colour in range(3))
    found = [under_the_pile(pile) for pile in piles if pile is not None]
    if not found:
        return None
    # A pile at the stated white is no news.
    samples = blocks.reading >= min(found)
    return min(found) if (samples & blocks.unclipped).sum() >= _LEAST_SAMPLES else None
