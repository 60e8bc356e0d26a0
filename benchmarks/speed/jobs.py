"""What the service adds to a fit: starting, compiling, and a job's way through the queue.

python -m benchmarks.speed.jobs
"""

import os
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.speed.timing import Row, print_rows
from tests.support.jobs import result_of, upload_cohort
from tests.support.servers import Server, Worker
from tests.support.waiting import wait_until
from tests.support.workloads import endless_job

REPEATS = 15
# The fit itself takes milliseconds, and is left in the figure.
SMALLEST_FIT = {"covariates": ["age"], "rank": 1, "penalty": 1.0, "n_basis": 4, "edge_test": False}


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "compiled")):
            ready, first_fit = _first_start(folder / "first")
        together, _ = _warm_jobs(folder / "together", workers=1)
        apart, cancel = _warm_jobs(folder / "apart", workers=0)
    return [
        _row("`dnetreg serve` to ready, on an empty data directory", ready),
        _row("First fit after install: start, compile, upload, tuned fit", first_fit),
        _row("Overhead of a job, submit to result (median)", together),
        _row("The same with the worker as a separate process", apart),
        _row("Cancelling a permutation job, until its worker is free", cancel),
    ]


def _row(work: str, seconds: float) -> Row:
    return Row(work, f"{seconds:.3g} s")


def _first_start(folder: Path) -> tuple[float, float]:
    started = time.perf_counter()
    with Server(folder) as server, server.client() as http:
        http.get("/readyz").raise_for_status()
        ready = time.perf_counter() - started
        _fit(http, {"dataset_id": upload_cohort(http), "covariates": ["age", "sex"]})
        return ready, time.perf_counter() - started


def _warm_jobs(folder: Path, workers: int) -> tuple[float, float]:
    """The seconds that the smallest fit takes, and that a cancel does."""
    with ExitStack() as running:
        server = running.enter_context(Server(folder, workers=workers))
        worker = server if workers else running.enter_context(Worker(folder))
        http = running.enter_context(server.client())
        dataset_id = upload_cohort(http)
        fits = [_fit(http, SMALLEST_FIT | {"dataset_id": dataset_id}) for _ in range(REPEATS)]
        job = endless_job(http, dataset_id)
        started = time.perf_counter()
        http.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status()
        wait_until(lambda: worker.logged("job cancelled or taken over"))
        return statistics.median(fits), time.perf_counter() - started


def _fit(http: Any, request: dict[str, Any]) -> float:
    started = time.perf_counter()
    model_id = result_of(http, http.post("/v1/fits", json=request))
    http.get(f"/v1/models/{model_id}").raise_for_status()
    return time.perf_counter() - started


if __name__ == "__main__":
    print_rows(measure())
