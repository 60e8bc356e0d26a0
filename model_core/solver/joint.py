"""Baseline and slopes together, at one rank and one penalty."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from model_core.arrays import Floats
from model_core.solver.baseline_loss import BaselineLoss, Derivatives
from model_core.solver.cp import CpSpace
from model_core.solver.growth import add_component
from model_core.solver.problem import Problem
from model_core.solver.slopes import Penalty, Slopes, solve_slopes
from model_core.solver.trust_region import descend

# The precision of a normal prior on each CP factor entry. Without it components can grow and cancel forever.
FACTOR_RIDGE = 1.0
_MAX_ROUNDS = 50


@dataclass(frozen=True, eq=False)
class State:
    point: Floats
    baseline: Floats  # (K, E)
    slopes: Slopes
    loss: float  # likelihood and slope penalty
    converged: bool = True

    @property
    def nll(self) -> float:
        return self.loss - float(self.slopes.results.penalty.sum())


class Solver:
    """`tick` is called between steps; it may raise, to cancel."""

    def __init__(self, problem: Problem, tick: Callable[[], object] = lambda: None) -> None:
        self.problem, self.space = problem, CpSpace(problem.edges, problem.size)
        self.iterations = 0
        self._tick = tick

    def start(self, point: Floats, slopes: Slopes | None = None) -> State:
        """A state without slopes, unless `slopes` were solved near this point."""
        baseline, slopes = self.space.tubes(point), slopes or Slopes.none(self.problem)
        return State(point, baseline, slopes, self._loss(slopes)(baseline).value)

    def hold_baseline(self, state: State, penalty: Penalty, tolerance: float) -> State:
        """Solve for the slopes alone."""
        self._tick()
        slopes = solve_slopes(self.problem, state.baseline, penalty, state.slopes, tolerance)
        change = self._gain_from(state.slopes, state.baseline) - self._gain_from(slopes, state.baseline)
        return replace(state, slopes=slopes, loss=state.loss + change)

    def grow(self, state: State) -> State:
        loss = self._loss(state.slopes)
        point, there = add_component(self.space, loss, state.point, loss(state.baseline))
        return State(point, self.space.tubes(point), state.slopes, there.value)

    def solve(
        self,
        state: State,
        penalty: Penalty,
        tolerance: float,
        max_iterations: int,
        ridge: float = FACTOR_RIDGE,
    ) -> State:
        """Alternate a full descent of the baseline with a slope step that corrects the active edges' quadratics."""
        state, damping = self.hold_baseline(state, penalty, tolerance), 0.0
        for _ in range(_MAX_ROUNDS):
            loss, before = self._loss(state.slopes, damping), self._objective(state, ridge)
            here = loss(state.baseline)
            descent = descend(self.space, loss, state.point, here, ridge, tolerance, max_iterations)
            self.iterations += descent.iterations
            max_iterations -= descent.iterations
            baseline = self.space.tubes(descent.point)
            value = self._loss(state.slopes)(baseline).value if damping else descent.derivatives.value
            moved = self.hold_baseline(
                State(descent.point, baseline, state.slopes, value), penalty, tolerance
            )
            promised, gain = before - descent.objective, before - self._objective(moved, ridge)
            # A promise kept this closely leaves less than the tolerance for another round to gain.
            settled = promised <= tolerance or (abs(promised - gain) <= 0.1 * tolerance and not damping)
            if gain > 0 or settled:
                state = moved
            if settled or max_iterations <= 0:
                converged = settled and descent.converged and bool(state.slopes.results.converged.all())
                return replace(state, converged=converged)
            damping = self._next_damping(damping, gain / promised, here)
        return replace(state, converged=False)

    def _objective(self, state: State, ridge: float) -> float:
        return state.loss + ridge * self.space.ridge(state.point)

    def _loss(self, slopes: Slopes, damping: float = 0.0) -> Callable[[Floats], Derivatives]:
        loss = BaselineLoss(self.problem, slopes, damping)

        def ticking(baseline: Floats) -> Derivatives:
            self._tick()
            return loss(baseline)

        return ticking

    def _gain_from(self, slopes: Slopes, baseline: Floats) -> float:
        """How much lower the loss is with these slopes than with none."""
        return self.problem.null_loss(baseline, slopes.edges) - float(slopes.extrapolate(baseline)[1].sum())

    def _next_damping(self, damping: float, agreement: float, here: Derivatives) -> float:
        first = 0.01 * float(np.mean(here.hessians[self.problem.pairs[0] == self.problem.pairs[1]]))
        if not agreement > 0.25:
            return max(first, 10 * damping)
        return damping / 10 if damping > first else 0.0
