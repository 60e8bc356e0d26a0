"""From the observed and permuted distances between two groups to p-values, one permutation at a time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from model_core.inference.multiplicity import benjamini_hochberg, max_statistic_p, permutation_p

Distances = NDArray[np.float32]
"""(1 + p, E): the distance between the groups' tubes, for the baseline and then each column of X."""


@dataclass(frozen=True)
class EdgeEvidence:
    """Every field is (1 + p, E). The edges of one row are a family."""

    observed: Distances
    permuted_mean: NDArray[np.float64]
    significant: NDArray[np.bool_]
    p: NDArray[np.float64]
    q: NDArray[np.float64]
    p_fwer: NDArray[np.float64]


@dataclass(frozen=True)
class SubgraphEvidence:
    """Mean distances: `observed` and `p` are (subgraphs, 1 + p), `permuted` is (subgraphs, 1 + p, B)."""

    observed: NDArray[np.float64]
    permuted: NDArray[np.float64]
    p: NDArray[np.float64]


class Ranks(NamedTuple):
    """Where each observed distance stands among the permuted ones. Every field is (1 + p, E).

    `exceeded` is the share of the edge's own that it exceeds. `pooled_p` sets it against the standardised
    distances of all edges: far more values, so that a false discovery rate needs no more permutations.
    """

    exceeded: NDArray[np.float64]
    p: NDArray[np.float64]
    pooled_p: NDArray[np.float64]
    p_fwer: NDArray[np.float64]

    def weaker(self, other: "Ranks", edges: NDArray[np.bool_]) -> "Ranks":
        """On these edges, the weaker evidence of the two."""
        both = Ranks(np.minimum(self.exceeded, other.exceeded), *map(np.maximum, self[1:], other[1:]))
        return Ranks(*(np.where(edges, *values) for values in zip(both, self, strict=True)))


def rank_distances(observed: Distances, permuted: Callable[[], Iterable[Distances]]) -> Ranks:
    """`permuted()` yields each permutation's distances in order. It is called twice."""
    standardize = _Standardizer(chain([observed], permuted()), observed.shape)
    scores = standardize(observed)
    order = np.argsort(scores, axis=1)
    ascending = np.take_along_axis(scores, order, axis=1)

    def n_lower(scores: NDArray[np.float64]) -> NDArray[np.intp]:
        return np.array(list(map(np.searchsorted, np.sort(scores, axis=1), ascending)))

    n_below, n_pooled_below, maxima = np.zeros(observed.shape, dtype=np.int64), n_lower(scores), []
    for distances in permuted():
        shuffled = standardize(distances)
        n_below += distances < observed
        n_pooled_below += n_lower(shuffled)
        maxima.append(shuffled.max(axis=1))
    count, pooled_p = len(maxima), np.empty(observed.shape)
    np.put_along_axis(pooled_p, order, 1 - n_pooled_below / ((1 + count) * observed.shape[1]), axis=1)
    p_fwer = np.array(list(map(max_statistic_p, scores, np.transpose(maxima))))
    return Ranks(n_below / count, permutation_p(count - n_below, count), pooled_p, p_fwer)


def weigh_edges(
    observed: Distances, permuted_mean: NDArray[np.float64], ranks: Ranks, level: float
) -> EdgeEvidence:
    # The rounding keeps a q of exactly 0.05 from landing just above it.
    q = np.maximum(np.round(benjamini_hochberg(ranks.pooled_p), 10), ranks.p)
    return EdgeEvidence(observed, permuted_mean, ranks.exceeded >= level - 1e-12, ranks.p, q, ranks.p_fwer)


def weigh_subgraphs(
    observed: Distances, permuted: Iterable[Distances], members: list[NDArray[np.intp]]
) -> SubgraphEvidence:
    """`members` lists the edges of each subgraph."""
    actual = _mean_distances(observed, members)
    shuffled = np.stack([_mean_distances(distances, members) for distances in permuted], axis=-1)
    n_at_least = (shuffled >= actual[..., None]).sum(axis=-1)
    return SubgraphEvidence(actual, shuffled, permutation_p(n_at_least, shuffled.shape[-1]))


def _mean_distances(distances: Distances, members: list[NDArray[np.intp]]) -> NDArray[np.float64]:
    """As in the paper, the mean is over the edges whose distance is not zero."""
    means = np.zeros((len(members), len(distances)))
    for row, edges in zip(means, members, strict=True):
        inside = distances[:, edges]
        row[:] = inside.sum(axis=1, dtype=np.float64) / np.maximum(np.count_nonzero(inside, axis=1), 1)
    return means


class _Standardizer:
    """Puts every edge's distance on one scale, learnt from the observed and permuted splits alike.

    A zero means that neither group selected the edge, and says nothing of its noise. Were zeros
    counted, an edge selected once by chance would look as extreme as any can. So in an edge's mean
    and variance each zero is replaced by a typical distance: those of all edges' non-zero ones.
    """

    def __init__(self, splits: Iterable[Distances], shape: tuple[int, ...]) -> None:
        count, total, squares = np.zeros((3, *shape))
        n_splits = 0
        for distances in splits:
            count += distances > 0
            total += distances
            squares += np.square(distances, dtype=np.float64)
            n_splits += 1
        n_zeros = n_splits - count
        n_pooled = np.maximum(count.sum(axis=1, keepdims=True), 1)
        self._mean = (total + n_zeros * total.sum(axis=1, keepdims=True) / n_pooled) / n_splits
        power = (squares + n_zeros * squares.sum(axis=1, keepdims=True) / n_pooled) / n_splits
        # The floor keeps rounding error in a distance that never varies from passing for evidence.
        self._scale = np.sqrt(np.maximum(power - self._mean**2, 1e-10 * power + 1e-30))

    def __call__(self, distances: Distances) -> NDArray[np.float64]:
        return np.where(distances > 0, (distances - self._mean) / self._scale, -np.inf)
