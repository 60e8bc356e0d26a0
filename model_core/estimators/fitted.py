"""What every fitted estimator can do: predict, score, list its edges, and be saved."""

import os
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from model_core.arrays import Floats
from model_core.data.layout import Layout, as_networks, check_cells, read_blocks
from model_core.data.nodes import Nodes
from model_core.data.subject_means import SubjectMeans
from model_core.design.basis import observation_times
from model_core.design.coding import Design
from model_core.design.scaling import as_covariates
from model_core.design.study import Study
from model_core.design.terms import column_names
from model_core.errors import InputError
from model_core.estimators import display
from model_core.estimators.recording import build_record
from model_core.inference.networks.evidence import Evidence
from model_core.inference.networks.results import EdgeTest, NetworkTest
from model_core.results.evaluation import Evaluation, evaluate
from model_core.results.predictor import Predictor
from model_core.results.record import ModelRecord
from model_core.results.saved import write_model
from model_core.results.validation import Validation

if TYPE_CHECKING:
    import pandas as pd

_SCORE_BLOCK_CELLS = 2**22


class FittedModel(BaseEstimator):  # type: ignore[misc]
    predictor_: Predictor
    warnings_: list[str]
    # None after a refit from statistics, which knows only numeric columns.
    design_: Design | None
    edge_test_: EdgeTest | None
    network_test_: NetworkTest | None
    validation_: Validation | None
    _record: ModelRecord | None
    _unrecorded: tuple[Study, SubjectMeans, Evidence | None, Nodes | None] | None

    def predict(self, X: Any, times: ArrayLike | None = None) -> Floats:
        """The mean networks of new subjects: for binary edges, their probabilities.

        Parameters
        ----------
        X : DataFrame, dict, list of dicts or array of shape (M, p)
            Raw covariates, matched by name or, in an array, by position. A column that is only in `adjust`
            may be left out, and is then averaged over on the link scale.
        times : array of shape (T,), optional
            Times from 0 to 1. By default, the fitted ones.

        Returns
        -------
        array of shape (M, T, n, n)
            The diagonal is zero.

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y)
        >>> model.predict([[0.5], [1.5]], times=[0, 0.5, 1]).shape
        (2, 3, 6, 6)
        """
        return self._fitted().predict(self._matrix(X), times)

    def predict_interval(
        self, X: Any, times: ArrayLike | None = None, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """Confidence bounds for the mean networks, from the variation between the fitted subjects.

        Each holds for one edge at one time. Only `AdaptiveDNetReg` has them; other methods refuse.

        Parameters
        ----------
        X : DataFrame, dict, list of dicts or array of shape (M, p)
            Raw covariates, as for `predict`.
        times : array of shape (T,), optional
            Times from 0 to 1. By default, the fitted ones.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        lower, upper : arrays of shape (M, T, n, n)

        Examples
        --------
        >>> from model_core import AdaptiveDNetReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> model = AdaptiveDNetReg(family="gaussian").fit(cohort.X, cohort.Y)
        >>> lower, upper = model.predict_interval([[0.5]])
        >>> bool((lower <= model.predict([[0.5]])).all())
        True
        """
        return self._fitted().predict_interval(self._matrix(X), times, level=level)

    def score(self, X: Any, Y: Any = None, times: ArrayLike | None = None, *, y: Any = None) -> float:
        """The mean log-likelihood of an observed off-diagonal cell. Higher is better.

        Parameters
        ----------
        X : DataFrame or array of shape (M, p)
            Raw covariates, as for `predict`. A level that the model has not seen is averaged over.
        Y : array of shape (M, T, n, n)
            The subjects' networks.
        times : array of shape (T,), optional
            Their times, from 0 to 1. By default, the fitted ones.
        y : array, optional
            scikit-learn's name for `Y`.

        Returns
        -------
        float

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y)
        >>> model.score(cohort.X, cohort.Y) > model.score(-cohort.X, cohort.Y)
        True
        """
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

    def evaluate(
        self, X: Any, Y: Any, times: ArrayLike | None = None, *, controls: ArrayLike | None = None
    ) -> Evaluation:
        """Compare new subjects with the fitted ones: how well each is predicted, and where it is unusual.

        Parameters
        ----------
        X : DataFrame or array of shape (M, p)
            Raw covariates, as for `predict`. A site that the model has not seen is allowed.
        Y : array of shape (M, T, n, n)
            The subjects' networks, built in the same way as the fitted ones.
        times : array of shape (T,), optional
            Their times, which must be the fitted ones.
        controls : array, optional
            A mask or the positions of local controls, who set the offset of their site.

        Returns
        -------
        Evaluation
            `loss`, `deviation` and `centile` have shape (M,), and `z` has shape (M, n, n).

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=50, n_nodes=6, n_times=12, family="gaussian")
        >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X[:40], cohort.Y[:40])
        >>> model.evaluate(cohort.X[40:], cohort.Y[40:]).z.shape
        (10, 6, 6)
        """
        return evaluate(
            self._as_record(), X, as_networks(Y), times, controls=controls, names=self._input_names
        )

    def edges(self) -> "pd.DataFrame":
        """The edge table: a row for each covariate's column and each edge, the strongest evidence first.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` are the mean effect over time with its 95% interval, for one
            standard deviation or against the reference level. The p-values are missing unless the model was
            fitted with `edge_test=True`.

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y)
        >>> len(model.edges()[["source", "target", "estimate"]])
        15
        """
        return self._as_record().edge_table().frame()

    def tests(self) -> "pd.DataFrame":
        """The network tests of a model that was fitted with `edge_test=True`, a row for each.

        Returns
        -------
        DataFrame
            `level` is "network", "communities", "node" or "cluster", and `p` is family-wise within it.

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y, edge_test=True)
        >>> len(model.tests().query("level == 'node'"))
        6
        """
        return self._as_record().tests().table().frame()

    def save(self, path: str | PathLike[str]) -> Path:
        """Write the model to one file, which `load_model`, the command and a server's import all read.

        Parameters
        ----------
        path : str or path
            By custom it ends in `.npz`. An existing file is replaced only by a complete one.

        Returns
        -------
        Path

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> model = DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y)
        >>> model.save("model.npz").name
        'model.npz'
        """
        record, target = self._as_record(), Path(path)
        partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as file:
                write_model(record, file)
            return partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def _as_record(self, alpha: float | None = None) -> ModelRecord:
        """The model as plain data. It is built when first needed, since many fits are only scored.

        `alpha` is the level at which edges count as marked, for a method that has none of its own.
        """
        self._fitted()
        if self._unrecorded is not None:
            self._record, self._unrecorded = build_record(self, *self._unrecorded, alpha), None
        if self._record is None:
            raise InputError("This model was fitted from statistics alone, so it has no named results.")
        return self._record

    def _has_results(self) -> bool:
        return self._record is not None or self.edge_test_ is not None or self.validation_ is not None

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        title: str = super().__repr__(N_CHAR_MAX)
        return display.as_text(title, display.summary_rows(self)) if hasattr(self, "predictor_") else title

    def _html_repr(self) -> str:
        if not hasattr(self, "predictor_"):
            return str(super()._html_repr())
        return display.as_html(super().__repr__(), display.summary_rows(self))

    def __getstate__(self) -> Any:
        """A copy or a pickle must not carry the subjects' data."""
        if getattr(self, "_unrecorded", None) is not None:
            self._as_record()
        return super().__getstate__()

    @property
    def baseline_(self) -> Floats:
        return self._fitted().edges.to_matrix(self._fitted().baseline_tubes, axis=0)

    @property
    def slopes_(self) -> Floats:
        return self._fitted().edges.to_matrix(self._fitted().slope_tubes()[: self._n_tested], axis=1)

    def _attach(
        self,
        study: Study,
        subject_means: SubjectMeans,
        evidence: Evidence | None = None,
        nodes: Nodes | None = None,
    ) -> None:
        """Give a fit its subjects' design, from which it gets its names, estimates and saved form."""
        self._name(study.design, len(study.X), study.frame.names, study.frame.named)
        self._unrecorded, tests = (study, subject_means, evidence, nodes), []
        if evidence is not None:
            self.edge_test_ = evidence.edge_test(self.columns_)
            self.network_test_, tests = evidence.network_test(self.columns_), evidence.warnings
        self.warnings_ = list(dict.fromkeys([*study.warnings, *self.warnings_, *tests]))

    def _restore(self, record: ModelRecord) -> None:
        design = record.design
        self._hold(record.predictor, record.summary.warnings, design.n_tested)
        self._name(design, record.summary.n_subjects, list(design.by_name), True)
        self._record = record

    def _name(self, design: Design, n_subjects: int, names: list[str], named: bool) -> None:
        self.design_, self.columns_, self.n_subjects_ = design, column_names(design.covariates), n_subjects
        self._input_names, self.n_features_in_ = names, len(names)
        if named:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _hold(self, predictor: Predictor, messages: Iterable[str], n_tested: int) -> None:
        self.__dict__.pop("feature_names_in_", None)
        self.predictor_, self.design_, self._n_tested = predictor, None, n_tested
        self.n_features_in_, self.times_ = predictor.n_covariates, predictor.times
        self.edge_test_ = self.network_test_ = self.validation_ = None
        self.warnings_, self._record, self._unrecorded = list(messages), None, None

    def _matrix(self, X: Any, average_unseen: bool = False) -> Any:
        return X if self.design_ is None else self.design_.matrix(X, self._input_names, average_unseen)

    def _fitted(self) -> Predictor:
        check_is_fitted(self, "predictor_")
        return self.predictor_


def given_networks(Y: Any, y: Any) -> Any:
    if (Y is None) == (y is None):
        raise InputError("Give the networks once, as Y. This estimator requires y to be passed.")
    return y if Y is None else Y
