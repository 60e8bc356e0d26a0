"""Steps that mix the components with each other.

At rest all components have nearly the same time course, so they can be rotated among themselves with almost
no change in the tensor. The loss then has a long curved valley, along which plain Newton steps crawl. Such
steps span few dimensions, and with edge weights a[j] b[j'] their Gauss-Newton matrix follows from the
factors' Gram matrices.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from model_core.arrays import Floats
from model_core.solver.baseline.cp import CpSpace

# The matrix has rank^2 rows for each side of the edges, and is factorised at every Newton step.
MOST_MIXED = 1000
# Relative to the stiff directions. Less lengthens the steps along the valley, until they leave it.
_DAMPING = 4e-3
_CORRECTIONS = 2


class _Side(NamedTuple):
    """The sources or the targets."""

    part: tuple[slice, slice]
    nodes: Floats  # (R, n)
    weights: Floats  # (n,)
    gram: Floats  # (R, R)


class Mixing:
    """A step is M @ nodes on each side, and any change of the time factors, which are eliminated."""

    def __init__(self, space: CpSpace, point: Floats, weights: Floats, shared: Floats, ridge: float) -> None:
        """`weights` (n, n) and `shared` (K, K) are the separable Hessian."""
        self._space, self._point, self._shared = space, point, shared
        self._time, rank = point[space.time], len(point)
        scale = max(float(np.sqrt(weights.mean())), 1e-12)
        sides = []
        for part, axis in (space.sources, 1), (space.targets, 0):
            own_weights = weights.mean(axis=axis) / scale
            sides.append(_Side(part, point[part], own_weights, point[part] * own_weights @ point[part].T))
        self._pairs = [(sides[0], sides[1]), (sides[1], sides[0])][: 1 + space.edges.directed]
        time_gram, both = self._time @ shared @ self._time.T, space.share * sides[0].gram * sides[1].gram
        self._time_inverse = np.linalg.inv((1 + _DAMPING) * both + _jitter(both) * np.eye(rank))
        self._shared_inverse = np.linalg.inv(shared)
        # Axes are side, component and the component that it borrows from.
        self._coupling = np.stack([other.gram[:, None] * own.gram for own, other in self._pairs])
        flat = self._coupling.reshape(-1, rank)
        matrix = -(flat @ self._time_inverse @ flat.T).reshape(self._coupling.shape[:3] * 2)
        for side, (own, other) in enumerate(self._pairs):
            matrix[side, :, :, side] += (1 + _DAMPING) * other.gram[:, None, :, None] * own.gram[:, None]
            matrix[side, :, :, side - 1] += other.gram[:, None, None] * own.gram[:, :, None]
        matrix *= time_gram[:, None, None, :, None]
        for side, (own, _) in enumerate(self._pairs):
            block = ridge * space.edges.copies * own.nodes @ own.nodes.T + _jitter(matrix) * np.eye(rank)
            matrix[side, range(rank), :, side, range(rank)] += block
        self._factor, failed = dpotrf(matrix.reshape(len(flat), -1).T, lower=1, overwrite_a=1, clean=0)
        self.usable = not failed

    def solve(self, residual: Floats) -> Floats:
        """The mixing step that this negative gradient asks for."""
        result, by_time = np.empty_like(residual), self._time_inverse @ residual[self._space.time]
        pulls = np.stack([residual[own.part] @ own.nodes.T for own, _ in self._pairs])
        pulls -= (self._coupling @ (self._time @ by_time.T)[:, :, None])[..., 0]
        halfway = dtrsv(self._factor, pulls.ravel(), lower=1)
        mixes = dtrsv(self._factor, halfway, lower=1, trans=1).reshape(pulls.shape)
        for (own, _), mix in zip(self._pairs, mixes, strict=True):
            result[own.part] = mix @ own.nodes
        coupled = (mixes[:, :, None] @ self._coupling).sum(axis=(0, 2)).T @ self._time
        result[self._space.time] = by_time @ self._shared_inverse - self._time_inverse @ coupled
        return result

    def follow(self, step: Floats) -> Floats:
        """The point after `step`, bent so that the tensor changes as it would to first order."""
        space, point, moved = self._space, self._point, self._point + step
        sources, targets, time = (point[part] for part in (space.sources, space.targets, space.time))
        wanted = self._pull(moved[space.sources], targets, time)
        wanted += self._pull(sources, step[space.targets], time) + self._pull(
            sources, targets, step[space.time]
        )
        for _ in range(_CORRECTIONS):
            reached = self._pull(moved[space.sources], moved[space.targets], moved[space.time])
            moved = moved + self.solve(wanted - reached)
        return moved

    def _pull(self, sources: Floats, targets: Floats, time: Floats) -> Floats:
        """The gradient, at the point, of its tensor's weighted inner product with that of these factors."""
        space, result = self._space, np.zeros_like(self._point)
        first, second = self._pairs[0]
        time_gram = self._time @ self._shared @ time.T
        sources, targets = sources * first.weights, targets * second.weights
        source_gram, target_gram = first.nodes @ sources.T, second.nodes @ targets.T
        result[space.sources] += time_gram * target_gram @ sources
        result[space.targets] += time_gram * source_gram @ targets
        result[space.time] = source_gram * target_gram @ time @ self._shared
        return space.share * result


def _jitter(matrix: Floats) -> float:
    return 1e-10 * float(matrix.max()) + 1e-30
