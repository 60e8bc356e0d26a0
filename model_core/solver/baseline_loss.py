"""The loss as a function of the baseline tubes, with the slopes profiled out."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats
from model_core.solver.cumulants import moments
from model_core.solver.problem import Problem
from model_core.solver.slopes import Slopes
from model_core.threads import run_chunks

_CHUNK_CELLS = 2**15
# Below this, waking a thread costs more than it saves.
_PARALLEL_CELLS = 2**18


class Derivatives(NamedTuple):
    value: float
    gradient: Floats  # (K, E)
    hessians: Floats  # (pairs, E)


class BaselineLoss:
    """Exact on edges without slopes, which cost T each; quadratic about its anchor on each active edge.

    `damping` pulls the active edges towards their anchors, for when the quadratics have misled.
    """

    def __init__(self, problem: Problem, slopes: Slopes, damping: float = 0.0) -> None:
        self._problem, self._slopes, self._damping = problem, slopes, damping
        self._inactive = np.ones(problem.edges.count)
        self._inactive[slopes.edges] = 0.0
        self._sums = problem.sums[0] * self._inactive
        self._width = max(1, _CHUNK_CELLS // problem.n_times)
        self._counts = [
            problem.counts[:, start : start + self._width] * self._inactive[start : start + self._width]
            for start in range(0, problem.edges.count, self._width)
        ]

    def __call__(self, baseline: Floats) -> Derivatives:
        problem, slopes = self._problem, self._slopes
        gradient, hessians = np.empty_like(baseline), np.empty((len(problem.phi_pairs), baseline.shape[1]))

        def cumulant(chunk: int) -> float:
            part = np.s_[:, chunk * self._width : (chunk + 1) * self._width]
            total, mean, variance = moments(
                problem.family.code, problem.phi @ baseline[part], self._counts[chunk]
            )
            np.matmul(problem.phi.T, mean, out=gradient[part])
            np.matmul(problem.phi_pairs, variance, out=hessians[part])
            return total

        totals = run_chunks(
            lambda start, stop: sum(map(cumulant, range(start, stop))),
            len(self._counts),
            _PARALLEL_CELLS // _CHUNK_CELLS,
        )
        gradient -= self._sums
        move, losses, gradient[:, slopes.edges] = slopes.extrapolate(baseline)
        hessians[:, slopes.edges] = slopes.hessians
        value = problem.constant + sum(totals) - np.vdot(self._sums, baseline) + losses.sum()
        if self._damping:
            value += 0.5 * self._damping * np.vdot(move, move)
            gradient[:, slopes.edges] += self._damping * move
            hessians[np.ix_(problem.pairs[0] == problem.pairs[1], slopes.edges)] += self._damping
        return Derivatives(float(value), gradient, hessians)
