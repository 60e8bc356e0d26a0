"""How the time and memory of a tuned fit from Zarr grow with each size, and the fit at atlas scale.

Simulating the largest cohorts takes 11 GB; each fit then runs in a fresh process, whose peak is reported.
"""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from benchmarks.speed.solver import HCP
from benchmarks.speed.timing import Row, peak_bytes, print_rows
from model_core import DNetReg, FitWarning, simulate
from model_core.estimators.warming import warm_up
from service.dataset.writer import CohortWriter

ATLAS = {"n_subjects": 1000, "n_nodes": 400, "n_times": 50}
# Each size goes to ten times its own: 215 nodes have ten times the edges.
SIZES: list[dict[str, int]] = [
    {},
    {"n_subjects": 8430},
    {"n_nodes": 215},
    {"n_times": 470},
    {"n_covariates": 10},
]
GB = 1e9


def measure() -> list[Row]:
    rows = []
    for edge_test, (seconds, peak, _) in zip((False, True), _run(ATLAS, (False, True)), strict=True):
        work = "1,000 subjects x 400 nodes x 50 times, from Zarr" + ", with the edge test" * edge_test
        rows.append(Row(work, f"{seconds:.0f} s, {peak / GB:.2f} GB"))
    return [*rows, *_growth()]


def _growth() -> Iterator[Row]:
    for change in SIZES:
        ((seconds, peak, _),) = _run(change, (False,))
        sizes = "".join(f", {count:,} {name.removeprefix('n_')}" for name, count in change.items())
        yield Row(f"HCP size from Zarr{sizes}", f"{seconds:.1f} s, {peak / GB:.2f} GB")


def _run(change: dict[str, int], edge_tests: tuple[bool, ...]) -> list[tuple[float, float, int]]:
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        X = pool.submit(_store, folder, HCP | change).result()
        return [pool.submit(_fit, folder, X, edge_test).result() for edge_test in edge_tests]


def _store(folder: str, size: dict[str, Any]) -> np.ndarray:
    cohort = simulate(**size)
    writer = CohortWriter(folder).networks(*cohort.Y.shape[:3], cohort.Y.dtype)
    for networks in cohort.Y:
        writer.append(networks)
    return cohort.X


def _fit(folder: str, X: np.ndarray, edge_test: bool) -> tuple[float, float, int]:
    warm_up()
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        model = DNetReg().fit(X, zarr.open_array(Path(folder, "networks"), mode="r"), edge_test=edge_test)
    return time.perf_counter() - started, peak_bytes(), model.rank_


if __name__ == "__main__":
    print_rows(measure())
