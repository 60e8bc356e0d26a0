"""Keeping freed memory for the next array, since fresh pages can cost more than the sums done on them."""

import ctypes
import platform
from contextlib import suppress
from functools import cache

# glibc's numbers for M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX, and our value for each.
_ONE_HEAP = {-1: 2**28, -3: 2**25, -8: 1}


@cache
def reuse_freed_memory() -> None:
    """glibc gives large blocks back to the system, but none smaller than the largest that it has freed.

    It learns that size up to 32 MiB, and then keeps at most twice as much.
    """
    import numpy as np  # A process must be able to call `share_one_heap` before it loads anything.

    np.empty(31 * 2**20, dtype=np.uint8)


def share_one_heap() -> None:
    """A thread's own heap goes back to the system whenever it is empty, and is soon needed again.

    This cannot be undone, so it is only for our own processes, before they start their threads.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in _ONE_HEAP.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory() -> None:
    """glibc keeps what was freed between blocks that are in use, and the next job's peak would add to it."""
    with suppress(AttributeError, OSError, TypeError):  # Other C libraries have no such function.
        ctypes.CDLL(None).malloc_trim(0)
