"""Missing cells of the three kinds that real cohorts have."""

import numpy as np


def with_gaps(Y, directed, seed=0):
    """A float copy of `Y` that lacks scattered edges, a region of some subjects and a window of others."""
    rng = np.random.default_rng(seed)
    gaps = rng.random(Y.shape) < 0.05
    if not directed:
        gaps |= gaps.swapaxes(2, 3)
    gaps[::7, :, 1, :] = gaps[::7, :, :, 1] = True
    gaps[1::5, Y.shape[1] // 2] = True
    return np.where(gaps, np.nan, Y)
