"""The dynamic network regression estimator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Booleans, Networks
from model_core.data.cohort import read_both
from model_core.data.layout import Layout
from model_core.design.basis import SplineBasis
from model_core.design.scaling import Scaling
from model_core.errors import InputError
from model_core.estimators.base import NetworkEstimator
from model_core.estimators.diagnostics import data_warnings, fit_warnings
from model_core.estimators.inputs import FitInputs
from model_core.inference.edges import edgewise
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.solver.solution import solve


class DNetReg(NetworkEstimator):
    """Regress time-varying networks on subjects' covariates (Zhang, Cai, Dai, Kong, Zhao and Zhang).

    link(mean(t)) = B0(t) + sum over l of x[l] Bl(t), with every curve a B-spline, the baseline B0 of
    low CP rank, and slopes Bl that are zero on most edges.

    Parameters
    ----------
    family : "bernoulli", "gaussian" or "poisson"
    directed : whether (j, j') and (j', j) are two edges. Undirected networks must be symmetric.
    rank, penalty : a value, a list to choose from by eBIC, or None for the default search.
    n_basis : the number K of spline functions; ignored when the interior `knots` are given.
    basis_intercept : False drops the first function, which forces every curve to zero at t = 0.
    selection : "ebic", or "permutation" for the edges whose family-wise p is at most `alpha`.
    slopes : "pooled" refits the selected tubes under a prior learnt from them all, "refit" without one,
        and "penalized" returns the group-lasso estimate.
    standardize : centre and scale each covariate. `predict` takes raw values either way.
    seed, n_permutations : for the edge test; nothing else is random.

    Attributes
    ----------
    baseline_ : (n, n, K); slopes_ : (p, n, n, K); selected_ : (p, n, n)
    factors_ : the baseline's `weights` (R,), `sources` and `targets` (n, R) and `time` (K, R)
    rank_, penalty_, ebic_, n_selected_, converged_, n_iter_, ridge_, warnings_
    tuning_path_ : for each candidate, its rank, penalty, ebic, nll, n_selected and converged
    edge_test_ : the result of the edge test, or None when it was not run
    """

    factors_: Factors

    def __init__(
        self,
        family: str = "bernoulli",
        directed: bool = False,
        rank: int | Sequence[int] | None = None,
        penalty: float | Sequence[float] | None = None,
        n_basis: int = 10,
        knots: Sequence[float] | None = None,
        basis_intercept: bool = True,
        selection: str = "ebic",
        alpha: float = 0.05,
        slopes: str = "pooled",
        standardize: bool = True,
        seed: int | None = 0,
        n_permutations: int = 1000,
        *,
        covariates: Sequence[str] | None = None,
        adjust: Sequence[str] | None = None,
        reference: Mapping[str, Any] | None = None,
        times: ArrayLike | None = None,
        validate: bool = False,
    ) -> None:
        shared = standardize, seed, n_permutations, covariates, adjust, reference, times, validate
        super().__init__(family, directed, *shared)
        self.rank = rank
        self.penalty = penalty
        self.n_basis = n_basis
        self.knots = knots
        self.basis_intercept = basis_intercept
        self.selection = selection
        self.alpha = alpha
        self.slopes = slopes

    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        return Layout.of(
            Y,
            times,
            family=self.family,
            directed=self.directed,
            n_basis=self.n_basis,
            knots=self.knots,
            basis_intercept=self.basis_intercept,
        )

    @property
    def selected_(self) -> Booleans:
        return self._fitted().edges.to_matrix(self._fitted().selected[: self._n_tested])

    def _needs_test(self) -> bool:
        return self.selection == "permutation"

    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        statistics, scaling, start, test = given.statistics, given.scaling, given.start, given.test
        layout, (ranks, penalties) = statistics.layout, self._grids()
        support = None
        if self.selection == "permutation" and statistics.n_covariates:
            if test is None:
                raise InputError('selection="permutation" needs the edge test of these subjects.')
            support = layout.edges.from_matrix(test.p_fwer) <= self.alpha
        warm = None if start is None else start.factors_
        solution = solve(
            statistics,
            ranks,
            penalties,
            self.slopes,
            groups=given.groups,
            support=support,
            start=warm,
            progress=given.progress,
        )
        self.factors_, self.rank_ = solution.factors, solution.factors.rank
        self.penalty_, self.ebic_, self.tuning_path_ = solution.penalty, solution.ebic, solution.path
        self.n_selected_ = solution.n_selected
        self.converged_, self.n_iter_, self.ridge_ = solution.converged, solution.iterations, solution.ridge
        requested = SplineBasis.create(self.n_basis, self.knots, self.basis_intercept).size
        messages = [
            *data_warnings(statistics, requested),
            *fit_warnings(solution, ranks, penalties, self.slopes),
        ]
        if statistics.n_covariates and not self.n_selected_:
            messages.append("No edge was selected, so the model predicts the same network for every subject.")
        predictor = Predictor(
            layout.family,
            layout.edges,
            layout.basis,
            layout.times,
            scaling,
            solution.baseline,
            solution.slope_index,
            solution.slope_values,
            solution.dispersion,
        )
        return predictor, messages

    def _grids(self) -> tuple[list[int] | None, list[float] | None]:
        ranks = None if self.rank is None else np.unique(self.rank).astype(int).tolist()
        return ranks, None if self.penalty is None else np.unique(self.penalty).astype(float).tolist()


def warm_up() -> None:
    """Compile the kernels of an ordinary fit, or load them from the cache, before a user waits for them."""
    random = np.random.default_rng(0)
    x = random.normal(size=(30, 2))
    networks = np.triu(random.logistic(size=(30, 6, 5, 5)) < 4 * x[:, :1, None, None], 1)
    networks |= networks.swapaxes(2, 3)
    model = DNetReg(rank=1, n_basis=4)
    scaling = Scaling.of(x)
    statistics, cohort = read_both(networks, model.layout(networks), scaling.apply(x))
    edgewise.edge_test_cohort(scaling.apply(x), cohort, n_permutations=20)
    model.fit_statistics(statistics, scaling)
