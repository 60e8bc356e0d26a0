"""The modelled node pairs, in row-major order: j < j' when undirected, j != j' when directed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.arrays import Array, Integers


@dataclass(frozen=True)
class Edges:
    n_nodes: int
    directed: bool = False

    @property
    def count(self) -> int:
        return self.n_nodes * (self.n_nodes - 1) // self.copies

    @property
    def copies(self) -> int:
        """How many cells of the adjacency matrix one edge fills."""
        return 1 if self.directed else 2

    @cached_property
    def cells(self) -> Integers:
        """Each edge's position in the flattened matrix."""
        square = np.ones((self.n_nodes, self.n_nodes), dtype=bool)
        return np.flatnonzero(np.triu(square, 1) | (np.tril(square, -1) & self.directed))

    @cached_property
    def rows(self) -> Integers:
        return self.cells // self.n_nodes

    @cached_property
    def cols(self) -> Integers:
        return self.cells % self.n_nodes

    @cached_property
    def mirrors(self) -> Integers:
        """Each edge's second position in the flattened matrix; empty when directed."""
        return self.cells[:0] if self.directed else self.cols * self.n_nodes + self.rows

    @cached_property
    def index(self) -> Integers:
        """(n, n): the edge in each cell, and -1 on the diagonal."""
        index = np.full((self.n_nodes, self.n_nodes), -1, dtype=np.int64)
        index[self.cols, self.rows] = np.arange(self.count)
        index[self.rows, self.cols] = np.arange(self.count)
        return index

    def to_matrix(self, values: Array, axis: int = -1, diagonal: float = 0) -> Array:
        """Replace the edge axis by two node axes."""
        axis %= values.ndim
        matrix = np.take(values, self.index, axis=axis)
        nodes = np.arange(self.n_nodes)
        np.moveaxis(matrix, (axis, axis + 1), (0, 1))[nodes, nodes] = diagonal
        return matrix

    def from_matrix(self, matrix: Array, axis: int = -2) -> Array:
        """Replace the two node axes that start at `axis` by the edge axis."""
        axis %= matrix.ndim
        flat = matrix.reshape(*matrix.shape[:axis], self.n_nodes**2, *matrix.shape[axis + 2 :])
        return np.take(flat, self.cells, axis=axis)
