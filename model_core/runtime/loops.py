"""Loops that kernels share.

Give them rows by index. Numba does not know that the rows of `for row in matrix` are contiguous, and then
runs ten times slower.
"""

from model_core.arrays import Array
from model_core.runtime.jit import kernel


@kernel
def add_multiple(weight: float, row: Array, total: Array) -> None:
    for e in range(len(row)):
        total[e] += weight * row[e]


@kernel
def inner(first: Array, second: Array) -> float:
    """In the precision of `first`."""
    total: float = first.dtype.type(0)
    for e in range(len(first)):
        total += first[e] * second[e]
    return total
