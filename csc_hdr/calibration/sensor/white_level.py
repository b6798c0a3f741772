"""Where a sensor really clips.

A bright, even area makes a peak in the histogram, just as clipping does. In the saturation peak,
the reading stays put while less exposed neighbours show that the light goes on rising.
"""

import numpy as np

from csc_hdr.calibration.evidence.blocks import Blocks
from csc_hdr.calibration.evidence.triplets import Triplets
from csc_hdr.calibration.scope import Scope
from csc_hdr.calibration.thresholds import DISTINCT_EXPOSURES

_SAFE_SHARE = 0.75
_MOST_SAMPLES, _LEAST_SAMPLES = 8000, 8
_LEAST_CODES = 64  # above black; a dark scene peaks at a few codes too
_WIDEST_PEAK, _MOST_STUCK = 0.04, 0.005
_TAIL = 4.0  # deviations of the saturation peak that lie between its middle and the white level


def safe_ceiling(blocks: Blocks) -> float:
    """Return a reading under which nothing clips, wherever white may be."""
    lowest, highest = np.quantile(blocks.reading.reshape(-1)[::5], [0.01, 0.995]).tolist()
    return lowest + _SAFE_SHARE * (highest - lowest)


def below_peak(peak: np.ndarray) -> float:
    """Return the reading from which samples may be clipped, given those of the saturation peak."""
    middle, width = _peak_shape(peak)
    return middle - _TAIL * width


def _peak_shape(peak: np.ndarray) -> tuple[float, float]:
    """Return a peak's median and its lower deviation, which is zero if it is a single code."""
    low, middle, high = np.quantile(peak, [0.16, 0.5, 0.98], method="lower").tolist()
    # A peak that full scale cuts off also ends in one code, but crowds the codes below it too.
    sudden = high == middle and np.mean((peak < middle) & (peak > 0.99 * middle)) < 0.1
    return middle, 0.0 if sudden else middle - low


