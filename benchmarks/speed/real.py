"""Warm fits of real studies as service jobs, from the request to the stored model, tests included.

python -m benchmarks.speed.real [abide] [large]
"""

import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from benchmarks.reference import DATA
from benchmarks.speed import large_cohort
from benchmarks.speed.timing import Row, print_rows
from dnetreg import Client
from tests.support.servers import Server

FOUR = ["age", "diagnosis", "sex", "motion"]
ADAPTIVE = {"method": "adaptive", "validate": True}
# The work, its request and its target in seconds.
ABIDE_FITS: list[tuple[str, dict[str, Any], float]] = [
    ("DNetReg, age + diagnosis + sex + motion", {"covariates": FOUR}, 4),
    ("DNetReg, the same with site", {"covariates": [*FOUR, "site"]}, 12),
    (
        "DNetReg, age * diagnosis, adjusted for site, motion and sex",
        {"covariates": ["age*diagnosis"], "adjust": ["site", "motion", "sex"]},
        60,
    ),
    ("adaptive, all five, with validation", {"covariates": [*FOUR, "site"]} | ADAPTIVE, 12),
]
LARGE_SECONDS, LARGE_BYTES = 40, 2e9
WINDOWS = {"window": 30, "step": 5, "threshold": 0.5}


def measure(parts: tuple[str, ...] = ("abide", "large")) -> list[Row]:
    rows = [*_abide_rows()] if "abide" in parts and DATA.is_dir() else []
    return [*rows, *_large_rows()] if "large" in parts else rows


def _abide_rows() -> Iterator[Row]:
    with _service() as (_, client):
        folder = DATA / "abide-rest"
        dataset = client.upload(folder / "timeseries", folder / "participants.tsv", **WINDOWS)
        for work, request, target in ABIDE_FITS:
            # The first run loads whatever compiled code this design needs.
            seconds = min(_fit(client, dataset, request | {"seed": seed})[0] for seed in range(2))
            yield Row(f"`abide-rest`, {work}", f"{seconds:.1f} s", f"{target:g} s", seconds <= target)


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
                f"{LARGE_SECONDS} s, {LARGE_BYTES / 1e9:g} GB",
                seconds <= LARGE_SECONDS and peak[0] <= LARGE_BYTES,
            )


@contextmanager
def _service() -> Iterator[tuple[Server, Client]]:
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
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
    measured = measure(tuple(sys.argv[1:]) or ("abide", "large"))
    print_rows(measured)
    pd.DataFrame(measured).to_csv(Path(__file__).with_suffix(".csv"), index=False)
