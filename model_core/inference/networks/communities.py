"""Communities of nodes: K-means on the singular vectors of the time-averaged baseline."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Floats, Integers
from model_core.data.layout import Layout
from model_core.data.subject_means import SubjectMeans
from model_core.errors import InputError
from model_core.inference.networks.kmeans import angular_silhouette, kmeans
from model_core.inference.permutations import is_missing, settle_seed
from model_core.runtime.threads import serial_blas

_MOST_CHOSEN = 10
_MOST_TESTED = 100


@dataclass(frozen=True)
class Communities:
    """`labels` (n,) numbers each node's community from 1, the largest community first."""

    labels: Integers

    @property
    def k(self) -> int:
        return len(np.unique(self.labels))

    @property
    def order(self) -> Integers:
        """The nodes, community by community: the rows and columns of a heat map."""
        return np.argsort(self.labels, kind="stable")


def find_communities(baseline: ArrayLike, k: int | None = None, seed: int | None = 0) -> Communities:
    """Cluster the nodes of a network whose rows are alike.

    Parameters
    ----------
    baseline : array of shape (n, n)
        The baseline averaged over time, on the link scale. The diagonal is ignored.
    k : int, optional
        The number of communities. By default, the one from 2 to 10 with the widest silhouette.
    seed : int or None, default 0
        Fixes the starts of K-means. None draws new ones each time.

    Returns
    -------
    Communities
        `labels` (n,) numbers each node's community from 1, the largest first. `k` is their number, and
        `order` (n,) lists the nodes community by community.

    Examples
    --------
    >>> import numpy as np
    >>> from model_core import find_communities
    >>> side = np.array([0, 0, 0, 1, 1])
    >>> find_communities(side[:, None] == side, k=2).labels.tolist()
    [1, 1, 1, 2, 2]
    """
    points = _embed(np.array(baseline, dtype=np.float64))
    if k is not None and not 1 <= k <= len(points):
        raise InputError(f"k is {k}, but {len(points)} nodes make from 1 to {len(points)} communities.")
    sizes, seed = range(2, _MOST_CHOSEN + 1) if k is None else [k], settle_seed(seed) % 2**32
    with serial_blas:
        candidates = [_cluster(points, size, seed) for size in sizes]
        # By angle: by distance, it would always pay to split off a few weakly connected nodes and stop.
        labels = max(candidates, key=partial(angular_silhouette, points[:, :_MOST_CHOSEN]))
    return Communities(_number_by_size(labels))


def settle_communities(
    given: ArrayLike | int | None, means: SubjectMeans, layout: Layout
) -> tuple[Integers, list[str]]:
    """Each node's place among the communities' names. They are given, or found in everyone's mean network."""
    n_nodes, family = layout.edges.n_nodes, layout.family
    if given is None or (isinstance(given, int | np.integer) and not isinstance(given, bool)):
        totals = np.einsum("ie,ie->e", means.means, means.counts, dtype=float)
        network = family.link(family.smoothed_mean(totals, means.counts.sum(axis=0, dtype=float)))
        given = find_communities(
            layout.edges.to_matrix(network), None if given is None else int(given)
        ).labels
    labels = np.asarray(getattr(given, "labels", given), dtype=object)
    if labels.shape != (n_nodes,) or not all(np.isscalar(own) and not is_missing(own) for own in labels):
        raise InputError(
            f"communities must be a number of communities, or a label for each of the {n_nodes} nodes.",
            "communities",
        )
    distinct = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    if len(distinct) > _MOST_TESTED:
        raise InputError(
            f"There are {len(distinct)} communities, and the pairs of at most {_MOST_TESTED} can be tested.",
            "communities",
        )
    return np.array([distinct.index(label) for label in labels]), [str(label) for label in distinct]


def _embed(matrix: Floats) -> Floats:
    """Each node's coordinates, strongest direction first. A directed node sends and receives."""
    n_nodes = len(matrix) if matrix.ndim else 0
    if matrix.shape != (n_nodes, n_nodes) or n_nodes < 2:
        raise InputError(f"The baseline must be a square matrix of 2 or more nodes, not {matrix.shape}.")
    np.fill_diagonal(matrix, 0.0)
    if not np.isfinite(matrix).all():
        raise InputError("The baseline must be finite off its diagonal.")
    # A zero diagonal would set every node apart from all the others.
    np.fill_diagonal(matrix, (matrix.sum(axis=0) + matrix.sum(axis=1)) / (2 * (n_nodes - 1)))
    profiles = np.hstack([matrix, matrix.T])
    vectors, strengths, _ = np.linalg.svd(profiles - profiles.mean(axis=0), full_matrices=False)
    # Rounding makes nodes that are equal but for rounding error the same point.
    return np.asarray(np.round(vectors * strengths / (np.abs(matrix).max() or 1.0), 9) + 0.0)


def _cluster(points: Floats, k: int, seed: int) -> Integers:
    """K-means on the k leading coordinates."""
    return kmeans(points[:, :k], min(k, len(np.unique(points[:, :k], axis=0))), seed)


def _number_by_size(labels: Integers) -> Integers:
    _, first, inverse, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    numbers = np.argsort(np.lexsort((first, -sizes))) + 1
    return np.asarray(numbers[inverse], dtype=np.int64)
