"""Measuring time and memory, and the rows of the speed table."""

import re
import resource
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    work: str
    measured: str


def best_of(repeats: int, action: Callable[[], object]) -> float:
    """The shortest of several runs, in seconds: noise only ever adds time."""
    durations = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        durations.append(time.perf_counter() - started)
    return min(durations)


def peak_bytes() -> int:
    """Linux carries getrusage's figure over from the parent process, so /proc is asked where there is one."""
    status = Path("/proc/self/status")
    if status.exists() and (peak := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(peak[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def print_rows(rows: Iterable[Row]) -> list[Row]:
    printed = []
    for row in rows:
        print(f"| {row.work} | {row.measured} |", flush=True)
        printed.append(row)
    return printed
