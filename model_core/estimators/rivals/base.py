"""What the comparison methods share: one pass to the statistics, then a fit from those alone."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike

from model_core.arrays import Floats, Networks, Progress, progress_between
from model_core.data.cohort import read_statistics
from model_core.data.layout import Layout, as_networks
from model_core.data.statistics import Statistics
from model_core.design.scaling import Scaling, as_covariates
from model_core.errors import InputError
from model_core.estimators.base import NetworkEstimator
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.runtime.threads import serial_blas

_READING_SHARE = 0.3
# Of the mean square: a smaller residual variance is rounding.
_LEAST_DISPERSION = 1e-14


class FitInputs(NamedTuple):
    """A group's refit has no `networks`, and may have a fitted `start` that lends its rank."""

    statistics: Statistics
    scaling: Scaling
    progress: Progress
    networks: Networks | None = None
    start: Any = None


class ComparisonEstimator(NetworkEstimator, ABC):
    standardize: bool

    def fit(
        self, X: ArrayLike, Y: Any, times: ArrayLike | None = None, *, progress: Progress | None = None
    ) -> Self:
        """`X` is (N, p). `Y` is (N, T, n, n), NaN where missing, and is read in blocks."""
        networks = as_networks(Y)
        covariates = as_covariates(X, networks.shape[0])
        scaling = Scaling.of(covariates, self.standardize)
        reading = progress_between(progress, 0, _READING_SHARE)
        statistics = read_statistics(
            networks, self.layout(networks, times), scaling.apply(covariates), reading
        )
        solving = progress_between(progress, _READING_SHARE, 1)
        self._finish(*self._fit(FitInputs(statistics, scaling, solving, networks)))
        solving(1.0, "done")
        return self

    def fit_statistics(
        self,
        statistics: Statistics,
        scaling: Scaling,
        start: Self | None = None,
        *,
        progress: Progress | None = None,
    ) -> Self:
        """Fit from statistics read with `layout`. Warnings are kept in `warnings_`, not raised."""
        given = FitInputs(statistics, scaling, progress_between(progress, 0, 1), start=start)
        self._finish(*self._fit(given), warn=False)
        return self

    @abstractmethod
    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        """How `Y` is read for this estimator. Bad options are refused here, before any reading."""

    @abstractmethod
    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        """The fitted model and its warnings."""

    def _fit(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        if given.statistics.n_cells == 0:
            raise InputError("Every cell of Y is missing.")
        with serial_blas:
            return self._solve(given)


def predictor_of(
    layout: Layout, scaling: Scaling, baseline: Factors | Floats, slopes: Floats, dispersion: float
) -> Predictor:
    """`slopes` is dense, (p, E, K)."""
    parts = (layout.family, layout.edges, layout.basis, layout.times, scaling, baseline)
    return Predictor(*parts, *Predictor.sparse_slopes(slopes), dispersion)


def dispersion_of(statistics: Statistics, nll: float, n_parameters: int = 0) -> float:
    """The residual variance of Gaussian edges, whose `nll` is half a sum of squares; else 1."""
    if statistics.layout.family.name != "gaussian":
        return 1.0
    least = _LEAST_DISPERSION * statistics.constant or _LEAST_DISPERSION
    return 2 * max(nll, least) / max(statistics.n_cells - n_parameters, 1)
