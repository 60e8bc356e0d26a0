import threading
import weakref

import numpy as np
import pytest

from model_core.runtime.overlap import overlap
from model_core.runtime.threads import limit_threads, run_chunks


def test_both_steps_run_at_once_and_are_reported_in_turn_on_the_callers_thread():
    meeting, heard = threading.Barrier(2), []

    def second(progress):
        progress(0.5, "second")
        meeting.wait(timeout=30)

    def first():
        meeting.wait(timeout=30)
        heard.append("first")
        return 7

    with limit_threads(2):
        results = overlap(first, second, lambda *report: heard.append((*report, threading.get_ident())))
    assert results == (7, None)
    assert heard == ["first", (0.5, "second", threading.get_ident())]


def test_the_first_step_gets_its_helper_back_when_the_second_ends():
    meeting = threading.Barrier(2)
    with limit_threads(2):
        places, _ = overlap(
            lambda: run_chunks(lambda *_: meeting.wait(timeout=30), 2, 1), lambda _: None, print
        )
    assert sorted(places) == [0, 1]


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("failing", ["first", "second", "progress"])
def test_a_failure_or_a_cancel_stops_the_second_step_and_is_raised(threads, failing):
    running = threading.Lock()

    def step(name):
        if name == failing:
            raise ValueError(name)

    def endless(progress):
        with running:
            while True:
                step("second")
                progress(0.0, "going on")

    with limit_threads(threads), pytest.raises(ValueError, match=failing):
        overlap(lambda: step("first"), endless, lambda *_: step("progress"))
    assert not running.locked()


def test_chunks_that_ran_while_the_helper_was_busy_leave_no_arrays_behind():
    checked = threading.Event()

    def second(_):
        made = weakref.ref(run_chunks(lambda start, stop: np.zeros(stop), 4, 1)[0])
        freed = made() is None
        checked.set()
        return freed

    with limit_threads(2):
        assert overlap(lambda: checked.wait(30), second, lambda *_: None) == (True, True)
