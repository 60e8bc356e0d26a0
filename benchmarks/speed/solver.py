"""Fully tuned fits in the library, and the two kernels under them."""

import warnings
from functools import partial

import numpy as np

from benchmarks.heldout_data import qtab
from benchmarks.reference import DATA
from benchmarks.speed.timing import Row, best_of, print_rows
from model_core import DNetReg, FitWarning, simulate
from model_core.data.cohort import read_networks
from model_core.design.scaling import Scaling
from model_core.families import get_family
from model_core.runtime.threads import run_chunks
from model_core.simulation import PAPER_KNOTS
from model_core.solver.cumulants import address_of, cumulants

HCP = {"n_subjects": 843, "n_nodes": 68, "n_times": 47, "rank": 7, "sparsity": 0.12, "n_basis": 10}


def measure() -> list[Row]:
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        rows = [hcp_fit(1), solve_growth(), hcp_fit(5), data_pass(), logistic_kernel()]
        return [authors_run(), *rows[:3], qtab_fit(), *rows[3:]] if DATA.is_dir() else rows


def authors_run() -> Row:
    run = dict(np.load(DATA / "authors-run" / "run.npz"))
    model = DNetReg(knots=PAPER_KNOTS, basis_intercept=False)
    seconds = best_of(5, partial(model.fit, run["x"], run["networks"]))
    measured = f"{seconds:.2f} s"
    return Row("The authors' simulated draw (50 x 50 nodes x 100 times)", measured)


def hcp_fit(n_covariates: int) -> Row:
    cohort = simulate(**HCP, n_covariates=n_covariates)
    seconds = best_of(3, partial(DNetReg().fit, cohort.X, cohort.Y))
    work = f"HCP size, {n_covariates} continuous covariate{'s' * (n_covariates > 1)}"
    return Row(work, f"{seconds:.2f} s")


def qtab_fit() -> Row:
    covariates, networks = qtab()
    model = DNetReg()
    seconds = best_of(3, partial(model.fit, covariates, networks))
    return Row(f"QTAB with age and sex (rank {model.rank_} chosen)", f"{seconds:.1f} s")


def solve_growth() -> Row:
    few, many = (_solve_seconds(n_subjects) for n_subjects in (843, 8430))
    measured = f"{many / few:.2f}x ({many:.2f} s against {few:.2f} s)"
    return Row("The solve after the pass, 8,430 subjects against 843", measured)


def _solve_seconds(n_subjects: int) -> float:
    cohort, model = simulate(**HCP | {"n_subjects": n_subjects}), DNetReg()
    statistics = read_networks(cohort.Y, model.layout(cohort.Y), cohort.X).statistics
    return best_of(5, partial(model.fit_statistics, statistics, Scaling.of(cohort.X)))


def data_pass() -> Row:
    """Both sides use all the threads."""
    cohort = simulate(**HCP)
    sides = (
        partial(read_networks, cohort.Y, DNetReg().layout(cohort.Y), cohort.X),
        partial(run_chunks, lambda a, b: cohort.Y[a:b].max(), len(cohort.Y), 64),
    )
    # In turns, so that a drift in the machine's speed falls on both.
    ours, reading = np.min([[best_of(3, side) for side in sides] for _ in range(10)], axis=0)
    measured = f"{ours / reading:.1f}x ({1e3 * ours:.0f} ms against {1e3 * reading:.1f} ms)"
    return Row("The pass over HCP-size data, against reading its bytes", measured)


def logistic_kernel() -> Row:
    eta = np.random.default_rng(0).normal(scale=3, size=2**14)
    family = address_of(get_family("bernoulli"))
    arrays = eta, np.ones_like(eta), np.empty_like(eta), np.empty_like(eta)
    nanoseconds = 1e9 * best_of(500, partial(cumulants, family, *arrays)) / eta.size
    work = "The exact logistic kernel: cumulant, mean and variance"
    return Row(work, f"{nanoseconds:.1f} ns a cell a core")


if __name__ == "__main__":
    print_rows(measure())
