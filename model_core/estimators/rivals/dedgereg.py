"""DEdgeReg: a spline regression of each edge on its own."""

from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from model_core.arrays import Networks
from model_core.data.layout import Layout
from model_core.estimators.inputs import FitInputs
from model_core.estimators.rivals.base import RivalMethod, predictor_of
from model_core.estimators.rivals.glm import fit_edges, separation_warnings
from model_core.results.predictor import Predictor
from model_core.solver.terms.working import WorkingDesign


class DEdgeRegMethod(RivalMethod):
    _method = "dedgereg"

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
