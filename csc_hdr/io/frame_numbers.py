"""A clip's frame numbers, held against their time stamps."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

_SLACK = 1.5  # a gap may be so much longer than its time suggests


def mended_numbers(numbers: Sequence[int], times: Sequence[int]) -> list[int | None]:
    """Renumber the frames whose number is taken, or lies far from where their time puts them.

    One that finds no free place gets None. So no damaged number can stretch a clip.
    """
    order = sorted(range(len(numbers)), key=lambda at: (numbers[at], times[at]))
    steps = [(numbers[b] - numbers[a], times[b] - times[a]) for a, b in pairwise(order)]
    period = median([time for step, time in steps if step == 1] or [0])

    runs, doubles = [[order[0]]], []
    for at in order[1:]:
        last = runs[-1][-1]
        step, time = numbers[at] - numbers[last], times[at] - times[last]
        if step == 0:
            doubles.append(at)
        elif step <= 1 + (_SLACK * max(0, time) / period if period > 0 else len(numbers)):
            runs[-1].append(at)
        else:
            runs.append([at])
    sound = max(runs, key=len)
    mended = {at: numbers[at] for at in sound}

    strays = [at for run in runs if run is not sound for at in run] + doubles
    taken = set(mended.values())
    room = range(min(taken) - len(strays), max(taken) + len(strays) + 1)
    for at in sorted(strays, key=times.__getitem__):
        # Without time stamps, the order in the file is all there is.
        clock = times if period > 0 else range(len(times))
        nearest = min(sound, key=lambda other: abs(clock[other] - clock[at]))
        number = numbers[nearest] + round(
            (clock[at] - clock[nearest]) / (period if period > 0 else 1)
        )
        if number in room and number not in taken:
            mended[at] = number
            taken.add(number)
    return [mended.get(at) for at in range(len(numbers))]
