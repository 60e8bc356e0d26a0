"""Dynamic network regression, as in the paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Booleans, Networks
from model_core.data.layout import Layout
from model_core.design.basis import SplineBasis
from model_core.errors import InputError
from model_core.estimators.assumptions import assumption_warnings
from model_core.estimators.base import NetworkMethod
from model_core.estimators.diagnostics import data_warnings, fit_warnings, no_edge_warning
from model_core.estimators.inputs import FitInputs
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.solver.solution import solve
from model_core.solver.tuning.search import MAX_RANK


class DNetRegMethod(NetworkMethod):
    _method = "dnetreg"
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
        if self.selection == "permutation" and given.groups.tested:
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
        self.n_selected_ = len(solution.slope_index)
        self.converged_, self.n_iter_, self.ridge_ = solution.converged, solution.iterations, solution.ridge
        requested = SplineBasis.create(self.n_basis, self.knots, self.basis_intercept).size
        messages = [
            *data_warnings(statistics, requested),
            *fit_warnings(solution, ranks, penalties, self.slopes),
        ]
        if given.groups.tested and not self.n_selected_:
            messages.append(no_edge_warning(adjusted=bool(given.groups.adjusted)))
        predictor = solution.coefficients.predictor(layout, scaling, solution.dispersion)
        at_limit = ranks is None and self.rank_ == MAX_RANK
        return predictor, [*messages, *assumption_warnings(given, predictor, at_limit)]

    def _grids(self) -> tuple[list[int] | None, list[float] | None]:
        ranks = None if self.rank is None else np.unique(self.rank).astype(int).tolist()
        return ranks, None if self.penalty is None else np.unique(self.penalty).astype(float).tolist()
