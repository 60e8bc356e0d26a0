"""A sparse model's prediction in short form: the means that all subjects share, and the few that differ."""

import math
from dataclasses import dataclass

import numpy as np

from model_core.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class SharedMeans:
    """`means` is (T, n, n). `cells` are where the S other edges, and their mirrors, are in a flat matrix."""

    means: Floats
    cells: list[Integers]


@dataclass(frozen=True, eq=False)
class SparseMeans:
    """Stands for an array (M, T, n, n), of which `own` (M, T, S) is what is not shared."""

    shared: SharedMeans
    own: Floats

    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.own), *self.shared.means.shape

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def whole(self) -> Floats:
        means = np.tile(self.shared.means, (len(self.own), 1, 1, 1))
        self.write_own(means)
        return means

    def write_own(self, means: Floats) -> None:
        """Into a contiguous array that has the shared means already."""
        flat = means.reshape(*means.shape[:2], -1)
        for cells in self.shared.cells:
            flat[:, :, cells] = self.own
