"""Timing helpers and the rows of the speed table."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    work: str
    measured: str
    target: str = ""
    met: bool | None = None


def best_of(repeats: int, action: Callable[[], object]) -> float:
    """The shortest of several runs, in seconds: noise only ever adds time."""
    durations = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        durations.append(time.perf_counter() - started)
    return min(durations)


def print_rows(rows: Iterable[Row]) -> None:
    print("| Work | Measured | Target | Met |\n|---|---|---|---|")
    for row in rows:
        verdict = {True: "yes", False: "**no**", None: ""}[row.met]
        print(f"| {row.work} | {row.measured} | {row.target} | {verdict} |", flush=True)
