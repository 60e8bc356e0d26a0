"""Communities of nodes: K-means on the singular vectors of the time-averaged baseline."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from model_core.errors import InputError

_MOST_CHOSEN = 10
_RESTARTS = 20


@dataclass(frozen=True)
class Communities:
    """`labels` (n,) numbers each node's community from 1, the largest community first."""

    labels: NDArray[np.int64]

    @property
    def k(self) -> int:
        return len(np.unique(self.labels))

    @property
    def order(self) -> NDArray[np.intp]:
        """The nodes, community by community: the rows and columns of a heat map."""
        return np.argsort(self.labels, kind="stable")


def find_communities(baseline: ArrayLike, k: int | None = None, seed: int = 0) -> Communities:
    """Cluster the nodes of a network whose rows are alike.

    Parameters
    ----------
    baseline : (n, n)
        The baseline averaged over time, on the link scale. The diagonal is ignored.
    k : int, optional
        The number of communities. By default, the one from 2 to 10 with the widest silhouette.
    """
    points = _embed(np.array(baseline, dtype=np.float64))
    if k is not None and not 1 <= k <= len(points):
        raise InputError(f"k is {k}, but {len(points)} nodes make from 1 to {len(points)} communities.")
    if k is None:
        candidates = [_cluster(points, size, seed) for size in range(2, _MOST_CHOSEN + 1)]
        labels = max(candidates, key=lambda candidate: _silhouette(points, candidate))
    else:
        labels = _cluster(points, k, seed)
    return Communities(_number_by_size(labels))


def _embed(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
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


def _cluster(points: NDArray[np.float64], k: int, seed: int) -> NDArray[np.int64]:
    from sklearn.cluster import KMeans

    leading = points[:, :k]
    n_clusters = min(k, len(np.unique(leading, axis=0)))
    return np.asarray(KMeans(n_clusters, n_init=_RESTARTS, random_state=seed).fit_predict(leading))


def _silhouette(points: NDArray[np.float64], labels: NDArray[np.int64]) -> float:
    from sklearn.metrics import silhouette_score

    if not 1 < len(np.unique(labels)) < len(points):
        return -1.0
    return float(silhouette_score(points[:, :_MOST_CHOSEN], labels))


def _number_by_size(labels: NDArray[np.int64]) -> NDArray[np.int64]:
    _, first, inverse, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    numbers = np.argsort(np.lexsort((first, -sizes))) + 1
    return np.asarray(numbers[inverse], dtype=np.int64)
