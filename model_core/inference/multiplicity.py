"""P-values from permutations, and their corrections for testing many edges."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def permutation_p(n_at_least: ArrayLike, n_permutations: int) -> NDArray[np.float64]:
    """The observed labelling counts as one permutation, so p is never zero."""
    return (1 + np.asarray(n_at_least, dtype=np.float64)) / (1 + n_permutations)


def untied(observed: NDArray[Any]) -> NDArray[Any]:
    """A little less, so that a draw which ties with it counts however its float32 sum was rounded."""
    return np.asarray(observed - 1e-4 * np.abs(observed))


def max_statistic_p(observed: ArrayLike, maxima: ArrayLike) -> NDArray[np.float64]:
    """Family-wise p of each observed statistic, given the family's maximum in each permutation."""
    ordered = np.sort(np.asarray(maxima))
    n_below = np.searchsorted(ordered, np.asarray(observed), side="left")
    return permutation_p(ordered.size - n_below, ordered.size)


def benjamini_hochberg(p: ArrayLike) -> NDArray[np.float64]:
    """False-discovery-rate q-values; each family lies along the last axis.

    SciPy has this too, but takes half a second to import it.
    """
    values = np.asarray(p, dtype=np.float64)
    count, order = values.shape[-1], np.argsort(values, axis=-1)[..., ::-1]
    scaled = np.take_along_axis(values, order, axis=-1) * (count / np.arange(count, 0, -1))
    q = np.empty_like(values)
    np.put_along_axis(q, order, np.minimum.accumulate(scaled, axis=-1), axis=-1)
    return q


def bonferroni(p: ArrayLike) -> NDArray[np.float64]:
    """Family-wise p-values; each family lies along the last axis."""
    values = np.asarray(p, dtype=np.float64)
    return np.asarray(np.minimum(values * values.shape[-1], 1.0))
