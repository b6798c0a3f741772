import threading

import pytest

from csc_hdr import InputError
from csc_hdr.jobs.pipeline import pipeline


def test_the_next_is_read_and_the_last_written_while_one_is_solved():
    meeting, written = threading.Barrier(3, timeout=60), []

    def step(meets_at):
        def run(item, value=0):
            if item == meets_at:
                meeting.wait()
            return value + item

        return run

    def write(item, value):
        written.append(step(0)(item, value))

    outcomes = list(pipeline(range(4), step(2), step(1), write))
    assert outcomes == [(item, None) for item in range(4)] and written == [0, 3, 6, 9]


@pytest.mark.parametrize("count", [0, 1, 6])
@pytest.mark.parametrize("failing", range(3))
def test_bad_input_in_any_step_stops_only_its_item(count, failing):
    def step(number):
        def run(item, _=None):
            if number == failing and item % 2 == 0:
                raise InputError(str(item))

        return run

    errors = [error and str(error) for _, error in pipeline(range(count), *map(step, range(3)))]
    assert errors == [None if item % 2 else str(item) for item in range(count)]


def test_a_bug_stops_everything_and_only_one_item_is_read_ahead():
    read = []
    with pytest.raises(ZeroDivisionError):
        list(pipeline(range(9), read.append, lambda item, _: 1 / (item - 2), lambda *_: None))
    assert read == [0, 1, 2, 3]
