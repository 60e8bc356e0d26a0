"""The rows of a study as the tests see them: which are independent, and what their blocks add to a model."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from model_core.arrays import Array, Floats, Integers
from model_core.inference.permutations import Blocks, as_blocks

_FEW_STRATA = 30
_MOST_INDICATORS = 50


class Sample:
    """A large stratum gets a mean of its own. A small one cannot afford that, and counts as one unit."""

    def __init__(self, n_rows: int, blocks: Blocks | ArrayLike | None) -> None:
        blocks = as_blocks(blocks)
        self.n_rows, self._strata = n_rows, blocks.strata(n_rows)
        sizes = np.bincount(self._strata)
        largest = np.argsort(-sizes, kind="stable")[:_MOST_INDICATORS]
        fewest = 1 if len(sizes) == 1 else 4 if len(sizes) <= _FEW_STRATA else 10
        self._large = largest[sizes[largest] >= fewest]
        self._in_small = ~np.isin(self._strata, self._large)
        self.units = blocks.clusters(n_rows)
        if self._in_small.any():
            shared = np.where(self._in_small, self._strata, len(sizes) + np.arange(n_rows))
            links = _members(self.units) @ _members(shared).T
            self.units = connected_components(links @ links.T)[1][self.units].astype(np.intp)
        self.n_units = int(self.units.max()) + 1
        self._members = _members(self.units)

    @property
    def clustered(self) -> bool:
        return self.n_units < self.n_rows

    def block_columns(self, X: Floats) -> Floats:
        """With these in a model, the slopes of X are those within strata (Mundlak 1978)."""
        indicators = np.equal.outer(self._strata, self._large).astype(float)
        if not self._in_small.any():
            return np.asarray(indicators)
        means = _members(self._strata) @ X / np.bincount(self._strata)[:, None]
        return np.hstack([indicators, means[self._strata] * self._in_small[:, None]])

    def unit_sums(self, values: Array) -> Array:
        """Add up the last axis, the rows, within each unit."""
        if not self.clustered:
            return values
        sums = self._members @ values.reshape(-1, self.n_rows).T
        return np.ascontiguousarray(sums.T).reshape(*values.shape[:-1], self.n_units)

    def correlation(self, residuals: Array, deviations: Array) -> Array:
        """Between two rows of a unit, for (..., K, N) residuals whose rows have (..., N) deviations."""
        products = (self.unit_sums(residuals) ** 2).sum(axis=-1) - (residuals**2).sum(axis=-1)
        if_equal = (self.unit_sums(deviations) ** 2).sum(axis=-1) - (deviations**2).sum(axis=-1)
        return np.asarray(np.clip(products.mean(axis=-1) / np.maximum(if_equal, 1e-12), 0.0, 0.999))


def _members(codes: Integers) -> csr_array:
    rows = np.arange(len(codes))
    return csr_array((np.ones(len(codes), dtype=np.float32), (codes, rows)))
