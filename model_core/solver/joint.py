"""Baseline and slopes together, at one rank and one penalty: Newton on the baseline, slopes profiled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from model_core.arrays import Floats
from model_core.solver.baseline.cp import CpSpace, Curvature, Preconditioner, separable_hessian
from model_core.solver.baseline.growth import best_component
from model_core.solver.baseline.loss import BaselineLoss
from model_core.solver.baseline.mixing import MOST_MIXED, Mixing
from model_core.solver.baseline.trust_region import truncated_newton
from model_core.solver.problem import Problem
from model_core.solver.slopes.step import Penalty, Slopes, solve_slopes

# The precision of a normal prior on each CP factor entry. Without it components can grow and cancel forever.
FACTOR_RIDGE = 1.0
_MAX_HALVINGS = 30
# The first trust radius, in gradient steps. Just after a component is added, longer steps mostly fail.
_BOLDNESS, _ROUGH_BOLDNESS = 3.0, 0.7
# A refit is one of thousands, so it stops once a step adds less than this share to all that it has gained.
_REFIT_SHARE = 0.02
# A Newton step that takes so many conjugate gradients has met the valley that `Mixing` is for.
_SLOW_STEP = 12


@dataclass(frozen=True, eq=False)
class State:
    point: Floats
    baseline: Floats  # (K, E)
    slopes: Slopes
    loss: float  # likelihood and slope penalty
    converged: bool = True
    tolerance: float = 0.0

    @property
    def nll(self) -> float:
        return self.loss - float(self.slopes.results.penalty.sum())


class Solver:
    """`tick` is called between steps; it may raise, to cancel.

    A `trusting` solver starts near the optimum: a step that keeps its promise is the last, unconfirmed.
    """

    def __init__(self, problem: Problem, tick: Callable[[], object], *, trusting: bool) -> None:
        self.problem, self.space = problem, CpSpace(problem.edges, problem.size)
        self.iterations, self._in_valley = 0, False
        self.negligible = 0.0  # a gain that a trusting solver no longer seeks
        self._loss, self._tick, self._trusting = BaselineLoss(problem), tick, trusting

    def at(self, point: Floats, slopes: Slopes | None = None) -> State:
        """The state at `point`, with the loss of `slopes` extrapolated to it."""
        baseline, slopes = self.space.tubes(point), slopes or Slopes.none(self.problem)
        return State(point, baseline, slopes, self._loss.value(baseline, slopes))

    def hold_baseline(self, state: State, penalty: Penalty, tolerance: float) -> State:
        """Solve for the slopes alone."""
        self._tick()
        before, baseline = state.slopes, state.baseline
        slopes = solve_slopes(self.problem, baseline, penalty, before, tolerance)
        change = slopes.extrapolate(baseline)[1].sum() - before.extrapolate(baseline)[1].sum()
        if not np.array_equal(slopes.edges, before.edges):
            n_edges, null_loss = self.problem.edges.count, self.problem.null_loss
            entered = np.bincount(slopes.edges, minlength=n_edges) - np.bincount(
                before.edges, minlength=n_edges
            )
            change += null_loss(baseline, np.flatnonzero(entered < 0))
            change -= null_loss(baseline, np.flatnonzero(entered > 0))
        return replace(state, slopes=slopes, loss=state.loss + float(change))

    def refresh(self, state: State) -> State:
        """Solve every active edge at this very baseline: extrapolation gives the loss, not the slopes."""
        stale = replace(state.slopes, tolerances=np.full(len(state.slopes.edges), np.inf))
        return self.hold_baseline(replace(state, slopes=stale), stale.penalty, state.tolerance)

    def grow(self, state: State, penalty: Penalty) -> State:
        """Add a component, shortened until it lowers the loss."""
        component = best_component(self.space, self._loss.derivatives(state.baseline, state.slopes))
        for _ in range(_MAX_HALVINGS):
            grown = self.at(np.vstack([state.point, self.space.balance(component)]), state.slopes)
            if grown.loss <= state.loss:
                grown = self.hold_baseline(grown, penalty, 0.05 * (state.loss - grown.loss) + 1e-3)
                if grown.loss <= state.loss + state.tolerance:
                    break
            component[self.space.time] *= 0.5
        return grown

    def solve(
        self,
        state: State,
        penalty: Penalty,
        tolerance: float,
        max_iterations: int,
        ridge: float = FACTOR_RIDGE,
        *,
        rough: bool = False,
    ) -> State:
        """Descend until a step gains less than `tolerance`. A `rough` solve does not follow valleys far."""
        state, space = self.hold_baseline(state, penalty, tolerance), self.space
        radius, moved, settled = 0.0, True, False
        rank, boldness = len(state.point), _ROUGH_BOLDNESS if rough and not self._trusting else _BOLDNESS
        may_mix = not (rough or self._trusting) and 1 < rank**2 * space.node_width / space.n <= MOST_MIXED
        for _ in range(max_iterations):
            self.iterations += 1
            if moved:
                here = self._loss.derivatives(state.baseline, state.slopes)
                state = replace(state, loss=here.value)
                curvature = Curvature(space, state.point, here.gradient, here.hessians, ridge)
                separable = separable_hessian(space, here.hessians)
                mixing = (
                    Mixing(space, state.point, *separable, ridge) if may_mix and self._in_valley else None
                )
                mixing = mixing if mixing and mixing.usable else None
                preconditioner = Preconditioner(
                    space, state.point, *separable, ridge, mixing.solve if mixing else None
                )
            step = truncated_newton(curvature, preconditioner, radius, tolerance, boldness)
            self._in_valley |= step.n_products >= _SLOW_STEP
            if settled := step.decrease <= 1e-3 * tolerance:
                break
            point = mixing.follow(step.direction) if mixing else state.point + step.direction
            trial = self.at(space.balance(point), state.slopes)
            ceiling = state.loss + ridge * (space.ridge(state.point) - space.ridge(trial.point))
            # A step that fails with the slopes extrapolated is not worth solving them for.
            if trial.loss < ceiling:
                trial = self.hold_baseline(trial, penalty, tolerance)
            gain = ceiling - trial.loss
            if moved := gain > 0:
                state = trial
                self.negligible += _REFIT_SHARE * gain * self._trusting
            settled = max(step.decrease, gain) <= tolerance * (1.0 if step.interior else 0.1)
            settled |= self._trusting and abs(gain - step.decrease) + step.remainder <= tolerance
            settled |= max(step.decrease, gain) <= self.negligible
            if settled:
                break
            radius = step.next_radius(gain)
        converged = bool(settled and state.slopes.results.converged.all())
        return replace(state, converged=converged, tolerance=tolerance)
