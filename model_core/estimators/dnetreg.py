"""The dynamic network regression estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Booleans, Floats, Networks, Progress, progress_between
from model_core.data.cohort import read_both, read_statistics
from model_core.data.layout import Layout, as_networks
from model_core.data.statistics import Statistics
from model_core.design.basis import SplineBasis
from model_core.design.scaling import Scaling, as_covariates
from model_core.errors import InputError
from model_core.estimators.base import NetworkEstimator
from model_core.estimators.diagnostics import data_warnings, fit_warnings
from model_core.inference.edges import edgewise
from model_core.inference.edges.edgewise import EdgeTest
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.solver.solution import solve

_SELECTIONS = ("ebic", "permutation")
_SLOPES = ("pooled", "refit", "penalized")
_MAX_GIVEN_RANK = 200
# Up to this size the subjects' projections are kept, and the edge test needs no pass of its own.
_SHARED_PASS_BYTES = 2**29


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
        seed: int = 0,
        n_permutations: int = 1000,
    ) -> None:
        self.family = family
        self.directed = directed
        self.rank = rank
        self.penalty = penalty
        self.n_basis = n_basis
        self.knots = knots
        self.basis_intercept = basis_intercept
        self.selection = selection
        self.alpha = alpha
        self.slopes = slopes
        self.standardize = standardize
        self.seed = seed
        self.n_permutations = n_permutations

    def fit(
        self,
        X: ArrayLike,
        Y: Any,
        times: ArrayLike | None = None,
        *,
        blocks: Any = None,
        terms: Sequence[Sequence[int]] | None = None,
        edge_test: bool = False,
        progress: Progress | None = None,
    ) -> Self:
        """Fit covariates X (N, p) to networks Y (N, T, n, n), observed at `times` in [0, 1].

        NaN marks a missing cell, and the diagonal is ignored. Y may be a Zarr array; it is read in blocks.
        `edge_test=True` also runs the edge test, to which `blocks` and `terms` go.
        `progress(fraction, stage)` is called often, and may raise to cancel.
        """
        self._check_options()
        networks = as_networks(Y)
        layout = self.layout(networks, times)
        raw = as_covariates(X, networks.shape[0])
        scaling = Scaling.of(raw, self.standardize)
        x, reading = scaling.apply(raw), progress_between(progress, 0.0, 0.3)
        test = None
        if x.shape[1] and (edge_test or self.selection == "permutation"):
            statistics, test = self._read_and_test(networks, layout, x, reading, blocks, terms)
        else:
            statistics = read_statistics(networks, layout, x, reading)
        self._solve(statistics, scaling, None, test, progress_between(progress, 0.3, 1.0))
        self._finish(self.predictor_, self.warnings_)
        return self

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

    def fit_statistics(
        self,
        statistics: Statistics,
        scaling: Scaling,
        start: "DNetReg | None" = None,
        *,
        edge_test: EdgeTest | None = None,
        progress: Progress | None = None,
    ) -> Self:
        """Fit without the data. A fitted `start` lends its rank and baseline, for a quick refit."""
        self._check_options()
        self._solve(statistics, scaling, start, edge_test, progress_between(progress, 0.0, 1.0))
        return self

    @property
    def selected_(self) -> Booleans:
        return self._fitted().edges.to_matrix(self._fitted().selected)

    def _read_and_test(
        self,
        networks: Networks,
        layout: Layout,
        x: Floats,
        progress: Progress,
        blocks: Any,
        terms: Sequence[Sequence[int]] | None,
    ) -> tuple[Statistics, EdgeTest]:
        reading = progress_between(progress, 0.0, 0.4)
        options: dict[str, Any] = {
            "n_permutations": self.n_permutations,
            "blocks": blocks,
            "terms": terms,
            "seed": self.seed,
            "progress": progress_between(progress, 0.4, 1.0),
        }
        if 4 * len(x) * layout.edges.count * layout.basis.size <= _SHARED_PASS_BYTES:
            statistics, cohort = read_both(networks, layout, x, reading)
            return statistics, edgewise.edge_test_cohort(x, cohort, **options)
        statistics = read_statistics(networks, layout, x, reading)
        return statistics, edgewise.edge_test_layout(x, networks, layout, **options)

    def _solve(
        self,
        statistics: Statistics,
        scaling: Scaling,
        start: "DNetReg | None",
        test: EdgeTest | None,
        progress: Progress,
    ) -> None:
        layout, (ranks, penalties) = statistics.layout, self._grids()
        if statistics.n_cells == 0:
            raise InputError("Every cell of Y is missing.")
        support = None
        if self.selection == "permutation" and statistics.n_covariates:
            if test is None:
                raise InputError('selection="permutation" needs the edge test of these subjects.')
            support = layout.edges.from_matrix(test.p_fwer) <= self.alpha
        warm = None if start is None else start.factors_
        solution = solve(
            statistics, ranks, penalties, self.slopes, support=support, start=warm, progress=progress
        )
        self.factors_, self.rank_ = solution.factors, solution.factors.rank
        self.penalty_, self.ebic_, self.tuning_path_ = solution.penalty, solution.ebic, solution.path
        self.n_selected_, self.edge_test_ = len(solution.slope_index), test
        self.converged_, self.n_iter_, self.ridge_ = solution.converged, solution.iterations, solution.ridge
        requested = SplineBasis.create(self.n_basis, self.knots, self.basis_intercept).size
        messages = [
            *data_warnings(statistics, requested),
            *fit_warnings(solution, ranks, penalties, self.slopes),
        ]
        messages += [] if test is None else test.warnings
        if statistics.n_covariates and not self.n_selected_:
            messages.append("No edge was selected, so the model predicts the same network for every subject.")
        predictor = Predictor(
            layout.family,
            layout.edges,
            layout.basis,
            layout.times,
            scaling,
            solution.factors,
            solution.slope_index,
            solution.slope_values,
            solution.dispersion,
        )
        self._finish(predictor, messages, warn=False)

    def _check_options(self) -> None:
        for name, allowed in (("selection", _SELECTIONS), ("slopes", _SLOPES)):
            if getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}, got {getattr(self, name)!r}.")
        if not 0 < self.alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, got {self.alpha!r}.")
        self._grids()

    def _grids(self) -> tuple[list[int] | None, list[float] | None]:
        ranks, penalties = _grid("rank", self.rank), _grid("penalty", self.penalty)
        if ranks and not all(rank.is_integer() and 1 <= rank <= _MAX_GIVEN_RANK for rank in ranks):
            raise InputError(f"rank must be whole numbers from 1 to {_MAX_GIVEN_RANK}, got {self.rank!r}.")
        return None if ranks is None else [int(rank) for rank in ranks], penalties


def _grid(name: str, values: ArrayLike | None) -> list[float] | None:
    if values is None:
        return None
    try:
        grid = np.unique(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        grid = np.empty(0)
    if grid.size == 0 or not np.all(np.isfinite(grid) & (grid >= 0)):
        raise InputError(f"{name} must be None, a number from 0 up, or a list of them, got {values!r}.")
    return [float(value) for value in grid]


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
