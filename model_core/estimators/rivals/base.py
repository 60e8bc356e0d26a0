"""What DNetReg's rivals share."""

from abc import abstractmethod

import numpy as np

from model_core.arrays import Floats, progress_between
from model_core.data.statistics import Statistics
from model_core.estimators.base import NetworkMethod
from model_core.estimators.inputs import FitInputs
from model_core.results.factors import Factors
from model_core.results.predictor import Predictor
from model_core.runtime.threads import serial_blas
from model_core.solver.terms.working import WorkingDesign

# The precision of the normal prior that keeps a separated edge finite: a deviation of 10 on the link scale.
RIDGE = 0.01
# Of the mean square: a smaller residual variance is rounding.
_LEAST_DISPERSION = 1e-14


class RivalMethod(NetworkMethod):
    @abstractmethod
    def _estimate(self, given: FitInputs, design: WorkingDesign) -> tuple[Predictor, list[str]]:
        """The fitted model and its warnings."""

    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        with serial_blas:
            share = 0.2 if given.groups.adjusted else 0.0
            design = WorkingDesign(given.statistics, given.groups, progress_between(given.progress, 0, share))
            return self._estimate(given._replace(progress=progress_between(given.progress, share, 1)), design)


def predictor_of(
    given: FitInputs, design: WorkingDesign, baseline: Factors | Floats, slopes: Floats, dispersion: float
) -> Predictor:
    """`slopes` (p, E, K) are those of the working columns."""
    layout = given.statistics.layout
    restored = design.restore(baseline, np.arange(layout.edges.count), slopes)
    return restored.predictor(layout, given.scaling, dispersion)


def dispersion_of(statistics: Statistics, nll: float, n_parameters: int = 0) -> float:
    """The residual variance of Gaussian edges, whose `nll` is half a sum of squares; else 1."""
    if not statistics.layout.family.free_dispersion:
        return 1.0
    least = _LEAST_DISPERSION * statistics.constant or _LEAST_DISPERSION
    return 2 * max(nll, least) / max(statistics.n_cells - n_parameters, 1)
