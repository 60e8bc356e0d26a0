"""Measure speed and memory, and write results.csv. Name parts to run and replace only those."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from benchmarks.speed.timing import print_rows
from model_core.runtime.threads import thread_count

PARTS = (
    "real",
    "commands",
    "peers",
    "solver",
    "groups",
    "scaling",
    "ingest",
    "predict",
    "predict_memory",
    "jobs",
    "rivals",
)
RESULTS = Path(__file__).with_name("results.csv")


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    if Path("/proc/cpuinfo").exists():
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next((line.split(": ")[1] for line in lines if line.startswith("model name")), processor)
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "zarr"))
    return (
        f"{processor}, {thread_count()} cores, {memory:.0f} GiB; "
        f"{platform.system()}, Python {platform.python_version()}, {libraries}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    print(hardware(), end="\n\n")
    for part in parts:
        rows = print_rows(import_module(f"benchmarks.speed.{part}").measure())
        table = pd.DataFrame([{"part": part} | vars(row) for row in rows])
        if RESULTS.exists():
            table = pd.concat([pd.read_csv(RESULTS).query("part != @part"), table])
        table.sort_values("part", key=lambda names: names.map(PARTS.index), kind="stable").to_csv(
            RESULTS, index=False
        )


if __name__ == "__main__":
    main()
