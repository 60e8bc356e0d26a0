"""K-means and its silhouette. On a few hundred nodes, scikit-learn's spend their time on overhead."""

import numpy as np

from model_core.arrays import Floats, Integers

_RESTARTS = 20
_MOST_STEPS = 300


def kmeans(points: Floats, k: int, seed: int) -> Integers:
    """The tightest of several runs of Lloyd's algorithm, made side by side. Needs k distinct points."""
    points = points - points.mean(axis=0)
    centers = _first_centers(points, k, seed)
    distances = _squared_distances(centers, points)
    labels, moving = distances.argmin(axis=1), np.arange(_RESTARTS)
    for _ in range(_MOST_STEPS):
        members = (labels[moving, None] == np.arange(k)[:, None]).astype(float)
        sizes = members.sum(axis=2, keepdims=True)
        centers[moving] = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centers[moving])
        distances[moving] = _squared_distances(centers[moving], points)
        before, labels[moving] = labels[moving], distances[moving].argmin(axis=1)
        if not len(moving := moving[(labels[moving] != before).any(axis=1)]):
            break
    return np.asarray(labels[distances.min(axis=1).sum(axis=1).argmin()])


def angular_silhouette(points: Floats, labels: Integers) -> float:
    """The mean silhouette under the cosine distance, or -1 where there is none."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if not 1 < len(sizes) < len(points):
        return -1.0
    units = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    distances = np.maximum(1 - units @ units.T, 0.0)
    np.fill_diagonal(distances, 0.0)
    own = labels[:, None] == np.arange(len(sizes))
    totals = distances @ own
    within = totals[own] / np.maximum(sizes[labels] - 1, 1)
    nearest = np.where(own, np.inf, totals / sizes).min(axis=1)
    widths = (nearest - within) / np.maximum(np.maximum(nearest, within), 1e-300)
    return float(np.mean(widths * (sizes[labels] > 1)))


def _first_centers(points: Floats, k: int, seed: int) -> Floats:
    """(restart, k, d) by greedy k-means++: each is the best of a few points, drawn far from the others."""
    n_trials, runs = 2 + int(np.log(k)), np.arange(_RESTARTS)
    draws = np.random.RandomState(seed).random_sample((_RESTARTS, 1 + (k - 1) * n_trials))
    between = _squared_distances(points, points)
    chosen = [(draws[:, 0] * len(points)).astype(int)]
    closest = between[chosen[0]]
    for shares in draws[:, 1:].reshape(_RESTARTS, k - 1, n_trials).swapaxes(0, 1):
        reached = np.cumsum(closest, axis=1)[:, None]
        trials = (reached < shares[..., None] * reached[..., -1:]).sum(axis=2)
        remaining = np.minimum(closest[:, None], between[trials])
        best = remaining.sum(axis=2).argmin(axis=1)
        chosen.append(trials[runs, best])
        closest = remaining[runs, best]
    return np.take(points, np.transpose(chosen), axis=0)


def _squared_distances(centers: Floats, points: Floats) -> Floats:
    """(..., center, point)."""
    squares = np.vecdot(centers, centers)[..., None] + np.vecdot(points, points)
    return np.asarray(np.maximum(squares - 2 * centers @ points.T, 0.0))
