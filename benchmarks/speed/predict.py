"""Predictions over HTTP at the paper's HCP size, beside bare FastAPI routes, on loopback.

python -m benchmarks.speed.predict
"""

import io
import json
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import httpx
import numpy as np

from benchmarks.speed.predict_load import CLIENTS, Load, post, run_load
from benchmarks.speed.timing import Row, print_rows
from model_core import simulate
from service.settings import Settings
from tests.support.jobs import accepted, look_up, result_of
from tests.support.servers import Server
from tests.support.waiting import free_port, wait_until

N_NODES, N_TIMES = 68, 47
NPY = "application/x-npy"
BODY = json.dumps({"subjects": [{"x": 0.5}]})
ROUNDS, SECONDS = 9, 1.5
FITS_QUEUED = 80
# The product's default, which the tests' servers otherwise turn off.
NICENESS = Settings.model_fields["niceness"].default


def measure() -> list[Row]:
    with (
        tempfile.TemporaryDirectory() as name,
        Server(Path(name), niceness=NICENESS) as server,
        server.client() as http,
    ):
        fit = {"dataset_id": _upload(http), "covariates": ["x"]}
        path = f"/v1/models/{result_of(http, http.post('/v1/fits', json=fit))}/predict"
        ask = partial(post, path, BODY, Authorization=f"Bearer {server.new_key('default', ['predict'])}")
        ours = partial(run_load, server.options["port"], seconds=SECONDS)
        answer = http.post(path, content=BODY, headers={"Accept": NPY}).raise_for_status().content
        with _bare_server(Path(name) / "mu.npy", answer) as port:
            bare = partial(run_load, port, seconds=SECONDS)
            # In turns, so that a drift in the machine's speed falls on both.
            rounds = [(ours(ask(Accept=NPY)), bare(post("/bytes", BODY))) for _ in range(ROUNDS)]
            as_json, as_lists = ours(ask()), bare(post("/lists", BODY))
        with _fits_running(http, fit):
            busy = _median([ours(ask(Accept=NPY)) for _ in range(ROUNDS)])
    idle, as_bytes = (_median(list(loads)) for loads in zip(*rounds, strict=True))
    work = f"Predict, {N_NODES} nodes × {N_TIMES} times, binary, {CLIENTS} clients"
    return [
        _throughput_row(work, idle, as_bytes, "a bare route's precomputed bytes", 0.5),
        _latency_row(idle, busy),
        _throughput_row("The same as JSON", as_json, as_lists, "a route that returns `mu.tolist()`", 5),
    ]


def _upload(http: httpx.Client) -> str:
    cohort, file = simulate(843, N_NODES, N_TIMES, rank=7, sparsity=0.12, n_basis=10), io.BytesIO()
    np.savez(file, networks=cohort.Y, covariates=cohort.X, covariate_names=["x"])
    file.seek(0)
    return str(result_of(http, http.post("/v1/datasets", files={"data": ("cohort.npz", file)})))


@contextmanager
def _bare_server(file: Path, answer: bytes) -> Iterator[int]:
    file.write_bytes(answer)
    port = free_port()

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(
        [sys.executable, "-m", "benchmarks.speed.predict_bare", file, str(port)]
    ) as process:
        try:
            wait_until(listens, "the bare server", seconds=60)
            yield port
        finally:
            process.terminate()


@contextmanager
def _fits_running(http: httpx.Client, fit: Mapping[str, object]) -> Iterator[None]:
    """Tuned fits, one after the other, for as long as the block lasts."""
    jobs = [accepted(http.post("/v1/fits", json=fit)) for _ in range(FITS_QUEUED)]
    yield
    if look_up(http, jobs[-1])["status"] not in ("queued", "running"):
        raise RuntimeError("The fits ended before the measurement did; queue more.")
    for job in reversed(jobs):
        http.post(f"/v1/jobs/{job['id']}/cancel")


def _median(loads: list[Load]) -> Load:
    return Load(
        statistics.median(load.per_second for load in loads), statistics.median(load.p99_ms for load in loads)
    )


def _throughput_row(work: str, ours: Load, other: Load, other_name: str, target: float) -> Row:
    ratio = ours.per_second / other.per_second
    measured = f"{ours.per_second:,.0f} a second, {ratio:.2f}× {other_name} ({other.per_second:,.1f})"
    return Row(work, measured, f"{target:g}×", ratio >= target)


def _latency_row(idle: Load, busy: Load) -> Row:
    ratio = busy.p99_ms / idle.p99_ms
    measured = f"{busy.p99_ms:.0f} ms, {ratio:.2f}× its idle value ({idle.p99_ms:.0f} ms)"
    return Row("Its p99 while a fit runs", measured, "at most 3×", ratio <= 3)


if __name__ == "__main__":
    print_rows(measure())
