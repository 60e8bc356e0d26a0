"""From the draws of each edge to its p-values."""

import threading
from functools import lru_cache

import numpy as np
from scipy.special import betaincc

from model_core.arrays import Array, Floats
from model_core.inference.edges.statistic import Draws, Term
from model_core.inference.multiplicity import benjamini_hochberg, max_statistic_p, permutation_p, untied
from model_core.runtime.jit import kernel

_TABLE_SIZE = 512
# The null of all edges is kept as a histogram of the statistic, whose last bin has no end.
_BINS, _BINS_A_UNIT = 4000, 200


class EdgeTally:
    """An edge's statistic is -log10 of the smaller of two tail areas: its mean's, and its whole curve's.

    The areas are those of normal theory, which only weighs the two against each other.
    """

    def __init__(self, term: Term, n_edges: int, count: int) -> None:
        self._count, self._lock = count, threading.Lock()
        self._mean_table, self._curve_table = (
            _tail_table(term.df, term.width, n_series) for n_series in (1, 1 + term.n_curves)
        )
        self._statistic, self._change = np.zeros((2, n_edges))
        self._n_at_least = np.zeros(n_edges, dtype=np.int64)
        self._maxima, self._change_maxima = np.zeros((2, count))
        self._histogram = np.zeros(_BINS, dtype=np.int64)

    def add(self, edges: slice, draws: Draws) -> None:
        statistics = np.zeros_like(draws.mean)
        _raise_to_tail(draws.mean, *self._mean_table, statistics)
        if draws.change is not None:
            _raise_to_tail(draws.mean + draws.change, *self._curve_table, statistics)
        self._statistic[edges] = statistics[0]
        with self._lock:
            _count(
                statistics[1:], untied(statistics[0]), self._n_at_least[edges], self._maxima, self._histogram
            )
            if draws.change is not None:
                self._change[edges] = draws.change[0]
                np.maximum(self._change_maxima, draws.change[1:].max(axis=1), out=self._change_maxima)

    def result(self) -> dict[str, Floats]:
        """An edge's own flips are too few for `q`, and miss its skew. Those of all edges mend both."""
        bars = untied(self._statistic)
        bins = np.minimum(bars * _BINS_A_UNIT, _BINS - 1).astype(int)
        pooled = permutation_p(np.cumsum(self._histogram[::-1])[::-1][bins], self._count * len(bars))
        p = np.maximum(permutation_p(self._n_at_least, self._count), pooled)
        return {
            "statistic": self._statistic,
            "p": p,
            "q": np.maximum(benjamini_hochberg(pooled), p),
            "p_fwer": np.maximum(max_statistic_p(bars, self._maxima), p),
            "p_varying": max_statistic_p(untied(self._change), self._change_maxima),
        }


@lru_cache(maxsize=64)
def _tail_table(df: int, width: int, n_series: int) -> tuple[Array, float]:
    """-log10 of the tail area of Pillai's trace, at equal steps of the root of a squared score; the step.

    A score's variance may be as little as two thirds of the pooled one, so the range is widened to match.
    """
    smaller, larger, room = min(width, n_series), max(width, n_series), 1.5 * df
    roots = np.linspace(0, 1, _TABLE_SIZE)
    tails = betaincc(smaller * larger / 2, smaller * (room - larger) / 2, roots**2)
    # The last term ranks the edges whose tail areas underflow.
    table = roots * 1e-3 - np.log10(np.maximum(tails, 1e-300))
    return table.astype(np.float32), float(np.sqrt(smaller * room) * roots[1])


@kernel
def _raise_to_tail(squares: Array, table: Array, step: float, statistics: Array) -> None:
    flat, inverse, last = statistics.reshape(-1), np.float32(1 / step), np.float32(len(table) - 1.001)
    for cell, square in enumerate(squares.reshape(-1)):
        place = min(last, np.sqrt(square) * inverse)
        low = np.uint32(place)
        below, above = table[low], table[low + np.uint32(1)]
        flat[cell] = max(flat[cell], below + (place - np.float32(low)) * (above - below))


@kernel
def _count(statistics: Array, bars: Array, n_at_least: Array, maxima: Array, histogram: Array) -> None:
    for draw in range(len(statistics)):
        row, largest = statistics[draw], np.float32(0)
        for edge in range(len(row)):
            n_at_least[edge] += row[edge] >= bars[edge]
        for statistic in row:
            largest = max(largest, statistic)
            histogram[np.uint32(min(np.float32(_BINS - 1), statistic * np.float32(_BINS_A_UNIT)))] += 1
        maxima[draw] = max(maxima[draw], largest)
