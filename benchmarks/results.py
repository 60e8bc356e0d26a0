"""Draws on every core, counts with their intervals, and the CSV file that stands beside each benchmark."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.stats import binomtest

from model_core import FitWarning
from model_core.runtime.threads import limit_threads, serial_blas, thread_count

Row = dict[str, Any]


def in_parallel(work: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
    """In order, with one thread a task. DNETREG_THREADS sets the number of processes."""
    with multiprocessing.get_context("spawn").Pool(thread_count()) as pool:
        yield from pool.imap(partial(_alone, work), tasks)


def _alone(work: Callable[[Any], Any], task: Any) -> Any:
    with limit_threads(1), serial_blas, warnings.catch_warnings(action="ignore", category=FitWarning):
        return work(task)


def with_interval(count: int, draws: int) -> str:
    """The count, and the 95% interval of its share."""
    low, high = binomtest(count, draws).proportion_ci()
    return f"{count} ({low:.1%} to {high:.1%})"


def save(rows: Iterable[Row], benchmark: str, part: str = "") -> pd.DataFrame:
    """Print each row as it comes, and write them all beside the `benchmark` file."""
    kept = []
    for row in rows:
        kept.append(row)
        print(
            *(f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row.values()),
            sep=" | ",
            flush=True,
        )
    table, file = pd.DataFrame(kept), Path(benchmark)
    table.to_csv(file.with_name(f"{file.stem}{part and '_'}{part}.csv"), index=False, float_format="%.5g")
    return table
