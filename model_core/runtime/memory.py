"""Keeping freed memory for the next array, since fresh pages can cost more than the sums done on them."""

import ctypes
from contextlib import suppress
from functools import cache

import numpy as np


@cache
def reuse_freed_memory() -> None:
    """glibc gives large blocks back to the system, but none smaller than the largest that it has freed.

    It learns that size up to 32 MiB, and then keeps at most twice as much.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def return_freed_memory() -> None:
    """glibc keeps what was freed between blocks that are in use, and the next job's peak would add to it."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such function.
        ctypes.CDLL(None).malloc_trim(0)
