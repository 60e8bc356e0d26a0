"""The one `fit` of every estimator: the design, the pass over the data, the tests, then the method."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import Tags

from model_core.arrays import Floats, Integers, Networks, Progress, progress_between
from model_core.data.cohort import Cohort, Reading, read_networks
from model_core.data.layout import Layout, as_networks
from model_core.data.nodes import as_nodes, communities_of
from model_core.data.statistics import Statistics
from model_core.data.subject_means import SubjectMeans
from model_core.design.columns import ColumnGroups
from model_core.design.scaling import Scaling
from model_core.design.study import Study, prepare
from model_core.errors import FitWarning, InputError
from model_core.estimators import docstrings
from model_core.estimators.fitted import FittedModel, given_networks
from model_core.estimators.inputs import FitInputs
from model_core.estimators.validation import validate_inputs
from model_core.inference.edges.edgewise import Source, fits_memory
from model_core.inference.networks.evidence import Evidence, run_tests
from model_core.inference.permutations import settle_seed
from model_core.options import check_options
from model_core.results.predictor import Predictor
from model_core.runtime.overlap import overlap
from model_core.runtime.threads import limit_threads

_SMALL_SUMS = 2**20


class NetworkEstimator(FittedModel, ABC):
    """A method supplies `layout` and `_solve`."""

    # Whether `_solve` needs each subject's projections, and whether the tests can use the method's basis.
    keeps_subjects: ClassVar[bool] = False
    has_spline_basis: ClassVar[bool] = True

    def __init__(
        self,
        family: str,
        directed: bool,
        standardize: bool,
        seed: int | None,
        n_permutations: int,
        covariates: Sequence[str] | None,
        adjust: Sequence[str] | None,
        reference: Mapping[str, Any] | None,
        times: ArrayLike | None,
        validate: bool,
    ) -> None:
        self.family = family
        self.directed = directed
        self.standardize = standardize
        self.seed = seed
        self.n_permutations = n_permutations
        self.covariates = covariates
        self.adjust = adjust
        self.reference = reference
        self.times = times
        self.validate = validate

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

    @abstractmethod
    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        """How this method reads `Y`."""

    @abstractmethod
    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        """The fitted model and its warnings. It also sets the method's own attributes."""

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
        networks = as_networks(given_networks(Y, y))
        study = self._prepare(X, networks.shape[0], blocks=blocks, terms=terms)
        times = _observed_times(self.times if times is None else times, networks)
        self._fit_study(
            study,
            networks,
            times,
            edge_test=edge_test,
            communities=communities,
            nodes=nodes,
            progress=progress,
        )
        for message in self.warnings_:
            warnings.warn(message, FitWarning, stacklevel=2)
        return self

    def _prepare(self, X: Any, n_subjects: int, **options: Any) -> Study:
        """The design that this estimator's `covariates`, `adjust` and `reference` make of X."""
        named: dict[str, Any] = {"covariates": self.covariates, "adjust": self.adjust}
        return prepare(X, n_subjects, reference=self.reference, **named, **options)

    def _fit_study(
        self,
        study: Study,
        networks: Networks,
        times: ArrayLike | None = None,
        *,
        edge_test: bool = False,
        splines: Mapping[str, Any] | None = None,
        communities: ArrayLike | int | None = None,
        nodes: Any = None,
        progress: Progress | None = None,
        preview: Callable[[Self], object] | None = None,
    ) -> Self:
        """`fit`, for a design that is prepared. Warnings are kept in `warnings_`, not raised.

        `splines` are the options of the tests' basis, for a method that has none that they could use.
        `preview` is given a copy that is complete but for the cross-validation.
        """
        self._check_options()
        layout, scaling = self.layout(networks, times), study.scaling(self.standardize)
        described = as_nodes(nodes, layout.edges.n_nodes)
        if isinstance(communities, str | None):
            communities = communities_of(described.attributes, communities)
        self.seed_ = settle_seed(self.seed)
        x, reading = scaling.apply(study.X), progress_between(progress, 0, 0.15)
        tested = bool(study.groups.tested) and (edge_test or self._needs_test())
        keep = (
            self.keeps_subjects
            or self.validate
            or (tested and self.has_spline_basis and fits_memory(networks, layout))
        )
        statistics, means, cohort = self._read(networks, layout, x, reading, keep)
        _require_cells(statistics)
        source = self._test_source(networks, layout, cohort, splines) if tested else None
        cohort = cohort if self.keeps_subjects or self.validate else None
        solved = 0.55 if self.validate else 1.0
        solving, validating = progress_between(progress, 0.4, solved), progress_between(progress, solved, 1)
        given = FitInputs(statistics, scaling, study.groups, solving, networks, means, cohort, study.blocks)
        testing = progress_between(progress, 0.15, 0.4)

        def fit() -> Evidence | None:
            evidence = self._test_and_fit(study, source, given, communities, testing)
            if preview and self.validate:
                early = copy.copy(self)
                early._attach(study, means, evidence, described)
                preview(early)
            return evidence

        if preview and self.validate and statistics.sums.size < _SMALL_SUMS:
            # Such small fits gain little from a second thread, so that core goes to the preview.
            validate = partial(limit_threads(1)(validate_inputs), clone(self), study, given, self.seed_)
            evidence, validated = overlap(fit, validate, validating)
        else:
            evidence, validated = fit(), (None, [])
            if self.validate:
                validated = validate_inputs(self, study, given, self.seed_, validating)
        self.validation_, self.warnings_ = validated[0], self.warnings_ + validated[1]
        self._attach(study, means, evidence, described)
        validating(1.0, "done")
        return self

    def fit_statistics(
        self,
        statistics: Statistics,
        scaling: Scaling,
        start: Self | None = None,
        *,
        groups: ColumnGroups | None = None,
        edge_test: Any = None,
        progress: Progress | None = None,
    ) -> Self:
        """Fit without the data. A fitted `start` lends its tuning, for a quick refit."""
        groups = groups or ColumnGroups.singles(statistics.n_covariates)
        solving = progress_between(progress, 0, 1)
        return self._fit(FitInputs(statistics, scaling, groups, solving, test=edge_test, start=start))

    def _fit(self, given: FitInputs) -> Self:
        _require_cells(given.statistics)
        predictor, messages = self._solve(given)
        self._hold(predictor, messages, len(given.groups.tested_columns))
        return self

    def _read(self, networks: Networks, layout: Layout, x: Floats, progress: Progress, keep: bool) -> Reading:
        if not self.keeps_subjects:
            return read_networks(networks, layout, x, progress, keep_subjects=keep)
        # With many splines and columns the sums outgrow the cache, and are quicker made afterwards.
        _, means, cohort = read_networks(networks, layout, x[:, :0], progress, keep_subjects=True)
        assert cohort is not None
        return Reading(cohort.statistics(x), means, cohort)

    def _test_source(
        self, networks: Networks, layout: Layout, cohort: Cohort | None, splines: Mapping[str, Any] | None
    ) -> Source:
        if self.has_spline_basis:
            return cohort or (networks, layout)
        shape: dict[str, Any] = {"family": self.family, "directed": self.directed, **(splines or {})}
        coarse = Layout.of(networks, layout.times, **shape)
        return cohort if cohort and cohort.spans(coarse) else networks, coarse

    def _test_and_fit(
        self,
        study: Study,
        source: Source | None,
        given: FitInputs,
        communities: ArrayLike | int | None,
        progress: Progress,
    ) -> Evidence | None:
        if source is None:
            self._fit(given)
            return None
        assert given.subject_means is not None
        test = partial(self._test, study, source, given.subject_means, communities, progress)
        if isinstance(source, Cohort) and not self._needs_test():
            # Much of a solver's work is for one core, and these tests read nothing more.
            return overlap(test, lambda report: self._fit(given._replace(progress=report)), given.progress)[0]
        evidence = test()
        self._fit(given._replace(test=evidence.edge_test() if self._needs_test() else None))
        return evidence

    def _test(
        self,
        study: Study,
        source: Source,
        means: SubjectMeans,
        communities: ArrayLike | int | None,
        progress: Progress,
    ) -> Evidence:
        return run_tests(
            study.X,
            study.groups,
            source,
            means,
            blocks=study.blocks,
            n_permutations=self.n_permutations,
            seed=self.seed_,
            communities=communities,
            names=study.tested_names,
            progress=progress,
        )

    def _check_options(self) -> None:
        check_options(self.get_params())

    def _needs_test(self) -> bool:
        return False

    def _start_among(self, cohort: Cohort, rows: Integers, clusters: Integers) -> Any:
        """The `start` of a fit of these subjects, for a method that needs more than their statistics."""
        return None


def _require_cells(statistics: Statistics) -> None:
    if statistics.n_cells == 0:
        raise InputError("Every cell of Y is missing.")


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
