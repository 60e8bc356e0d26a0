"""What every fitted estimator can do: predict, score, list its edges, and be saved."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from model_core.arrays import Floats
from model_core.data.layout import Layout, as_networks, check_cells, read_blocks
from model_core.data.subject_means import SubjectMeans
from model_core.design.basis import observation_times
from model_core.design.coding import Design
from model_core.design.scaling import as_covariates
from model_core.design.study import Study
from model_core.design.terms import column_names
from model_core.errors import InputError
from model_core.results.predictor import Predictor

_SCORE_BLOCK_CELLS = 2**22


class FittedModel(BaseEstimator):  # type: ignore[misc]
    predictor_: Predictor
    warnings_: list[str]
    # None after a refit from statistics, which knows only numeric columns.
    design_: Design | None

    def predict(self, X: Any, times: ArrayLike | None = None) -> Floats:
        """The mean networks of new subjects."""
        return self._fitted().predict(self._matrix(X), times)

    def score(self, X: Any, Y: Any = None, times: ArrayLike | None = None, *, y: Any = None) -> float:
        """The mean log-likelihood of an observed off-diagonal cell."""
        model, networks = self._fitted(), as_networks(given_networks(Y, y))
        x = as_covariates(self._matrix(X, average_unseen=True), networks.shape[0])
        at = observation_times(model.times if times is None else times, networks.shape[1])
        if networks.shape[2] != model.edges.n_nodes:
            raise InputError(f"Y has {networks.shape[2]} nodes, but the model has {model.edges.n_nodes}.")
        layout = Layout(model.family, model.edges, model.basis, at)
        total, cells = 0.0, 0
        for start, block in read_blocks(networks, _SCORE_BLOCK_CELLS):
            check_cells(layout, block, start)
            values = model.edges.from_matrix(block).astype(float)
            observed = ~np.isnan(values)
            eta = model.linear_predictor(x[start : start + len(block)], at)
            total += float(
                model.family.log_likelihood(values[observed], eta[observed], model.dispersion).sum()
            )
            cells += int(observed.sum())
        if cells == 0:
            raise InputError("Every cell of Y is missing.")
        return total / cells

    @property
    def baseline_(self) -> Floats:
        return self._fitted().edges.to_matrix(self._fitted().baseline_tubes, axis=0)

    @property
    def slopes_(self) -> Floats:
        return self._fitted().edges.to_matrix(self._fitted().slope_tubes()[: self._n_tested], axis=1)

    def attach(
        self, study: Study, subject_means: SubjectMeans, test: Any = None, nodes: list[str] | None = None
    ) -> None:
        """Give a fit its subjects' design, from which it gets its names, estimates and saved form."""
        self.design_, self.edge_test_ = study.design, test
        self.columns_ = column_names(study.design.covariates)
        self._input_names = study.frame.names
        self.n_features_in_ = len(self._input_names)
        if study.frame.named:
            self.feature_names_in_ = np.array(self._input_names, dtype=object)
        tests = [] if test is None else test.warnings
        self.warnings_ = list(dict.fromkeys([*study.warnings, *self.warnings_, *tests]))

    def _hold(self, predictor: Predictor, messages: Iterable[str], n_tested: int) -> None:
        vars(self).pop("feature_names_in_", None)
        self.predictor_, self.design_, self._n_tested = predictor, None, n_tested
        self.n_features_in_, self.times_ = predictor.n_covariates, predictor.times
        self.edge_test_ = self.network_test_ = self.validation_ = None
        self.warnings_ = list(messages)

    def _matrix(self, X: Any, average_unseen: bool = False) -> Any:
        return X if self.design_ is None else self.design_.matrix(X, self._input_names, average_unseen)

    def _fitted(self) -> Predictor:
        check_is_fitted(self, "predictor_")
        return self.predictor_


def given_networks(Y: Any, y: Any) -> Any:
    if (Y is None) == (y is None):
        raise InputError("Give the networks once, as Y. This estimator requires y to be passed.")
    return y if Y is None else Y
