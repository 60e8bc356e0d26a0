"""Our fits beside other programs' on the same problems, at equal accuracy, each on one core.

adelie needs an environment of its own: name its interpreter in DNETREG_ADELIE_PYTHON.
"""

import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import statsmodels.api as sm

from benchmarks.speed.timing import Row, best_of, print_rows
from model_core import DEdgeReg, DNetReg, EdgeReg, FitWarning, simulate
from model_core.arrays import Floats
from model_core.data.cohort import read_networks
from model_core.runtime.threads import limit_threads, serial_blas
from model_core.simulation import Simulation
from model_core.solver.problem import Problem as SolverProblem
from model_core.solver.slopes.step import Penalty, Slopes, solve_slopes
from model_core.solver.terms.working import WorkingDesign
from tests.support.algorithm1 import algorithm1
from tests.support.kkt import Problem

Result = TypeVar("Result")

# A rival has arrived when its objective is within this share of ours.
_OBJECTIVE_GAP = 1e-7
_COEFFICIENT_GAP = 1e-4
_SLOPE_TOLERANCE = 1e-3


def measure() -> list[Row]:
    with limit_threads(1), serial_blas, warnings.catch_warnings(action="ignore", category=FitWarning):
        return [literal_algorithm(), edgereg(), dedgereg(), adelie()]


def literal_algorithm() -> Row:
    truth = simulate(50, 20, 50)
    seconds, model, problem = _penalized(truth, penalty=0.3)
    target = _target(problem, model)
    theirs, estimate = _timed(lambda: algorithm1(problem, rank=2, tolerance=0, target=target))
    _require(problem.objective(estimate.baseline, estimate.slopes) <= target, "Algorithm 1")
    return _row(
        "The literal Algorithm 1, to the same objective (50 subjects, 20 nodes, 50 times)", theirs, seconds
    )


def edgereg() -> Row:
    truth, model = simulate(100, 10, 50, rank=1), EdgeReg()
    seconds = best_of(3, lambda: model.fit(truth.X, truth.Y))
    pairs, design = np.triu_indices(10, 1), sm.add_constant(truth.X)
    responses = truth.Y[:, :, *pairs].reshape(100, -1).T.astype(float)
    theirs, p = _timed(lambda: [sm.Logit(y, design).fit(disp=False).pvalues[1] for y in responses])
    _require(np.allclose(p, model.p_values_[0][pairs].T.ravel(), atol=_COEFFICIENT_GAP), "statsmodels")
    return _row("EdgeReg by statsmodels' `Logit` (100 subjects, 10 nodes, 50 times)", theirs, seconds)


def dedgereg() -> Row:
    truth = simulate(100, 20, 100, rank=1)
    model = DEdgeReg(**truth.model_options)
    seconds = best_of(3, lambda: model.fit(truth.X, truth.Y))
    pairs, design = np.triu_indices(20, 1), np.kron(sm.add_constant(truth.X), truth.basis)
    responses = truth.Y[:, :, *pairs].reshape(len(design), -1).T.astype(float)
    theirs, fits = _timed(lambda: [sm.Logit(y, design).fit(disp=False).params for y in responses])
    ours = np.hstack([model.baseline_[pairs], model.slopes_[0][pairs]])
    _require(np.allclose(fits, ours, atol=_COEFFICIENT_GAP), "statsmodels")
    return _row("DEdgeReg by statsmodels' `Logit` (100 subjects, 20 nodes, 100 times)", theirs, seconds)


def adelie() -> Row:
    work = "The slope step by adelie, from zero, given the baseline (50 subjects, 50 nodes, 100 times)"
    interpreter = os.environ.get("DNETREG_ADELIE_PYTHON")
    if not interpreter:
        return Row(work, "not run: DNETREG_ADELIE_PYTHON is not set")
    truth, penalty = simulate(), 0.5
    _, model, problem = _penalized(truth, penalty)
    target = _target(problem, model)
    seconds = best_of(4, lambda: _slope_step(truth, model, penalty))
    _require(
        problem.objective(model.baseline_, problem.on_nodes(_slope_step(truth, model, penalty))) <= target,
        "Our slope step",
    )
    # The loosest tolerance that arrives is the fairest to adelie.
    for tolerance in 10.0 ** -np.arange(1, 13):
        theirs, tubes = _run_adelie(interpreter, problem, model.baseline_, tolerance)
        if arrived := problem.objective(model.baseline_, problem.on_nodes(tubes[None])) <= target:
            break
    _require(arrived, "adelie")
    return _row(work, theirs, seconds)


def _slope_step(truth: Simulation, model: DNetReg, penalty: float) -> Floats:
    """(p, E, K) tubes. It starts from the raw cells, as adelie does."""
    problem = SolverProblem(WorkingDesign(read_networks(truth.Y, model.layout(truth.Y), truth.X).statistics))
    baseline = np.ascontiguousarray(model.predictor_.baseline_tubes.T)
    slopes = solve_slopes(
        problem, baseline, Penalty.lasso(problem, penalty), Slopes.none(problem), _SLOPE_TOLERANCE
    )
    tubes = np.zeros_like(model.predictor_.slope_tubes())
    tubes[:, slopes.edges] = slopes.tubes[:, 1:].swapaxes(0, 1)
    return tubes


def _run_adelie(
    interpreter: str, problem: Problem, baseline: Floats, tolerance: float
) -> tuple[float, Floats]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "problem.npz"), Path(folder, "solution.npz")
        np.savez(
            source,
            x=problem.X,
            basis=problem.basis,
            edge_penalty=problem.edge_penalty,
            cells=np.ascontiguousarray(problem.cells.reshape(-1, len(problem.rows)).T),
            baseline=problem.on_edges(baseline) @ problem.basis.T,
        )
        script = Path(__file__).with_name("rivals_adelie.py")
        subprocess.run([interpreter, "-P", script, source, target, str(tolerance)], check=True)
        with np.load(target) as solution:
            return float(solution["seconds"]), solution["tubes"]


def _penalized(truth: Simulation, penalty: float) -> tuple[float, DNetReg, Problem]:
    """Our time includes the pass over the data."""
    model = DNetReg(rank=2, penalty=penalty, slopes="penalized", **truth.model_options)
    seconds = best_of(4, lambda: model.fit(truth.X, truth.Y))
    return seconds, model, Problem(truth.X, truth.Y, truth.basis, penalty)


def _target(problem: Problem, model: DNetReg) -> float:
    return float(problem.objective(model.baseline_, model.slopes_) * (1 + _OBJECTIVE_GAP))


def _timed(action: Callable[[], Result]) -> tuple[float, Result]:
    started = time.perf_counter()
    result = action()
    return time.perf_counter() - started, result


def _require(agrees: bool, rival: str) -> None:
    if not agrees:
        raise RuntimeError(f"{rival} did not reach the same solution, so the times cannot be compared")


def _row(work: str, theirs: float, ours: float) -> Row:
    return Row(work, f"{theirs:.3g} s against our {ours:.3g} s: {theirs / ours:,.0f}×")


if __name__ == "__main__":
    print_rows(measure())
