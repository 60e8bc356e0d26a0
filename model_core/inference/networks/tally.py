"""Tests that pool the edges' evidence: over the network, over nodes and pairs of communities, in clusters."""

import threading

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc, chdtri

from model_core.arrays import Array, Floats, Integers
from model_core.data.edges import Edges
from model_core.inference.edges.statistic import Draws
from model_core.inference.multiplicity import max_statistic_p, untied
from model_core.runtime.jit import kernel

# Each draw keeps a sum for every node and pair, so more would cost much memory for little precision.
MOST_DRAWS = 10_000
# Sums are kept as whole numbers, which add up alike in whatever order the threads arrive.
_RESOLUTION = 2**20
_GRAPH_NODES = 2**20


class EdgeSets:
    """Each edge is in three of the sets: those of its two nodes, and that of its pair of communities."""

    def __init__(self, edges: Edges, community: Integers) -> None:
        self.edges, self.n_communities = edges, int(community.max()) + 1
        first, second = community[edges.rows], community[edges.cols]
        if not edges.directed:
            first, second = np.minimum(first, second), np.maximum(first, second)
        self._pairs, pair = np.unique(first * self.n_communities + second, return_inverse=True)
        self.of_edge = np.column_stack([edges.rows, edges.cols, edges.n_nodes + pair])
        self.sizes = np.bincount(self.of_edge.ravel())

    def means(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.of_edge.ravel(), np.repeat(values, 3)) / self.sizes)

    def pair_matrix(self, values: Floats, empty: float) -> Floats:
        matrix = np.full((self.n_communities, self.n_communities), empty)
        first, second = np.divmod(self._pairs, self.n_communities)
        if not self.edges.directed:
            matrix[second, first] = values
        matrix[first, second] = values
        return matrix


class NetworkTally:
    """Of one term. Until edges are added, every p is 1 and there is no cluster."""

    def __init__(self, sets: EdgeSets, count: int, width: int, threshold: float) -> None:
        self._sets, self._width, self._lock = sets, width, threading.Lock()
        self._sums = np.zeros((1 + min(count, MOST_DRAWS), len(sets.sizes)), dtype=np.int64)
        self._z = np.zeros(sets.edges.count)
        self._bar = float(chdtri(width, chdtrc(1, threshold**2)))
        # Rows of (draw, edge, sign), for the scores beyond the bar.
        self._beyond = [np.empty((0, 3), dtype=np.int32)]

    def add(self, edges: slice, draws: Draws) -> None:
        assert draws.summable is not None
        draw, edge = np.divmod(np.flatnonzero(draws.mean[: len(self._sums)] > self._bar), draws.mean.shape[1])
        signs = np.zeros_like(draw)
        if draws.signed is not None:
            self._z[edges], signs = draws.signed[0], np.sign(draws.signed[draw, edge])
        with self._lock:
            _add_to_sets(draws.summable, self._sets.of_edge[edges], self._sums)
            self._beyond.append(np.column_stack([draw, edges.start + edge, signs]).astype(np.int32))

    def sums(self) -> dict[str, Array]:
        sets, n_nodes = self._sets, self._sets.edges.n_nodes
        means = self._sums / (sets.sizes * _RESOLUTION * self._width)
        whole, directions = means[:, :n_nodes].mean(axis=1), sets.means(self._z)
        return {
            "p_whole": max_statistic_p(untied(whole[0]), whole[1:]),
            "whole_statistic": whole[0],
            "p_node": _family_wise(means[:, :n_nodes]),
            "node_statistic": means[0, :n_nodes],
            "node_direction": directions[:n_nodes],
            "p_pair": sets.pair_matrix(_family_wise(means[:, n_nodes:]), 1.0),
            "pair_statistic": sets.pair_matrix(means[0, n_nodes:], 0.0),
            "pair_direction": sets.pair_matrix(directions[n_nodes:], 0.0),
        }

    def clusters(self) -> tuple[Integers, dict[str, Array]]:
        """Each edge's cluster or -1, and the clusters, largest first. Their p covers both signs."""
        edges, beyond = self._sets.edges, np.concatenate(self._beyond)
        beyond = beyond[np.lexsort((beyond[:, 1], beyond[:, 0]))]
        observed, null = np.split(beyond, np.searchsorted(beyond[:, 0], [1]))
        largest = np.zeros(len(self._sums), dtype=np.int64)
        step = max(1, _GRAPH_NODES // (2 * edges.n_nodes))
        for part in np.split(null, np.searchsorted(null[:, 0], np.arange(step, len(largest), step))):
            components = _components(part, edges)
            np.maximum.at(largest, part[:, 0], np.bincount(components)[components])
        _, firsts, components, sizes = np.unique(_components(observed, edges), True, True, True)
        order = np.lexsort((firsts, -sizes))
        of_edge = np.full(edges.count, -1)
        of_edge[observed[:, 1]] = np.argsort(order)[components]
        return of_edge, {
            "cluster_sign": observed[firsts[order], 2].astype(np.int64),
            "cluster_size": sizes[order],
            "cluster_p": max_statistic_p(sizes[order], largest[1:]),
        }


def _family_wise(means: Floats) -> Floats:
    """Sets differ in size and in how their edges correlate, so each is first put on the scale of its draws.

    The cube root of a mean of squares is nearly normal.
    """
    roots = np.cbrt(means)
    roots[0] = untied(roots[0])
    scores = (roots - roots.mean(axis=0)) / np.maximum(roots.std(axis=0), 1e-3)
    return np.where(means[0] > 0, max_statistic_p(scores[0], scores[1:].max(axis=1)), 1.0)


def _components(beyond: Array, edges: Edges) -> Integers:
    """Label the rows that are joined by nodes, within one draw and one sign."""
    if not len(beyond):
        return np.empty(0, dtype=np.int64)
    draw, edge, sign = beyond.T
    graph = (2 * (draw - draw[0]) + (sign > 0)) * edges.n_nodes
    ends = graph + edges.rows[edge], graph + edges.cols[edge]
    links = coo_array((np.ones(len(edge), dtype=bool), ends), shape=(graph.max() + edges.n_nodes,) * 2)
    return np.asarray(connected_components(links, directed=False)[1][ends[0]], dtype=np.int64)


@kernel
def _add_to_sets(squares: Array, sets: Integers, sums: Integers) -> None:
    for draw in range(len(sums)):
        for edge in range(len(sets)):
            square = np.int64(squares[draw, edge] * _RESOLUTION)
            for place in range(3):
                sums[draw, sets[edge, place]] += square
