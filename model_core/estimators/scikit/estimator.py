"""What a user can do with every estimator: fit it, predict, score, list its edges, and save it."""

import os
import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from model_core.arrays import Floats, Networks, Progress, progress_between
from model_core.data.layout import Layout, as_networks, check_cells, read_blocks
from model_core.design.basis import observation_times
from model_core.design.scaling import as_covariates
from model_core.errors import FitWarning, InputError
from model_core.estimators.base import NetworkMethod
from model_core.estimators.scikit import display, docstrings
from model_core.estimators.validation import SHARE_BEFORE_VALIDATION
from model_core.results.evaluation import Evaluation, evaluate
from model_core.results.predictor import Predictor
from model_core.results.saved import write_model

if TYPE_CHECKING:
    import pandas as pd

_SCORE_BLOCK_CELLS = 2**22


class NetworkEstimator(NetworkMethod, BaseEstimator):  # type: ignore[misc]
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = cls.__doc__ and docstrings.fill(cls.__doc__)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.required = tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        tags.non_deterministic = self.seed is None
        return tags

    def fit(
        self,
        X: Any,
        Y: Any = None,
        times: ArrayLike | None = None,
        *,
        y: Any = None,
        blocks: Any = None,
        terms: Sequence[Sequence[int]] | None = None,
        edge_test: bool = False,
        communities: ArrayLike | int | None = None,
        nodes: Any = None,
        progress: Progress | None = None,
    ) -> Self:
        """Fit the subjects' networks on their covariates.

        Parameters
        ----------
        X : DataFrame or array of shape (N, p)
            A row for each subject. Text and categorical columns are factors.
        Y : array of shape (N, T, n, n)
            The networks. NaN marks a missing cell, and the diagonal is ignored. It is read in blocks, so a
            Zarr array may be larger than memory.
        times : array of shape (T,), optional
            The times of the networks, from 0 to 1. By default they are equally spaced.
        y : array, optional
            scikit-learn's name for `Y`.
        blocks : str, array of shape (N,) or Blocks, optional
            A column's name or a label for each subject, such as the site. Tests permute within these
            blocks, and the fit adjusts for them. `Blocks` also describes families and repeated scans.
        terms : list of list of int, optional
            Columns that you coded yourself and that belong together, such as a factor's indicators.
        edge_test : bool, default False
            Also run the edge test and the network tests.
        communities : array of shape (n,), str or int, optional
            For the network tests: each node's community, a column of `nodes`, or how many to find. By
            default, the column `community`, `network` or `lobe`, or else those found in the mean network.
        nodes : list of str or DataFrame, optional
            The nodes' names, or a table with them as its index, such as a cohort's `nodes`.
        progress : callable, optional
            Called often with the fraction done and the stage's name. It may raise, to cancel.

        Returns
        -------
        self

        Examples
        --------
        >>> from model_core import DEdgeReg, simulate
        >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
        >>> DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y).slopes_.shape
        (1, 6, 6, 4)
        """
        self._check_options()
        networks = as_networks(_given_networks(Y, y))
        study = self._prepare(X, networks.shape[0], blocks=blocks, terms=terms)
        times = _observed_times(self.times if times is None else times, networks)
        solved = SHARE_BEFORE_VALIDATION if self.validate else 1.0
        solving, validating = progress_between(progress, 0, solved), progress_between(progress, solved, 1)
        validate = self._fit_study(
            study,
            networks,
            times,
            edge_test=edge_test,
            communities=communities,
            nodes=nodes,
            progress=solving,
        )
        self.validation_, messages = validate(validating)
        self.warnings_ += messages
        validating(1.0, "done")
        for message in self.warnings_:
            warnings.warn(message, FitWarning, stacklevel=2)
        return self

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
        model, networks = self._fitted(), as_networks(_given_networks(Y, y))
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

    def _has_results(self) -> bool:
        return self._record is not None or self.edge_test_ is not None or self.validation_ is not None

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        title: str = super().__repr__(N_CHAR_MAX)
        return display.as_text(title, display.summary_rows(self)) if hasattr(self, "predictor_") else title

    def _html_repr(self) -> str:
        if not hasattr(self, "predictor_"):
            return str(super()._html_repr())
        return display.as_html(super().__repr__(), display.summary_rows(self))

    def _matrix(self, X: Any, average_unseen: bool = False) -> Any:
        return X if self.design_ is None else self.design_.matrix(X, self._input_names, average_unseen)

    def _fitted(self) -> Predictor:
        check_is_fitted(self, "predictor_")
        return self.predictor_


def _given_networks(Y: Any, y: Any) -> Any:
    if (Y is None) == (y is None):
        raise InputError("Give the networks once, as Y. This estimator requires y to be passed.")
    return y if Y is None else Y


def _observed_times(times: ArrayLike | None, networks: Networks) -> ArrayLike | None:
    n_subjects, n_times = networks.shape[:2]
    if times is not None and np.shape(times) == (n_subjects,) and n_subjects < n_times:
        raise InputError(
            f"times has {n_subjects} values, one for each subject, but Y has {n_times} networks a subject.",
            "times",
            "scikit-learn splits any argument of `fit` that is as long as X, so in a cross-validation "
            "give `times` to the estimator's constructor.",
        )
    return times
