"""The whole speed table with its hardware. Name parts to run only those: `... speed solver predict`."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from benchmarks.speed.timing import print_rows
from model_core.runtime.threads import thread_count

PARTS = ("real", "solver", "groups", "scaling", "ingest", "predict", "jobs", "rivals")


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
    print_rows(row for part in parts for row in import_module(f"benchmarks.speed.{part}").measure())


if __name__ == "__main__":
    main()
