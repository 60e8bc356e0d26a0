"""What every method's fit shares: the design, the pass over the data, and the tests."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from inspect import signature
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from model_core.arrays import Floats, Integers, Networks, Progress, progress_between
from model_core.data.cohort import Cohort, Reading, read_networks
from model_core.data.layout import Layout
from model_core.data.nodes import as_nodes, communities_of
from model_core.data.statistics import Statistics
from model_core.data.subject_means import SubjectMeans
from model_core.design.columns import ColumnGroups
from model_core.design.scaling import Scaling
from model_core.design.study import Study, prepare
from model_core.errors import InputError
from model_core.estimators.fitted import FittedMethod
from model_core.estimators.inputs import FitInputs
from model_core.estimators.validation import PendingValidation, validate_inputs
from model_core.inference.edges.edgewise import Source, fits_memory
from model_core.inference.networks.evidence import Evidence, run_tests
from model_core.inference.permutations import settle_seed
from model_core.options import Method, check_options
from model_core.results.predictor import Predictor
from model_core.runtime.overlap import overlap


class NetworkMethod(FittedMethod, ABC):
    """A method supplies `layout` and `_solve`."""

    _method: ClassVar[Method]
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

    @abstractmethod
    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        """How this method reads `Y`."""

    @abstractmethod
    def _solve(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        """The fitted model and its warnings. It also sets the method's own attributes."""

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
    ) -> PendingValidation:
        """Fit a design that is prepared, up to the cross-validation. Warnings stay in `warnings_`.

        `splines` are the options of the tests' basis, for a method that has none that they could use.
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
        testing, solving = progress_between(progress, 0.15, 0.4), progress_between(progress, 0.4, 1)
        given = FitInputs(statistics, scaling, study.groups, solving, networks, means, cohort, study.blocks)
        evidence = self._test_and_fit(study, source, given, communities, testing)
        self._attach(study, means, evidence, described)
        if not self.validate:
            return lambda _: (None, [])
        return partial(validate_inputs, type(self)(**self._options()), study, given, self.seed_)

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

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in signature(type(self)).parameters if name in vars(self)}

    def _check_options(self) -> None:
        check_options(self._options())

    def _needs_test(self) -> bool:
        return False

    def _start_among(self, cohort: Cohort, rows: Integers, clusters: Integers) -> Any:
        """The `start` of a fit of these subjects, for a method that needs more than their statistics."""
        return None


def _require_cells(statistics: Statistics) -> None:
    if statistics.n_cells == 0:
        raise InputError("Every cell of Y is missing.")
