"""Time and memory of `compare_groups` at the size of the paper's application."""

import tracemalloc
import warnings
from functools import partial

import numpy as np

from benchmarks.timing import Row, best_of, print_rows
from model_core import DNetReg, FitWarning, compare_groups, simulate

GROUP_SIZES = (374, 469)
TARGET_SECONDS = {100: 20, 1000: 60}
MEMORY_COUNTS = (10, 60)
# Of one permutation: a float32 for the baseline and for the covariate on each edge.
DISTANCE_BYTES = 4 * 2 * (68 * 67 // 2)
MB = 1e6


def measure() -> list[Row]:
    cohort = simulate(sum(GROUP_SIZES), 68, 47, rank=7, sparsity=0.12, n_basis=10)
    compare = partial(compare_groups, cohort.X, cohort.Y, np.repeat(["M", "F"], GROUP_SIZES), DNetReg())
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        compare(2)  # Loads the compiled kernels.
        for count, target in TARGET_SECONDS.items():
            seconds = best_of(1, partial(compare, count))
            work = f"{count:,} group permutations at HCP size, reading and tuning included"
            rows.append(Row(work, f"{seconds:.1f} s", f"{target} s", seconds <= target))
        few, many = (_peak_bytes(partial(compare, count)) for count in MEMORY_COUNTS)
    saved = DISTANCE_BYTES * (MEMORY_COUNTS[1] - MEMORY_COUNTS[0])
    work = "Peak memory beside the data, at {} and at {} group permutations".format(*MEMORY_COUNTS)
    target = f"grows by the saved distances ({saved / MB:.1f} MB), within 5%"
    return [*rows, Row(work, f"{few / MB:.0f} MB; {many / MB:.0f} MB", target, many <= 1.05 * (few + saved))]


def _peak_bytes(action: partial[object]) -> int:
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    print_rows(measure())
