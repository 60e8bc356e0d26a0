"""What every estimator shares: scikit-learn's conventions, prediction and scoring."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from model_core.arrays import Floats
from model_core.data.layout import Layout, as_networks, check_cells, read_blocks
from model_core.design.basis import observation_times
from model_core.design.scaling import as_covariates
from model_core.errors import FitWarning, InputError
from model_core.results.predictor import Predictor

_SCORE_BLOCK_CELLS = 2**22


class NetworkEstimator(BaseEstimator):  # type: ignore[misc]
    """A subclass's `fit` ends by calling `_finish`."""

    predictor_: Predictor
    warnings_: list[str]

    def predict(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Edge means (M, T, n, n) for raw covariates (M, p), at `times` in [0, 1] or the fitted ones."""
        return self._fitted().predict(X, times)

    def score(self, X: ArrayLike, Y: Any, times: ArrayLike | None = None) -> float:
        """The mean log-likelihood of an observed off-diagonal cell."""
        model, networks = self._fitted(), as_networks(Y)
        x = as_covariates(X, networks.shape[0], model.n_covariates)
        at = observation_times(model.times if times is None else times, networks.shape[1])
        if networks.shape[2] != model.edges.n_nodes:
            raise InputError(f"Y has {networks.shape[2]} nodes, but the model has {model.edges.n_nodes}.")
        layout = Layout(model.family, model.edges, model.basis, at)
        total, cells = 0.0, 0
        for start, block in read_blocks(networks, _SCORE_BLOCK_CELLS):
            check_cells(layout, block, start)
            y = model.edges.from_matrix(block).astype(float)
            observed = ~np.isnan(y)
            eta = model.linear_predictor(x[start : start + len(block)], at)
            total += float(model.family.log_likelihood(y[observed], eta[observed], model.dispersion).sum())
            cells += int(observed.sum())
        if cells == 0:
            raise InputError("Every cell of Y is missing.")
        return total / cells

    @property
    def baseline_(self) -> Floats:
        """(n, n, K) spline coefficients, with a zero diagonal."""
        return self._fitted().edges.to_matrix(self._fitted().baseline_tubes, axis=0)

    @property
    def slopes_(self) -> Floats:
        """(p, n, n, K) spline coefficients, per standard deviation of each covariate when standardised."""
        return self._fitted().edges.to_matrix(self._fitted().slope_tubes(), axis=1)

    def _fitted(self) -> Predictor:
        if "predictor_" not in vars(self):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")
        return self.predictor_

    def _finish(self, predictor: Predictor, messages: Iterable[str], *, warn: bool = True) -> None:
        self.predictor_ = predictor
        self.n_features_in_ = predictor.n_covariates
        self.times_ = predictor.times
        self.warnings_ = list(messages)
        for message in self.warnings_ if warn else ():
            warnings.warn(message, FitWarning, stacklevel=3)
