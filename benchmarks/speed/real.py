"""Warm fits of real studies as service jobs, from the request to the stored model, tests included.

python -m benchmarks.speed.real [abide] [large]
"""

import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from benchmarks.reference import DATA
from benchmarks.speed import large_cohort
from benchmarks.speed.timing import Row, print_rows
from dnetreg import Client, DNetRegWarning
from tests.support.servers import Server

FOUR = ["age", "diagnosis", "sex", "motion"]
ADAPTIVE = {"method": "adaptive", "validate": True}
ABIDE_FITS: dict[str, dict[str, Any]] = {
    "DNetReg, age + diagnosis + sex + motion": {"covariates": FOUR},
    "DNetReg, the same with site": {"covariates": [*FOUR, "site"]},
    "adaptive, all five, with validation": {"covariates": [*FOUR, "site"]} | ADAPTIVE,
}
WINDOWS = {"window": 30, "step": 5, "threshold": 0.5}


def measure(parts: tuple[str, ...] = ("abide", "large")) -> list[Row]:
    rows = [*_abide_rows()] if "abide" in parts and DATA.is_dir() else []
    return [*rows, *_large_rows()] if "large" in parts else rows


def _abide_rows() -> Iterator[Row]:
    with _service() as (_, client):
        folder = DATA / "abide-rest"
        dataset = client.upload(folder / "timeseries", folder / "participants.tsv", **WINDOWS)
        for work, request in ABIDE_FITS.items():
            # The first run loads whatever compiled code this design needs.
            seconds = min(_fit(client, dataset, request | {"seed": seed})[0] for seed in range(2))
            yield Row(f"`abide-rest`, {work}", f"{seconds:.1f} s")
        started = time.perf_counter()
        client.permute(dataset, ["age", "motion"], group="diagnosis", n_permutations=200)
        seconds = time.perf_counter() - started
        yield Row(
            "`abide-rest`, comparing the diagnoses on age and motion, 200 permutations", f"{seconds:.0f} s"
        )


def _large_rows() -> Iterator[Row]:
    table = large_cohort.participants()
    series = dict(zip(table.participant_id, large_cohort.series(), strict=True))
    with _service() as (server, client):
        dataset = client.upload(series, table, **WINDOWS)
        few = client.upload({name: own[:, :12] for name, own in series.items()}, table, **WINDOWS)
        for method, options in ("DNetReg", {}), ("adaptive", ADAPTIVE):
            request = {"covariates": ["age", "sex"]} | options
            _fit(client, few, request)
            with _largest_process(server) as peak:
                seconds, model = _fit(client, dataset, request)
            rank = "" if options else f" (rank {model.rank})"
            yield Row(
                f"289 subjects x 293 regions x 71 windows, two covariates, {method}{rank}",
                f"{seconds:.0f} s, {peak[0] / 1e9:.2f} GB",
            )


@contextmanager
def _service() -> Iterator[tuple[Server, Client]]:
    quiet = warnings.catch_warnings(action="ignore", category=DNetRegWarning)
    with quiet, tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        yield server, Client(server.url, server.api_key, progress=False)


def _fit(client: Client, dataset: Any, request: dict[str, Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    model = client.fit(dataset, **request)
    return time.perf_counter() - started, model


@contextmanager
def _largest_process(server: Server) -> Iterator[list[int]]:
    """The most resident memory that any of the server's processes has, sampled 20 times a second."""
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            with suppress(psutil.NoSuchProcess):
                processes = [server.process, *server.process.children(recursive=True)]
                peak[0] = max(peak[0], *(process.memory_info().rss for process in processes))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


if __name__ == "__main__":
    print_rows(measure(tuple(sys.argv[1:]) or ("abide", "large")))
