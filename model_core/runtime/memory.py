"""Keeping freed memory for the next array, since fresh pages can cost more than the sums done on them."""

from functools import cache

import numpy as np


@cache
def reuse_freed_memory() -> None:
    """glibc gives large blocks back to the system, but none smaller than the largest that it has freed.

    It learns that size up to 32 MiB, and then keeps at most twice as much.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
