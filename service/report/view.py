"""A stored model in the terms of a report: what its figures and its sentences both draw on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from model_core.options import DEFAULT_N_BASIS
from model_core.results.network_tests import CovariateTests
from service.analysis.results.communities import model_communities
from service.analysis.results.model import StoredModel
from service.analysis.results.observed import ObservedMeans, group_names
from service.analysis.results.summaries import ModelSummary
from service.errors import InvalidInputError
from service.report.layout import NodeLayout
from service.report.plots.frames import Panel
from service.report.terms import Term, covariate_value, terms_of
from service.report.timeline import MOST_MOMENTS, Moment, Timeline
from service.report.wording import UNITS, Units, slugs


@dataclass(frozen=True)
class ModelView:
    """`times`, in [0, 1], are the moments at which effects are drawn."""

    model: StoredModel
    times: Sequence[float] | None = None

    def __post_init__(self) -> None:
        times = self.times or ()
        if len(times) > MOST_MOMENTS or not all(0 <= time <= 1 for time in times):
            raise InvalidInputError(
                "The figures cannot be drawn at these times.",
                field="times",
                remedy=f"Give up to {MOST_MOMENTS} times from 0 to 1.",
            )

    @property
    def summary(self) -> ModelSummary:
        return self.model.summary

    @property
    def units(self) -> Units:
        return UNITS[self.summary.family]

    @property
    def dynamic(self) -> bool:
        """Whether anything that was fitted can change over time."""
        return self.summary.n_times > 1 and self.summary.n_basis > 1

    @property
    def selects(self) -> bool:
        """Whether the method keeps some slopes and sets the rest to zero."""
        return self.summary.method in ("dnetreg", "glsnet")

    @property
    def baseline_subject(self) -> str:
        if not self.summary.covariates or self.summary.options.standardize:
            return "the average subject"
        return "a subject with every covariate at 0"

    @property
    def communities_given(self) -> bool:
        if tests := self.summary.network_tests:
            return not tests.communities_found
        return "community" in self.summary.nodes.attributes

    @cached_property
    def layout(self) -> NodeLayout:
        nodes, tests = self.summary.nodes, self.summary.network_tests
        tested = [tests.communities[at] for at in self.model.arrays["community"]] if tests else None
        communities = tested or nodes.attributes.get("community") or model_communities(self.model).labels
        return NodeLayout.of(nodes, communities, np.nan_to_num(self.baseline))

    @cached_property
    def timeline(self) -> Timeline:
        seconds = self.summary.seconds
        return Timeline(
            np.array(self.summary.times), np.array(seconds) if seconds else None, self.summary.events
        )

    def moments(self, index: int) -> list[Moment]:
        """Unless times were asked for, an effect that was not found to vary is drawn as its mean alone."""
        steady = self.tests_change(index) and not self.passing("p_varying", index).any()
        return (
            self.timeline.moments(self.times or None) if self.dynamic and (self.times or not steady) else []
        )

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.summary.design)

    def terms_of(self, index: int) -> list[Term]:
        return [term for term in self.terms if term.covariate == index]

    @cached_property
    def slugs(self) -> list[str]:
        return slugs(covariate.name for covariate in self.summary.covariates)

    @property
    def alpha(self) -> float:
        return self.summary.options.alpha

    @property
    def has_estimates(self) -> bool:
        return "estimate" in self.model.arrays

    @property
    def adjusted_note(self) -> str:
        return " and adjusted for the other terms" * (len(self.model.design.terms) > 1)

    def tested(self, index: int) -> bool:
        test = self.summary.edge_test
        return test is not None and self.summary.covariates[index].name not in test.untested

    def tests_change(self, index: int) -> bool:
        """Whether the effect was tested for change over time."""
        splines = self.summary.options.n_basis or DEFAULT_N_BASIS
        return (
            self.tested(index) and "p_varying" in self.model.arrays and min(self.summary.n_times, splines) > 1
        )

    def passing(self, test: str, index: int) -> Booleans:
        """(E,): where the covariate's array of p-values of this name is at most alpha."""
        if not self.tested(index) or test not in self.model.arrays:
            return np.zeros(self.summary.n_edges, dtype=bool)
        return np.asarray(self.model.arrays[test][index] <= self.alpha)

    def network_tests(self, index: int) -> CovariateTests | None:
        return self._network_tests[index] if self.summary.network_tests and self.tested(index) else None

    @cached_property
    def _network_tests(self) -> list[CovariateTests]:
        return self.model.tests().covariates

    def fitted_size(self, index: int) -> Floats:
        """(E,): the sum of squares of the covariate's fitted effects."""
        return np.asarray(
            sum((self.model.effects(own.column) ** 2).sum(axis=1) for own in self.terms_of(index))
        )

    def ranked_edges(self, index: int) -> Integers:
        """The strongest first: by the test, or else by the estimates, or else by the fitted effect."""
        arrays, columns = self.model.arrays, [term.column for term in self.terms_of(index)]
        if self.tested(index):
            size = arrays["statistic"][index]
        elif self.has_estimates:
            estimates, widths = arrays["estimate"][columns], (arrays["upper"] - arrays["lower"])[columns]
            size = ((estimates / np.where(widths > 0, widths, np.inf)) ** 2).sum(axis=0)
        else:
            size = self.fitted_size(index)
        return np.argsort(-size, kind="stable")

    @cached_property
    def baseline(self) -> Floats:
        """(n, n) means, NaN on the diagonal. The average over time is taken before the inverse link."""
        means = np.array(self.model.predictor.family.mean(self.model.mean_baseline))
        np.fill_diagonal(means, np.nan)
        return means

    @cached_property
    def baseline_means(self) -> Floats:
        """(n, n) likewise, but averaged after the inverse link: what compares with observed means."""
        predictor = self.model.predictor
        means = predictor.family.mean(predictor.baseline_tubes @ predictor.basis.evaluate(predictor.times).T)
        return predictor.edges.to_matrix(means.mean(axis=1), diagonal=np.nan)

    def has_effect(self, term: Term) -> bool:
        predictor = self.model.predictor
        return term.column in predictor.slope_index[:, 0] or term.column in predictor.dense_columns

    def effect_panels(self, term: Term, moments: Sequence[Moment] = ()) -> list[Panel]:
        """The effect's mean over time, then its value at each moment; NaN where no slope was kept."""
        predictor = self.model.predictor
        at_moments = [predictor.basis.evaluate(moment.time)[0] for moment in moments]
        weights = np.array([predictor.basis.evaluate(predictor.times).mean(axis=0), *at_moments])
        tubes = predictor.effect_tubes(term.column) * self.model.effect_scale(term.column)
        values = np.where(tubes.any(axis=1), weights @ tubes.T, np.nan)
        titles = ["Mean over time" if self.dynamic else "Effect", *(moment.title for moment in moments)]
        return list(map(Panel, titles, predictor.edges.to_matrix(values, diagonal=np.nan)))

    def edge_name(self, edge: int) -> tuple[str, str, str]:
        """The source, the sign that joins, and the target."""
        edges, labels = self.model.predictor.edges, self.summary.nodes.labels
        return labels[edges.rows[edge]], "→" if edges.directed else "–", labels[edges.cols[edge]]

    def group_names(self, index: int | None, observed: ObservedMeans) -> list[str]:
        if index is None:
            return ["all subjects"]
        covariate = self.summary.covariates[index]
        if covariate.kind == "categorical":
            return [f"{covariate.name} = {covariate.levels[group]}" for group in observed.groups]
        if covariate.kind == "derived":
            prefix = f"{covariate.parts[0].variable}: " if len(covariate.parts) == 1 else ""
            names = group_names(self.model.design, index)
            return [prefix + names[group] for group in observed.groups]
        column = self.terms_of(index)[0].column
        return [
            f"{covariate.name} = {mean:g}"
            if mean in (covariate.min, covariate.max)
            else f"{('low', 'high')[group]} {covariate.name}, mean {covariate_value(covariate, mean):g}"
            for group, mean in zip(observed.groups, observed.design[:, column].tolist(), strict=True)
        ]
