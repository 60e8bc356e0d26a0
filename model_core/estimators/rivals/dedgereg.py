"""DEdgeReg: a spline regression of each edge on its own."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from model_core.arrays import Networks
from model_core.data.layout import Layout
from model_core.estimators.inputs import FitInputs
from model_core.estimators.rivals.base import RivalEstimator, predictor_of
from model_core.estimators.rivals.glm import fit_edges, separation_warnings
from model_core.results.predictor import Predictor
from model_core.solver.terms.working import WorkingDesign


class DEdgeReg(RivalEstimator):
    """A spline regression of each edge on its own: DNetReg without the low rank and the sparsity.

    Every edge has slopes, by maximum likelihood. The effects of the terms in `adjust` are steady in time.

    Parameters
    ----------
    %(family)s
    n_basis : int, default 10
        The number K of spline functions of time. It shrinks to the number of times where those are fewer.
    %(splines)s
    %(study)s
    validate : bool, default False
        Also measure by cross-validation how well each covariate predicts new subjects.

    Attributes
    ----------
    %(attributes)s
    separated_ : bool array of shape (n, n)
        The edges with no usable finite estimate, whose coefficients are held by a weak ridge.
    n_selected_ : int
        The number of pairs of a column and an edge that have a slope.
    converged_, n_iter_
        Always True, and the most Newton steps that an edge took.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression.

    Examples
    --------
    >>> from model_core import DEdgeReg, simulate
    >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
    >>> DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y).slopes_.shape
    (1, 6, 6, 4)
    """

    def __init__(
        self,
        family: str = "bernoulli",
        directed: bool = False,
        n_basis: int = 10,
        knots: Sequence[float] | None = None,
        basis_intercept: bool = True,
        standardize: bool = True,
        *,
        seed: int | None = 0,
        n_permutations: int = 1000,
        covariates: Sequence[str] | None = None,
        adjust: Sequence[str] | None = None,
        reference: Mapping[str, Any] | None = None,
        times: ArrayLike | None = None,
        validate: bool = False,
    ) -> None:
        shared = standardize, seed, n_permutations, covariates, adjust, reference, times, validate
        super().__init__(family, directed, *shared)
        self.n_basis = n_basis
        self.knots = knots
        self.basis_intercept = basis_intercept

    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        splines: dict[str, Any] = {"knots": self.knots, "basis_intercept": self.basis_intercept}
        return Layout.of(
            Y, times, family=self.family, directed=self.directed, n_basis=self.n_basis, **splines
        )

    def _estimate(self, given: FitInputs, design: WorkingDesign) -> tuple[Predictor, list[str]]:
        statistics = given.statistics
        fits = fit_edges(design, given.progress, pointwise=False)
        baseline, slopes = fits.coefficients[0].copy(), fits.coefficients[1:]
        predictor = predictor_of(given, design, baseline, slopes, fits.dispersion)
        self.separated_ = statistics.layout.edges.to_matrix(fits.separated[:, 0])
        self.converged_, self.n_iter_, self.n_selected_ = True, fits.n_iter, len(predictor.slope_index)
        return predictor, separation_warnings(fits, "edges")
