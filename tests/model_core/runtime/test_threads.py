import threading

import pytest
from threadpoolctl import threadpool_info

from model_core.runtime.threads import limit_threads, run_chunks, serial_blas


def test_chunks_run_side_by_side_and_return_in_order():
    meeting = threading.Barrier(2)

    def work(start, stop):
        meeting.wait(timeout=30)
        return start, stop

    with limit_threads(2):
        assert run_chunks(work, 10, 3) == [(0, 3), (3, 6), (6, 9), (9, 10)]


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
