"""Predictions over HTTP at the paper's HCP size, beside a bare FastAPI route, on loopback.

python -m benchmarks.speed.predict
"""

import io
import json
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import httpx
import numpy as np

from benchmarks.speed.predict_load import CLIENTS, Load, post, run_load
from benchmarks.speed.timing import Row, print_rows
from model_core import simulate
from service.settings import Settings
from tests.support.jobs import result_of
from tests.support.servers import Server
from tests.support.waiting import free_port, wait_until

N_NODES, N_TIMES = 68, 47
NPY = "application/x-npy"
BODY = json.dumps({"subjects": [{"x": 0.5}]})
ROUNDS, SECONDS = 9, 1.5
N_REPORTS = 4
# The product's default, which the tests' servers otherwise turn off.
NICENESS = Settings.model_fields["niceness"].default


def measure() -> list[Row]:
    with (
        tempfile.TemporaryDirectory() as name,
        Server(Path(name), niceness=NICENESS) as server,
        server.client() as http,
    ):
        fit = {"dataset_id": upload_hcp(http), "covariates": ["x"]}
        model = f"/v1/models/{result_of(http, http.post('/v1/fits', json=fit))}"
        path = f"{model}/predict"
        ask = partial(post, path, BODY, Authorization=f"Bearer {server.new_key('default', ['predict'])}")
        ours = partial(run_load, server.options["port"], seconds=SECONDS)
        answer = http.post(path, content=BODY, headers={"Accept": NPY}).raise_for_status().content
        file, port = Path(name) / "mu.npy", free_port()
        file.write_bytes(answer)
        with listening([sys.executable, "-m", "benchmarks.speed.predict_bare", file, str(port)], port):
            bare = partial(run_load, port, seconds=SECONDS)
            # In turns, so that a drift in the machine's speed falls on both.
            rounds = [(ours(ask(Accept=NPY)), bare(post("/bytes", BODY))) for _ in range(ROUNDS)]
        as_json = ours(ask())
        with _repeating(lambda _: result_of(http, http.post("/v1/fits", json=fit))):
            fitting = _median([ours(ask(Accept=NPY)) for _ in range(ROUNDS)])
            with _repeating(partial(_draw_report, http, model), N_REPORTS):
                drawing = _median([ours(ask(Accept=NPY)) for _ in range(ROUNDS)])
    idle, as_bytes = (_median(list(loads)) for loads in zip(*rounds, strict=True))
    share = f"{idle.per_second / as_bytes.per_second:.2f}× a bare route's precomputed bytes"
    return [
        Row(
            f"Predict, {N_NODES} nodes × {N_TIMES} times, binary, {CLIENTS} clients",
            f"{idle.per_second:,.0f} a second, {share}",
        ),
        Row("Its p99 while a fit runs", _latency(idle, fitting)),
        Row(f"Its p99 while a fit runs and {N_REPORTS} reports are asked for", _latency(idle, drawing)),
        Row("The same prediction as JSON", f"{as_json.per_second:,.0f} a second"),
    ]


def upload_hcp(http: httpx.Client) -> str:
    cohort, file = simulate(843, N_NODES, N_TIMES, rank=7, sparsity=0.12, n_basis=10), io.BytesIO()
    np.savez(file, networks=cohort.Y, covariates=cohort.X, covariate_names=["x"])
    file.seek(0)
    return str(result_of(http, http.post("/v1/datasets", files={"data": ("cohort.npz", file)})))


@contextmanager
def listening(command: list[Any], port: int, **options: Any) -> Iterator[int]:
    """Another server, for as long as the block lasts."""

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, **options) as process:
        try:
            wait_until(listens, "the other server", seconds=60)
            yield port
        finally:
            process.terminate()


@contextmanager
def _repeating(action: Callable[[int], object], at_once: int = 1) -> Iterator[None]:
    """Threads that call `action`, each time with another number, for as long as the block lasts."""
    over, numbers = threading.Event(), count()

    def repeat() -> None:
        while not over.is_set():
            action(next(numbers))

    with ThreadPoolExecutor(at_once) as pool:
        threads = [pool.submit(repeat) for _ in range(at_once)]
        try:
            yield
        finally:
            over.set()
    for thread in threads:
        thread.result()


def _draw_report(http: httpx.Client, model: str, number: int) -> None:
    """Each is of another time, since a report that was drawn before is kept."""
    http.get(f"{model}/report", params={"times": 1 / (1 + number)}, timeout=None).raise_for_status()


def _median(loads: list[Load]) -> Load:
    return Load(
        statistics.median(load.per_second for load in loads), statistics.median(load.p99_ms for load in loads)
    )


def _latency(idle: Load, busy: Load) -> str:
    return f"{busy.p99_ms:.0f} ms, {busy.p99_ms / idle.p99_ms:.2f}× its idle value ({idle.p99_ms:.0f} ms)"


if __name__ == "__main__":
    print_rows(measure())