def clipped_readings(blocks: Blocks, among: np.ndarray) -> np.ndarray | None:
    """Return the clipped readings of the samples `among`, if their neighbours clearly show any."""
    samples = np.flatnonzero(among & (blocks.mask > 0))
    reading = blocks.reading.reshape(-1)
    if len(samples) > _MOST_SAMPLES:
        # Some of the very brightest, and a sample of the rest, in case the peak is a large one.
        order = samples[np.argpartition(-reading[samples], _MOST_SAMPLES // 2)]
        rest = order[_MOST_SAMPLES // 2 :]
        rest = rest[reading[rest] > 0.75 * reading[order[: _MOST_SAMPLES // 2]].min()]
        samples = np.append(order[: _MOST_SAMPLES // 2], rest)
        if len(rest) > 4 * _MOST_SAMPLES:  # then the brightest are only the peak's upper tail
            samples = np.random.default_rng(0).choice(samples, 4 * _MOST_SAMPLES)
    triplets = Triplets.around(blocks, samples.repeat(2), np.tile([0, 1], len(samples)))
    mask, reading, zero = (triplets.take(v) for v in (blocks.mask, blocks.reading, blocks.zero))
    dimmer = (mask[1:] > 0) & (mask[1:] * DISTINCT_EXPOSURES < mask[0])
    dimmer &= (reading - zero)[1:] ** 2 > 100 * (triplets.take(blocks.light_variance) * mask**2)[1:]
    dimmer &= triplets.take(blocks.code)[1:] > 0
    keep = dimmer.any(0) & (reading[0] > zero[0])
    expected = ((reading - zero)[1:] * dimmer).sum(0)[keep] / (mask[1:] * dimmer).sum(0)[keep]
    drive, reading = expected * mask[0, keep] / (reading - zero)[0, keep], reading[0, keep]

    lit = reading[drive > 0.7]  # which a stuck pixel is not
    if len(lit) < _LEAST_SAMPLES:
        return None
    top = np.sort(lit)[-max(_LEAST_SAMPLES // 2, len(lit) // 500)]
    near_top = reading > (1 - 5 * _WIDEST_PEAK) * top
    far_over = near_top & (drive > DISTINCT_EXPOSURES**2)
    peak = reading[
        far_over if far_over.sum() > 4 * _LEAST_SAMPLES else near_top & (drive > DISTINCT_EXPOSURES)
    ]
    if len(peak) < _LEAST_SAMPLES:
        return None
    middle, width = _peak_shape(peak)
    inside = drive[(np.abs(reading - middle) <= 2 * width) & (drive > 0.3)]
    over, under = np.mean(inside > DISTINCT_EXPOSURES), np.mean(inside < 1 / DISTINCT_EXPOSURES)
    spread = np.diff(np.log(np.quantile(inside, [0.1, 0.9])))[0]
    above = 1.01 * middle + 6 * width
    if middle + 3 * width < 0.99:  # then no reading of the peak is at full scale
        above = min(above, 0.999)
    clear = (
        width < _WIDEST_PEAK * (middle - blocks.zero.mean())
        and middle > blocks.zero.max() + _LEAST_CODES / 2 ** max(10, blocks.capture.bits)
        and over > max(0.3, 3 * under)
        and spread > max(0.1, 8 * width / middle)
        and np.sum(lit > above) < 0.03 * len(peak) + 1
        and np.mean(blocks.reading[among] > above) < _MOST_STUCK
    )
    return peak if clear else None


def lower_white(blocks: Blocks, scope: Scope) -> float | None:
    """Return the lowest level at which any colour clips, if that is under the capture's own."""
    peaks = (clipped_readings(blocks, blocks.colour == colour) for colour in blocks.colours)
    found = [below_peak(peak) for peak in peaks if peak is not None]
    is_even = blocks.mask.max() < DISTINCT_EXPOSURES * blocks.mask[blocks.mask > 0].min(initial=1)
    if is_even and scope.raw and "white_level" in scope.unknown:  # its tag is plainly wrong
        foot = foot_of_a_pile(blocks.reading, float(blocks.zero.mean()))
        found = [foot] if foot else []
    # A peak at the stated white is no news.
    if not found or min(found) > float(blocks.capture.white.min()) - blocks.capture.half_code:
        return None
    samples = blocks.reading >= min(found)
    return min(found) if (samples & blocks.unclipped).sum() >= _LEAST_SAMPLES else None


def white_by_field(blocks: Blocks) -> np.ndarray:
    """Find the (2, 3) white levels of dual ISO, by gain and colour; 1 where none shows."""
    high = blocks.mask > 1.01 * blocks.mask[blocks.mask > 0].min()
    beside = np.roll(blocks.reading, 2, 3), np.roll(blocks.reading, -2, 3)
    # Clipped pixels come in areas, and stuck ones alone.
    in_an_area = np.maximum(*beside) - blocks.zero > 0.85 * (blocks.reading - blocks.zero)
    groups = [
        [field & (blocks.colour == colour) for colour in range(3)]
        for field in (~high & (blocks.mask > 0), high)
    ]
    whites, peak_width = np.ones((2, 3)), 0.0
    for colour, among in enumerate(groups[1]):
        peak = clipped_readings(blocks, among) if high.any() else None
        whites[1, colour] = 1 if peak is None else below_peak(peak)
        peak_width = peak_width if peak is None else max(peak_width, _peak_shape(peak)[1])
    # The low gain has no dimmer neighbour to compare with. It clips only where the high one does.
    for row in (1, 0):
        for colour, among in enumerate(groups[row]):
            if whites[row, colour] == 1:
                known = whites[1, colour] if whites[1, colour] < 1 else whites[1].min()
                whites[row, colour] = _flat_top(
                    blocks, among & in_an_area, beside[0], known, peak_width
                )
    # A colour that hardly clips is taken to clip with the others, unless it reads higher.
    for row in (1, 0):
        likely = whites[row].min() if whites[row].min() < 1 else whites[1].min()
        for colour, among in enumerate(groups[row]):
            highest = blocks.reading[among & in_an_area].max(initial=0)
            if whites[row, colour] == 1 and highest < 1.02 * likely:
                whites[row, colour] = likely
    return whites


def _flat_top(
    blocks: Blocks, among: np.ndarray, beside: np.ndarray, known_white: float, peak_width: float
) -> float:
    """Return the foot of a top peak that shows no trace of a scene, or 1 if there is none.

    An even area makes a peak too, as wide as its noise. The saturation peak is only as wide as
    the high gain's, which is `peak_width`.
    """
    reading, beside = blocks.reading[among], beside[among]
    if len(reading) < _LEAST_SAMPLES:
        return 1.0
    top = np.sort(reading)[-_LEAST_SAMPLES // 2]
    peak = reading[reading > (1 - 2 * _WIDEST_PEAK) * top]
    for _ in range(3):  # close in on the peak, past the readings that lead up to it
        middle, upper = np.quantile(peak, [0.5, 0.84], method="higher")
        peak = reading[np.abs(reading - middle) <= 3 * (upper - middle)]
    width, step = upper - middle, 1 / (2**blocks.capture.bits - 1)
    below = np.sum(np.abs(reading - (middle - 9 * width - 4 * step)) <= 3 * width + 3 * step)
    # A peak near a known white has a second test to pass, so it need not stand out as far.
    needed = below * (2 if width > 0 and known_white < 1 else 4)
    widest = min(_WIDEST_PEAK * abs(middle - blocks.zero.mean()), 2 * peak_width)
    if len(peak) < max(_LEAST_SAMPLES, needed) or width > widest:
        return 1.0
    if width == 0:  # light would have noise; but a black frame of few bits may have none
        lit = middle > blocks.zero.mean() + 64 * step
        return float(middle) if lit and (known_white < 1 or len(peak) > 0.2 * len(reading)) else 1.0
    both = (np.abs(reading - middle) <= 3 * width) & (np.abs(beside - middle) <= 3 * width)
    uncorrelated = both.any() and np.mean((reading - beside)[both] ** 2) > 1.2 * peak.var()
    return below_peak(peak) if uncorrelated and abs(middle / known_white - 1) < 0.2 else 1.0


def foot_of_a_pile(readings: np.ndarray, black: float) -> float | None:
    """Return the reading from which samples are clipped, if the highest ones pile up."""
    if readings.size < 100 * _LEAST_SAMPLES:
        return None
    rank = readings.size - max(_LEAST_SAMPLES, readings.size // 5000)  # past stuck pixels
    top = float(np.partition(readings, rank, axis=None)[rank])
    band = _WIDEST_PEAK * (top - black) / 2
    pile = readings[(readings > top - band) & (readings < top + band)]
    under = np.count_nonzero((readings > top - 2 * band) & (readings <= top - band))
    return below_peak(pile) if len(pile) > 4 * under + _LEAST_SAMPLES else None
