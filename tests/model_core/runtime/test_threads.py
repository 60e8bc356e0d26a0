import threading
import time
from concurrent.futures import Future

import pytest
from threadpoolctl import threadpool_info

from model_core.runtime.threads import leave_a_core, limit_threads, run_chunks, serial_blas


def test_chunks_run_side_by_side_and_return_in_order():
    meeting = threading.Barrier(2)

    def work(start, stop):
        meeting.wait(timeout=30)
        return start, stop

    with limit_threads(2):
        assert run_chunks(work, 10, 3) == [(0, 3), (3, 6), (6, 9), (9, 10)]


def test_a_core_is_left_until_the_other_work_ends_even_in_failure():
    def thread_of_chunk(start, stop):
        time.sleep(0.01)
        return threading.get_ident()

    other, meeting = Future(), threading.Barrier(2)
    with limit_threads(2):
        leave_a_core(until=other.result)
        try:
            threads = set(run_chunks(thread_of_chunk, 6, 1))
        finally:
            other.set_exception(RuntimeError("its process was killed"))
        assert threads == {threading.get_ident()}
        assert sorted(run_chunks(lambda *_: meeting.wait(timeout=30), 2, 1)) == [0, 1]


def test_the_first_failure_is_raised():
    def work(start, stop):
        if start >= 2:
            raise ValueError(f"chunk {start}")

    with limit_threads(3), pytest.raises(ValueError, match="chunk 2"):
        run_chunks(work, 9, 1)


def test_blas_stays_serial_until_the_last_user_leaves():
    def counts():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with serial_blas:
        pass
    before = counts()
    with serial_blas:
        with serial_blas:
            pass
        assert set(counts()) == {1}
    assert counts() == before
