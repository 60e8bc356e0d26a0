"""DEdgeReg: a spline regression of each edge on its own."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from model_core.arrays import Networks
from model_core.data.layout import Layout
from model_core.estimators.rivals.base import ComparisonEstimator, FitInputs, predictor_of
from model_core.estimators.rivals.glm import fit_edges, separation_warnings
from model_core.results.predictor import Predictor


class DEdgeReg(ComparisonEstimator):
    """DNetReg's model by maximum likelihood, with neither the low rank nor the sparsity.

    The arguments are DNetReg's. Every edge has slopes, and none is selected.

    Attributes
    ----------
    separated_ : (n, n) the edges with no finite estimate, whose coefficients are held by a weak ridge.
    """

    def __init__(
        self,
        family: str = "bernoulli",
        directed: bool = False,
        n_basis: int = 10,
        knots: Sequence[float] | None = None,
        basis_intercept: bool = True,
        standardize: bool = True,
    ) -> None:
        self.family = family
        self.directed = directed
        self.n_basis = n_basis
        self.knots = knots
        self.basis_intercept = basis_intercept
        self.standardize = standardize

    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        options = self.get_params()
        del options["standardize"]
        return Layout.of(Y, times, **options)

    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        statistics = given.statistics
        fits = fit_edges(statistics, given.progress, pointwise=False)
        baseline, slopes = fits.coefficients[0].copy(), fits.coefficients[1:]
        predictor = predictor_of(statistics.layout, given.scaling, baseline, slopes, fits.dispersion)
        self.separated_ = statistics.layout.edges.to_matrix(fits.separated[:, 0])
        self.converged_, self.n_iter_, self.n_selected_ = True, fits.n_iter, len(predictor.slope_index)
        return predictor, separation_warnings(fits, "edges")
