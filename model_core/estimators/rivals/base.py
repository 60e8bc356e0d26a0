"""What DNetReg's rivals share."""

from abc import abstractmethod

from model_core.arrays import Floats
from model_core.data.layout import Layout
from model_core.data.statistics import Statistics
from model_core.design.scaling import Scaling
from model_core.estimators.base import NetworkEstimator
from model_core.estimators.inputs import FitInputs
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.runtime.threads import serial_blas

# Of the mean square: a smaller residual variance is rounding.
_LEAST_DISPERSION = 1e-14


class RivalEstimator(NetworkEstimator):
    @abstractmethod
    def _estimate(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        """The fitted model and its warnings."""

    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        with serial_blas:
            return self._estimate(given)


def predictor_of(
    layout: Layout, scaling: Scaling, baseline: Factors | Floats, slopes: Floats, dispersion: float
) -> Predictor:
    """`slopes` is dense, (p, E, K)."""
    parts = (layout.family, layout.edges, layout.basis, layout.times, scaling, baseline)
    return Predictor(*parts, *Predictor.sparse_slopes(slopes), dispersion)


def dispersion_of(statistics: Statistics, nll: float, n_parameters: int = 0) -> float:
    """The residual variance of Gaussian edges, whose `nll` is half a sum of squares; else 1."""
    if not statistics.layout.family.free_dispersion:
        return 1.0
    least = _LEAST_DISPERSION * statistics.constant or _LEAST_DISPERSION
    return 2 * max(nll, least) / max(statistics.n_cells - n_parameters, 1)
