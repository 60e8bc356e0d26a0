"""EdgeReg: a regression of each edge at each time on its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, fdtrc

from model_core.arrays import Floats, Networks
from model_core.data.edges import Edges
from model_core.data.layout import Layout, read_blocks
from model_core.design.basis import SplineBasis, observation_times
from model_core.estimators.inputs import FitInputs
from model_core.estimators.rivals.base import RivalMethod, predictor_of
from model_core.estimators.rivals.glm import EdgeFits, fit_edges, separation_warnings
from model_core.families import get_family
from model_core.inference.multiplicity import benjamini_hochberg, bonferroni
from model_core.results.predictor import Predictor
from model_core.solver.terms.working import WorkingDesign

_BLOCK_CELLS = 2**22
# Of a cell's sum of squares: a smaller residual sum is rounding, and tests nothing.
_ROUNDING = 1e-12


class EdgeRegMethod(RivalMethod):
    _method = "edgereg"
    has_spline_basis = False

    def __init__(
        self,
        family: str = "bernoulli",
        directed: bool = False,
        alpha: float = 0.05,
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
        self.alpha = alpha

    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        observed = observation_times(times, Y.shape[1])
        distinct = np.unique(observed)
        interior = tuple(distinct[(distinct > 0) & (distinct < 1)].tolist())
        basis = SplineBasis(interior, degree=1) if len(distinct) > 1 else SplineBasis(degree=0)
        return Layout(get_family(self.family), Edges(Y.shape[2], bool(self.directed)), basis, observed)

    def _estimate(self, given: FitInputs, design: WorkingDesign) -> tuple[Predictor, list[str]]:
        statistics = given.statistics
        layout, fits = statistics.layout, fit_edges(design, given.progress, pointwise=True)
        function_of_time = layout.phi.argmax(axis=1)
        # A function at an unobserved 0 or 1 repeats its neighbour, so predictions stay level out there.
        nearest = np.clip(np.arange(layout.basis.size), function_of_time.min(), function_of_time.max())
        coefficients = fits.coefficients[:, :, nearest]
        term_of = {column: term for term, group in enumerate(given.groups.tested) for column in group}
        terms = [term_of[column] for column in given.groups.tested_columns]
        p = _wald_p(fits, design, given.networks)[terms][:, :, function_of_time]
        by_covariate = p.reshape(len(p), layout.edges.count * len(layout.times))
        self.p_values_, self.p_bonferroni_, self.q_values_ = (
            layout.edges.to_matrix(values.reshape(p.shape), axis=1, diagonal=1)
            for values in (p, bonferroni(by_covariate), benjamini_hochberg(by_covariate))
        )
        self.selected_ = self.p_bonferroni_.min(axis=-1) <= self.alpha
        self.converged_, self.n_iter_ = True, fits.n_iter
        self.n_selected_ = int(self.selected_.sum()) // layout.edges.copies
        predictor = predictor_of(given, design, coefficients[0].copy(), coefficients[1:], fits.dispersion)
        return predictor, separation_warnings(fits, "pairs of an edge and a time")


def _wald_p(fits: EdgeFits, design: WorkingDesign, Y: Networks | None) -> Floats:
    """(term, E, K). Gaussian cells each have their own variance, unless there is no `Y` to take it from."""
    statistics, tested = design.statistics, np.bincount(design.term_of)[:, None, None]
    if not statistics.layout.family.free_dispersion or Y is None:
        return np.where(fits.separated, 1.0, chdtrc(tested, fits.wald / fits.dispersion))
    squares = _sums_of_squares(Y, design)
    rss = squares - np.einsum("lke,lek->ek", statistics.sums, fits.coefficients)
    n_adjusted = 0 if design.adjustment is None else design.adjustment.columns.shape[1]
    df = statistics.counts.T @ statistics.layout.phi - len(fits.coefficients) - n_adjusted
    testable = (df > 0.5) & (rss > _ROUNDING * squares)
    rss, df = np.where(testable, rss, 1.0), np.where(testable, df, 1.0)
    return np.where(testable, fdtrc(tested, df, fits.wald / tested / (rss / df)), 1.0)


def _sums_of_squares(Y: Networks, design: WorkingDesign) -> Floats:
    """(E, K), of Y less the adjusted terms' effects, from a second pass."""
    layout = design.statistics.layout
    squares = np.zeros((len(layout.times), layout.edges.count))
    for start, block in read_blocks(Y, _BLOCK_CELLS):
        values = layout.edges.from_matrix(block).astype(float)
        if design.adjustment is not None:
            values -= design.adjustment.of(slice(start, start + len(block)), slice(None))[:, None]
        squares += np.nansum(values**2, axis=0)
    return np.asarray(squares.T @ layout.phi)
