"""Time and memory of a group comparison at the size of the paper's application.

python -m benchmarks.speed.groups
"""

import tempfile
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.speed.timing import Row, best_of, print_rows
from dnetreg import Client
from model_core import DNetReg, FitWarning, compare_groups, simulate
from tests.support.servers import Server

GROUPS = np.repeat(["M", "F"], [374, 469])
N_NODES = 68
COUNTS = 100, 1000
FEW, MANY = 6, 56
MB = 1e6


def measure() -> list[Row]:
    cohort = simulate(len(GROUPS), N_NODES, 47, rank=7, sparsity=0.12, n_basis=10)
    compare = partial(compare_groups, cohort.X, cohort.Y, GROUPS, DNetReg())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        rows = [*_timed("`compare_groups`", compare), _memory(compare)]
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder)) as server:
        client = Client(server.url, server.api_key, progress=False)
        dataset = client.upload(cohort.Y, pd.DataFrame({"x": cohort.X[:, 0], "sex": GROUPS}))
        return rows + _timed(
            "as a job", lambda count: client.permute(dataset, ["x"], group="sex", n_permutations=count)
        )


def _timed(how: str, compare: Callable[[int], object]) -> list[Row]:
    """From the data to the result, with the rank and every penalty tuned."""
    compare(20)  # Loads the compiled kernels.
    rows = []
    for count in COUNTS:
        seconds = best_of(1, partial(compare, count))
        work = f"{count:,} group permutations at HCP size, {how}"
        rows.append(Row(work, f"{seconds:.1f} s"))
    return rows


def _memory(compare: Callable[..., object]) -> Row:
    few, many = (_peak_bytes(compare, count) for count in (FEW, MANY))
    return Row(
        f"Peak memory while permuting, beside the data, at {FEW} and at {MANY} permutations",
        f"{few / MB:.0f} MB; {many / MB:.0f} MB",
    )


def _peak_bytes(compare: Callable[..., object], count: int) -> int:
    def leave_out_reading(fraction: float, stage: str) -> None:
        if "permuting" not in stage:
            tracemalloc.reset_peak()

    tracemalloc.start()
    try:
        compare(count, progress=leave_out_reading)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    print_rows(measure())
