"""The loss as a function of the baseline tubes, with the slopes profiled out."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple
from model_core.runtime.threads import run_chunks
from model_core.solver.problem import Problem
from model_core.solver.slopes.step import Slopes

_BLOCK_CELLS = 2**14
# On less work than this, waking a thread costs more than it saves.
_CHUNK_BLOCKS = 16


class Derivatives(NamedTuple):
    value: float
    gradient: Floats  # (K, E)
    hessians: Floats  # (pairs, E)


class BaselineLoss:
    """An edge without slopes costs T cells, not N T; the active edges bring their own derivatives.

    The part without slopes is remembered, as it is asked for again whenever only the slopes have changed.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        width = max(1, _BLOCK_CELLS // problem.n_times)
        self._blocks = [np.s_[:, start : start + width] for start in range(0, problem.edges.count, width)]
        self._active: Integers | None = None
        self._baseline: Floats | None = None

    def value(self, baseline: Floats, slopes: Slopes) -> float:
        return self._inactive(baseline, slopes.edges).value + float(slopes.extrapolate(baseline)[1].sum())

    def derivatives(self, baseline: Floats, slopes: Slopes) -> Derivatives:
        """The arrays are valid until the next call for the same baseline."""
        value, gradient, hessians = self._inactive(baseline, slopes.edges)
        _, losses, gradient[:, slopes.edges] = slopes.extrapolate(baseline)
        hessians[:, slopes.edges] = slopes.hessians
        return Derivatives(value + float(losses.sum()), gradient, hessians)

    def _inactive(self, baseline: Floats, active: Integers) -> Derivatives:
        problem = self._problem
        if self._active is None or not np.array_equal(active, self._active):
            kept = np.ones((1, problem.edges.count))
            kept[:, active] = 0.0
            self._active, self._baseline, self._sums = active, None, problem.sums[0] * kept
            self._counts = [problem.counts[block] * kept[block] for block in self._blocks]
        if baseline is not self._baseline:
            self._baseline, self._remembered = baseline, self._evaluate(baseline)
        return self._remembered

    def _evaluate(self, baseline: Floats) -> Derivatives:
        problem = self._problem
        gradient, hessians = np.empty_like(baseline), np.empty((len(problem.phi_pairs), baseline.shape[1]))

        def cumulant(start: int, stop: int) -> float:
            total = 0.0
            for block, counts in zip(self._blocks[start:stop], self._counts[start:stop], strict=True):
                value, mean, variance = problem.null_moments(baseline[block], counts, block[1])
                _sum_over_times(problem.functions, mean, gradient, block[1].start)
                _sum_over_times(problem.phi_pairs, variance, hessians, block[1].start)
                total += value
            return total

        value = problem.fixed_loss + sum(run_chunks(cumulant, len(self._blocks), _CHUNK_BLOCKS))
        gradient -= self._sums
        return Derivatives(value - float(np.vdot(self._sums, baseline)), gradient, hessians)


@kernel
def _sum_over_times(weights: Floats, values: Floats, result: Floats, start: int) -> None:
    """`weights @ values`, into the columns from `start`. Splines are mostly zero, so this beats BLAS."""
    for row in range(len(weights)):
        own, total = weights[row], result[row, start : start + values.shape[1]]
        times = np.flatnonzero(own)
        for e in range(len(total)):
            total[e] = 0.0
        # Four times in one turn, since storing the total costs more than the arithmetic.
        for first in range(0, len(times) - 3, 4):
            g, h, i, j = times[first], times[first + 1], times[first + 2], times[first + 3]
            a, b, c, d = own[g], own[h], own[i], own[j]
            for e in range(len(total)):
                total[e] += a * values[g, e] + b * values[h, e] + c * values[i, e] + d * values[j, e]
        for h in times[len(times) // 4 * 4 :]:
            add_multiple(own[h], values[h], total)
